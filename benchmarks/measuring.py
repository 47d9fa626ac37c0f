"""Timing a baseline and our path in turn, and the row of the table that results."""

import os
import resource
import statistics
import sys
import time
from dataclasses import dataclass, field
from importlib import import_module

DEVICE_VARIABLE = "BENCH_DEVICE"
_LONG_S = 10  # a call this long is reported at once, so that a run that is stopped still says something


def device():
    return os.environ.get(DEVICE_VARIABLE, "cpu")


def peak_gb():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2)


def in_turn(paths, rounds, repeats=1, warm=True):
    """Seconds for each call of each of `paths`, which take the round's number. They alternate, to share any drift."""
    seconds, results = {name: [] for name in paths}, {name: [] for name in paths}
    for number in range(-warm, rounds):
        for name, path in paths.items():
            start = time.perf_counter()
            for _ in range(repeats):
                result = path(number)
            taken = (time.perf_counter() - start) / repeats
            if taken > _LONG_S:
                print(f"  {name}: {taken:.1f} s, {peak_gb()} GB at most so far", file=sys.stderr, flush=True)
            if number >= 0:
                seconds[name].append(taken)
                results[name].append(result)
    return seconds, results


@dataclass
class Row:
    work: str
    baseline: list[float]
    """Empty for work that is only measured."""
    ours: list[float]
    agrees: bool
    """Whether our path gave the baseline's result, to the tolerance that `notes` states."""
    notes: dict = field(default_factory=dict)
    unit: str = "s"

    def to_json(self):
        def summary(values):
            return {
                "median": statistics.median(values),
                "least": min(values),
                "most": max(values),
                "rounds": len(values),
            }

        sides = {"baseline": summary(self.baseline) if self.baseline else None, "ours": summary(self.ours)}
        ratio = sides["baseline"]["median"] / sides["ours"]["median"] if self.baseline else None
        return {
            "work": self.work,
            "unit": self.unit,
            **sides,
            "ratio": ratio,
            "agrees": bool(self.agrees),
            **self.notes,
        }


def run_part(name):
    module, function = name.split(".")
    rows = getattr(import_module(f"benchmarks.{module}"), function)()
    import openvino

    processor = openvino.Core().get_property("CPU", "FULL_DEVICE_NAME").strip()
    return [row.to_json() | {"process_peak_gb": peak_gb(), "processor": processor} for row in rows]
