"""The ways onto a vehicle, and keeping a memory: python -m benchmarks.vehicles DATA [PART...]

DATA holds `drives`. Each row is a line of JSON. `start`, `step` and `build` want an idle machine.
"""

import argparse
import json
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

import memdccp
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.drives.windows import cut_windows
from data_builders.files.frames import encode
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from memdccp.onnx_files import export_onnx
from tests.vehicles.serving import TAUGHT, TODAY, Client, expert_moments, step_of

_FIRST_COMMAND = """
import sys, memdccp, psutil
memdccp.Driver(*sys.argv[2:]).step(sys.argv[1], 0.0, (0, 0, 0))
print(psutil.Process().memory_info().rss / 1e6, flush=True)
"""
_VEHICLES, _STEPS_A_RUN, _RUNS = 8, 125, 10
_LAPS = 30


def _children_s_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def start(data, folder):
    memory = memdccp.build_knowledge_base(TAUGHT, folder / "kb")
    export_onnx(memdccp.MemDCCPModel.from_pretrained("bundled"), folder / "network.onnx")
    Image.fromarray(expert_moments(TODAY, 1)[0][0]).save(folder / "frame.png")
    for name, model in (("PyTorch", "bundled"), ("ONNX Runtime", folder / "network.onnx")):
        command, runs = [sys.executable, "-c", _FIRST_COMMAND, folder / "frame.png", memory.folder, model], []
        for _ in range(3):
            began = time.perf_counter()
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                runs.append((float(process.stdout.readline()), time.perf_counter() - began))
        megabytes, seconds = np.median(runs, axis=0)
        yield {"case": f"to the first command, {name}", "seconds": seconds, "megabytes": megabytes}


@contextmanager
def _server(memory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "memdccp", "serve", "--kb", memory.folder, "--port", str(port)]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        try:
            next(line for line in process.stderr if b"Listening" in line)
            yield port, psutil.Process(process.pid)
        finally:
            process.terminate()


def step(data, folder):
    memory = memdccp.build_knowledge_base(TAUGHT, folder / "kb")
    driver, seconds = memdccp.Driver(memory), []
    with _server(memory) as (port, _):
        client = Client(port)
        client("/vehicles/car/reset")
        for frame, info in expert_moments(TODAY, 150):
            file, body, began = encode(Image.fromarray(frame), "PNG"), step_of(frame, info), time.perf_counter()
            driver.step(file, info["time"], info["pose"])
            between = time.perf_counter()
            client("/vehicles/car/step", body)
            seconds.append((between - began, time.perf_counter() - between))
    own, served = 1000 * np.median(seconds, axis=0)
    yield {"case": "a step", "in the process, ms": own, "through the server, ms": served}


def fleet(data, folder):
    """After the addition, a reset takes up the larger memory. So each run is held against both."""
    memory = memdccp.build_knowledge_base(TAUGHT, folder / "kb")
    passes = [expert_moments(f"sim:course3/{1 + number}", _STEPS_A_RUN) for number in range(_VEHICLES)]

    def alone():
        runs, driver = [], memdccp.Driver(memory)
        for moments in passes:
            driver.reset()
            runs.append([(c.v, c.w) for c in (driver.step(f, info["time"], info["pose"]) for f, info in moments)])
        return runs

    def run(number):
        client, steps, runs = Client(port), [step_of(*moment) for moment in passes[number]], []
        for _ in range(_RUNS):
            client(f"/vehicles/{number}/reset")
            runs.append([(c["v"], c["w"]) for c in (client(f"/vehicles/{number}/step", each) for each in steps)])
            sizes.append(process.memory_info().rss / 1e6)
        return runs

    before, sizes = alone(), []
    with _server(memory) as (port, process), ThreadPoolExecutor(_VEHICLES) as pool:
        running = pool.map(run, range(_VEHICLES))
        subprocess.run(
            [sys.executable, "-m", "memdccp", "kb", "add", memory.folder, "sim:course4/0"],
            check=True,
            capture_output=True,
        )
        served = list(running)
    equal = Counter(
        "before" if each == old else "after" if each == new else "neither"
        for runs, old, new in zip(served, before, alone(), strict=True)
        for each in runs
    )
    yield {
        "case": "eight vehicles",
        "runs that equal one alone": equal,
        "megabytes": np.round(sizes[_VEHICLES - 1 :: _VEHICLES]).tolist(),
    }


def build(data, folder):
    tub, part = data / "drives/donkey-days/first", "0.36:0.511"  # with few pauses
    export_onnx(memdccp.MemDCCPModel.from_pretrained("bundled"), folder / "network.onnx")
    for name, model in (("PyTorch", "bundled"), ("ONNX", folder / "network.onnx")):
        command = ["memdccp", "kb", "build", tub, "--part", part, "--model", model, "--out", folder / name]
        before = _children_s_cpu()
        subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)
        size = sum(file.stat().st_size for file in (folder / name).rglob("*") if file.is_file())
        case = f"kb build, 75 s of a model car, {name}"
        yield {"case": case, "CPU seconds": _children_s_cpu() - before, "megabytes": size / 1e6}


def _windows(*drives):
    return [window for drive in drives for window in cut_windows(drive, (0, 1), 1, Counter())]


def prune(data, folder):
    circuit = Circuit.load("sim:2")
    laps = [record_lap(circuit, Conditions(shift=0.8), seed, f"lap-{seed}") for seed in range(_LAPS + 2)]
    memory = memdccp.build_knowledge_base(_windows(*laps[:_LAPS]), folder / "kb")
    for is_pruned in (False, True):
        size = sum(drive["megabytes"] for drive in memory.info()["drives"])
        if is_pruned:
            size = memory.prune(megabytes=size / 5)["megabytes"]
        error = memdccp.evaluate(_windows(*laps[_LAPS:]), knowledge_base=memory)["rag"]["mae"]
        yield {"case": "30 laps", "pruned": is_pruned, "megabytes": size, "MAE": error}


def check(data, folder):
    """A real drive in five pieces, of which one is spoilt."""
    for name in ("donkey-days/second", "udacity/mountain"):
        whole = memdccp.read_windows(data / "drives" / name, every=1000).drives[0]
        rows, frames = np.array_split(np.arange(len(whole.time)), 5), whole.cameras[FRONT].frames

        def piece(number, sign=1, late=None, whole=whole, rows=rows, frames=frames):
            some = rows[number]
            camera = Camera([frames[row] for row in some], time=None if late is None else whole.time[some] + late)
            drive = Drive.from_motion(
                f"piece-{number}", whole.time[some], whole.speed[some], sign * whole.yaw_rate[some]
            )
            return replace(drive, cameras={FRONT: camera})

        for fault, spoilt in (("none", piece(2)), ("mirrored", piece(2, sign=-1)), ("2 s late", piece(2, late=2.0))):
            drives = [spoilt if number == 2 else piece(number) for number in range(5)]
            windows = [window for drive in drives for window in cut_windows(drive, (0, 1), 3, Counter())]
            checked = memdccp.build_knowledge_base(windows, folder / "kb").check()["drives"]
            named = {drive["name"]: drive["problems"] for drive in checked if drive["problems"]}
            yield {"case": name, "fault of piece-2": fault, "named": named}


def main():
    parts = {part.__name__: part for part in (start, step, build, fleet, prune, check)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"Of {', '.join(parts)}. The default is all.")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            for row in parts[name](arguments.data, Path(scratch)):
                print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
