"""Teach once, then drive: python -m benchmarks.driving [PART...]

Each row is a line of JSON. `metadrive` runs only when it is named: `make metadrive` does that.
"""

import argparse
import json
import tempfile
import time
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import islice, product
from pathlib import Path

import numpy as np
from transformers import pipeline

import kept
import memdccp
from benchmarks.choices import streets_with_a_car_ahead
from data_builders.closed_loop.runs import Faults, drive_world, summarise
from data_builders.closed_loop.worlds import circuit_world, open_worlds
from data_builders.drives.cutting import cut_clips
from data_builders.drives.record import FRONT
from data_builders.drives.windows import cut_windows
from data_builders.files.frames import decode
from data_builders.simulator.circuits import Circuit, Conditions
from data_builders.simulator.robot import RobotEnv
from data_builders.simulator.seeds import ROOM_GOALS
from tests.sensor_faults import FAULTS, drive_with_fault, outcome

COURSES = [f"sim:course{seed}" for seed in (1, 2, 3, 4, 5, 6, 11, 14, 15, 18, 19, 27, 28, 30, 32, 34, 35, 39, 40, 44)]
MOVED_CAMERAS = {
    "0.8 m left": Conditions(shift=0.8),
    "0.8 m right": Conditions(shift=-0.8),
    "0.17 rad down": Conditions(tilt=0.17),
}


class Bench:
    def __init__(self, scratch, only=None):
        self.only = only
        self.scratch, self.taught = scratch, cache(self._taught)
        self.kept = kept.KeptModel.from_pretrained("bundled")
        self.memdccp = memdccp.MemDCCPModel.from_pretrained("bundled")
        self.courses = open_worlds(COURSES)

    def _taught(self, package, world):
        drives, folder = world.taught_drives(), Path(tempfile.mkdtemp(dir=self.scratch))
        if package is kept:
            return kept.build_knowledge_base([clip for drive in drives for clip in cut_clips(drive)], folder, self.kept)
        windows = [window for drive in drives for window in cut_windows(drive, (0, 1), 1, Counter())]
        return memdccp.build_knowledge_base(windows, folder, self.memdccp)

    def driver(self, name, taught):
        if name == "memdccp":
            return memdccp.Driver(self.taught(memdccp, taught), self.memdccp, wait=None)
        if name == "memdccp alone":
            return memdccp.Driver(None, self.memdccp, k=0)
        if name == "top-0":
            return kept.Driver(None, self.kept, wait=None)
        options = {"baseline": name if name == "repeat" else None, "changes": name != "kept, blind to changes"}
        return kept.Driver(self.taught(kept, taught), self.kept, wait=None, **options)

    def rows(self, case, drivers, worlds, faults=None, taught=None):
        for name in (name for name in drivers if not self.only or name in self.only):
            pairs = zip(worlds, taught or worlds, strict=True)
            totals = summarise([drive_world(one, self.driver(name, other), faults or Faults()) for one, other in pairs])
            runs = totals.pop("worlds")
            yield {
                "case": case,
                "driver": name,
                **{key: round(value, 3) for key, value in totals.items()},
                "finished with no red light run": sum(run["finished"] and not run["red_lights"] for run in runs),
                "unfinished": {run["world"]: round(run["progress"], 2) for run in runs if not run["finished"]},
            }


def courses(bench):
    yield from bench.rows("courses", ["kept", "repeat", "memdccp", "top-0"], bench.courses)


def faults(bench):
    drivers, roads = ["kept", "repeat", "memdccp"], bench.courses
    yield from bench.rows("every third frame", drivers, roads, Faults(every=3))
    yield from bench.rows("a fifth of the frames dropped", drivers, roads, Faults(dropped=0.2))
    yield from bench.rows("the camera covered for 5 s", drivers, roads, Faults(covered=(6.0, 11.0)))
    yield from bench.rows("the memory of another road", drivers, roads, taught=roads[1:] + roads[:1])


def routes(bench):
    yield from bench.rows("routes", ["kept", "repeat", "top-0"], open_worlds(["sim:route0-19"]))


def streets(bench):
    """Each has a car ahead, which only the camera shows."""
    worlds = open_worlds(list(islice(streets_with_a_car_ahead(0), 20)))
    yield from bench.rows("streets with a car ahead", ["kept", "repeat", "kept, blind to changes"], worlds)


