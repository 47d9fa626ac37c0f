"""The Donkeycar part. `make vehicles` installs Donkeycar apart, and runs it inside a real Vehicle too."""

import ast
import json
import os
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import memdccp
from data_builders.serving import donkeycar_part
from data_builders.serving.donkeycar_part import KeptPilot
from memdccp.service import MemDCCPService
from tests.builders import as_of_an_earlier_release, write_tub_of
from tests.vehicles.serving import TAUGHT, TODAY, drive_through, expert_moments, serving

pytestmark = pytest.mark.slow

THROTTLE, LOCK, LEAST = 3.0, 4.0, 0.03
"""The car's m/s at full throttle, its curvature at full lock, and the throttle below which it stalls."""
CAR = {"throttle_scale": THROTTLE, "angle_scale": LOCK, "least_throttle": LEAST, "timeout": 30}


def motion_of(angle, throttle):
    """The wheels set the curvature, whatever the speed."""
    speed = throttle * THROTTLE if abs(throttle) >= LEAST else 0.0
    return speed, -angle * LOCK * speed


def controls_of(info):
    return -info["yaw_rate"] / (info["speed"] or 1.0) / LOCK, info["speed"] / THROTTLE


def when_ready(run, *inputs):
    """`run` takes a frame, its time and the part's other inputs. It gives angle, throttle, and whether it is busy."""
    while (outputs := run(*inputs))[2]:
        time.sleep(0.05)
    return outputs[:2]


def teach(run):
    speeds = []

    def control(frame, info):
        when_ready(run, frame, info["time"], "user", *controls_of(info), True)
        speeds.append(info["speed"])
        return info["expert_action"]

    drive_through(TAUGHT, control)
    return speeds


def repeat(run):
    """Return the last moment, and the top speed."""
    motions = []

    def control(frame, info):
        motions.append(motion_of(*when_ready(run, frame, info["time"], "local", 0.0, 0.0, False)))
        return motions[-1]

    return drive_through(TODAY, control), max(speed for speed, _ in motions)


def part_at(port, **options):
    clock = [0.0]
    pilot = KeptPilot(f"http://127.0.0.1:{port}", **CAR | options, clock=lambda: clock[0])

    def run(frame, now, *inputs):
        clock[0] = now
        return *pilot.run(frame, *inputs), pilot.is_busy

    return run


def test_a_car_that_lost_its_power_while_it_was_taught_drives_that_road_at_half_the_speed(tmp_path):
    with serving(MemDCCPService(tmp_path / "kb")) as port:
        half = np.median(teach(part_at(port))) / 2
        assert repeat(part_at(port))[0]["finished"]  # a new part, as after a restart
    with serving(MemDCCPService(tmp_path / "kb", max_speed=half)) as port:
        last, top_speed = repeat(part_at(port))
    assert (last["finished"], top_speed) == (True, pytest.approx(half))


def test_a_knowledge_base_of_an_earlier_release_is_steered_as_it_was_built(tmp_path):
    """It holds the angle times `angle_scale` as a yaw rate, at whatever speed."""
    records = []

    def record(frame, info):
        records.append((frame, info["time"], *controls_of(info)))
        return info["expert_action"]

    drive_through(TAUGHT, record)
    scales = {"throttle_scale": THROTTLE, "angle_scale": LOCK / 2}
    built = memdccp.build_knowledge_base(
        write_tub_of(tmp_path / "tub", records), tmp_path / "kb", steering="yaw-rate", **scales
    )
    with serving(MemDCCPService(as_of_an_earlier_release(built.folder))) as port:
        assert repeat(part_at(port, **scales))[0]["finished"]


def test_a_slow_command_gets_the_least_throttle_that_moves_the_car():
    ((frame, _),) = expert_moments(TODAY, 1)
    with serving(MemDCCPService(max_speed=0.05)) as port:
        assert when_ready(part_at(port), frame, 0.0)[1] == LEAST


def test_it_stops_the_car_when_the_server_is_silent():
    ((frame, _),) = expert_moments(TODAY, 1)
    with serving(MemDCCPService()) as port:
        pilot = KeptPilot(f"http://127.0.0.1:{port}", timeout=2)
        pilot.run(frame)
        while pilot.is_busy:
            time.sleep(0.05)
        assert pilot.run(frame)[1] > 0
    with socket.create_server(("127.0.0.1", port)):  # it accepts, and never answers
        assert [pilot.run(frame) for _ in range(2)] == [(0.0, 0.0)] * 2
    assert pilot.status == "stopped: timed out"


def test_in_its_thread_it_never_waits_for_the_server_and_an_old_answer_stops_the_car(monkeypatch):
    ((frame, _),), clock = expert_moments(TODAY, 1), [0.0]
    is_asked, may_answer = threading.Event(), threading.Event()
    with serving(MemDCCPService()) as port:
        pilot = KeptPilot(f"http://127.0.0.1:{port}", timeout=30, clock=lambda: clock[0])
        sending = threading.Thread(target=pilot.update)
        sending.start()
        while not pilot.run_threaded(frame)[1]:
            clock[0] += 0.05
            time.sleep(0.05)
        step = memdccp.Driver.step
        monkeypatch.setattr(
            memdccp.Driver, "step", lambda *a, **k: is_asked.set() or (may_answer.wait() and step(*a, **k))
        )
        while not is_asked.wait(0.05):
            clock[0] += 0.05
            pilot.run_threaded(frame)
        clock[0] += 31
        assert pilot.run_threaded(frame) == (0, 0)
        pilot.shutdown()
        may_answer.set()
        sending.join()


def test_the_file_parses_as_python_3_6():
    tree = ast.parse(Path(donkeycar_part.__file__).read_text(), feature_version=(3, 6))
    subscripted = {ast.unparse(node.value) for node in ast.walk(tree) if isinstance(node, ast.Subscript)}
    assert not subscripted & {"tuple", "dict", "list"}


@contextmanager
def real_vehicle(port, folder):
    """Yields its `run`, and its process, which ends as by Ctrl-C when its input is closed."""
    (folder / "donkeycar_part.py").write_text(Path(donkeycar_part.__file__).read_text())
    loop = Path(__file__).with_name("donkey_loop.py")
    command = [os.environ["DONKEYCAR_PYTHON"], loop, f"http://127.0.0.1:{port}", json.dumps(CAR)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env={"PYTHONPATH": str(folder)}, **pipes) as car:
        car.stdout.readline()

        def run(frame, now, *inputs):
            np.save(folder / "frame.npy", frame)
            given = {"frame": str(folder / "frame.npy"), "time": now, "inputs": inputs}
            print(json.dumps(given), file=car.stdin, flush=True)
            return json.loads(car.stdout.readline())

        yield run, car


@pytest.mark.skipif("DONKEYCAR_PYTHON" not in os.environ, reason="`make vehicles` runs it")
def test_a_real_vehicle_cuts_its_motor_before_it_saves_and_then_drives_at_half_the_speed(tmp_path):
    with serving(MemDCCPService(tmp_path / "kb")) as port, real_vehicle(port, tmp_path) as (run, car):
        half = np.median(teach(run)) / 2
        assert json.loads(car.communicate()[0]) == {"was_saving": True}
        assert len(memdccp.open_knowledge_base(tmp_path / "kb")) > 100
    with serving(MemDCCPService(tmp_path / "kb", max_speed=half)) as port, real_vehicle(port, tmp_path) as (run, car):
        last, top_speed = repeat(run)
        car.communicate()
    assert (last["finished"], top_speed) == (True, pytest.approx(half))