def _askew(world, goal, aside, yaw):
    seed = int(world.name.removeprefix("sim:rooms"))
    return replace(world, open=lambda _: RobotEnv(seed, goal, (0, aside, yaw)), goal=f"sim-rooms{seed}/{goal}")


def rooms(bench):
    """Each run starts 0.2 m and 20 degrees off, to sides that change from run to run."""
    worlds = open_worlds(["sim:rooms0-4"])
    for name in (name for name in ("kept", "repeat", "memdccp") if not bench.only or name in bench.only):
        runs = []
        for number, (world, goal) in enumerate(product(worlds, ROOM_GOALS)):
            askew = _askew(world, goal, 0.2 * (-1) ** number, np.radians(20) * (-1) ** (number // 2))
            runs.append(drive_world(askew, bench.driver(name, world), Faults()))
        totals = summarise(runs)
        errors = [run["goal_error"] for run in totals.pop("worlds")]
        figures = totals | {"mean goal error": np.mean(errors), "most goal error": max(errors)}
        yield {"case": "rooms", "driver": name} | {key: round(value, 3) for key, value in figures.items()}


def sensors(bench):
    """Each fault begins 4 s into a road and into the rooms."""
    for world, name in product(open_worlds(["sim:course3", "sim:rooms0"]), bench.only or ("kept", "memdccp")):
        driver, outcomes = bench.driver(name, world), {}
        if world.goal:
            driver.go_to(world.goal)
        for fault in FAULTS:
            what, seconds = outcome(drive_with_fault(driver, world.open([]), fault, 4.0, np.random.default_rng(0)))
            outcomes[fault] = f"stood after {seconds + 0.1:.1f} s" if what == "stood" else what
        yield {"case": f"failing sensors, {world.name}", "driver": name} | outcomes


def circuits(bench):
    for name, conditions in MOVED_CAMERAS.items():
        worlds = [circuit_world(Circuit.load(f"sim:{seed}"), conditions, 300) for seed in range(3)]
        yield from bench.rows(f"circuits, camera {name}", ["memdccp", "memdccp alone"], worlds)


def metadrive(bench):
    yield from bench.rows("metadrive", ["kept", "repeat", "top-0"], open_worlds(["metadrive:0-9"]))


def _step_times(name, seconds):
    median, slow, slowest = (1000 * np.percentile(seconds, [50, 99.9, 100])).round(1).tolist()
    return {"case": name, "steps": len(seconds), "median ms": median, "99.9% ms": slow, "slowest ms": slowest}


def steps(bench):
    """Run it on an idle machine. KEPT's driver does not wait for its plans here, but at its first step."""
    courses = bench.courses[:6]
    waiting = [kept.Driver(bench.taught(kept, world), bench.kept) for world in courses]
    controlling = [memdccp.Driver(bench.taught(memdccp, world), bench.memdccp) for world in courses]
    for name, drivers in (("kept", waiting), ("memdccp", controlling)):
        runs = [drive_world(world, driver, Faults()) for world, driver in zip(courses, drivers, strict=True)]
        yield _step_times(f"{name}.Driver", [seconds for run in runs for seconds in run.step_seconds[1:]])
    memdccp.register()
    stream, seconds = pipeline("driving-control", model=bench.memdccp).stream(remember=True), []
    for world in courses:
        for frame in world.teach().cameras[FRONT].frames:
            image, start = decode(frame), time.perf_counter()
            stream(image, (8.0, 0.0))
            seconds.append(time.perf_counter() - start)
    yield _step_times("memDCCP's stream, remembering", seconds[1:])


def main():
    usual = {part.__name__: part for part in (courses, faults, routes, streets, rooms, sensors, circuits, steps)}
    known = usual | {"metadrive": metadrive}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Of {', '.join(known)}.")
    parser.add_argument("--driver", action="append", help="Only this one, such as kept, repeat, memdccp or top-0.")
    arguments = parser.parse_args()
    parts = arguments.parts or usual
    if unknown := set(parts) - known.keys():
        parser.error(f"{', '.join(unknown)}: no such part. The parts are {', '.join(known)}.")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(scratch, arguments.driver)
        for part in parts:
            for row in known[part](bench):
                print(json.dumps(row), flush=True)


if __name__ == "__main__":
    main()
