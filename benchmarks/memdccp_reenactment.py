"""The memDCCP+RAG paper's protocol, re-enacted in the simulator.

Run from the repository: python -m benchmarks.memdccp_reenactment CIRCUITS OUT [small|pilotnet]

CIRCUITS holds many-curves.csv, nurburgring.csv, simple-circuit.csv, montmelo.csv, montreal.csv and monaco.geojson.
"""

import json
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from data_builders.drives.windows import cut_windows
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from memdccp.closed_loop import drive_lap
from memdccp.controller import Controller
from memdccp.knowledge import add_to_knowledge_base
from memdccp.loading import load_controller
from memdccp.metrics import evaluate
from memdccp.retrieval import WindowMemory
from memdccp.stream import ControlStream
from memdccp.training.recipe import load_recipe
from memdccp.training.run import require_unseen, train
from memdccp.tuning import tune

TRAINING = {"many-curves.csv": 1.0, "nurburgring.csv": 1.0, "monaco.geojson": 0.4, "sim:1000": 1.0}
TEST = ("simple-circuit.csv", "montmelo.csv", "montreal.csv")
# Settings are chosen on other circuits, and under other changes, than those that are reported.
UNCHANGED = {"sim:1001": None, "sim:1002": None}
CHANGED = {"sim:1003": Conditions(shift=-0.6), "sim:1004": Conditions(shift=-0.6)}
CHANGES = {"camera 0.8 m left": Conditions(shift=0.8), "white road": Conditions("white")}
DISTURBANCES = {
    "no line": Conditions("no-line"),
    "white road": Conditions("white"),
    "desert": Conditions("desert"),
    "camera 0.8 m left": Conditions(shift=0.8),
    "camera 0.8 m right": Conditions(shift=-0.8),
    "camera 0.17 rad down": Conditions(tilt=0.17),
    "noise 0.2": Conditions(noise=0.2),
    "noise 0.4": Conditions(noise=0.4),
}


def show(name, value):
    print(json.dumps({name: value}), flush=True)


def lap(circuit, seed, conditions=None):
    drive = record_lap(circuit, conditions or Conditions(), seed, f"{circuit.name}-lap{seed}")
    return cut_windows(drive, (0, 1), 1, Counter())


@contextmanager
def remembering(controller, windows):
    """A copy of the controller's memory with `windows` added."""
    with tempfile.TemporaryDirectory() as scratch:
        base = type(controller.memory.base)(shutil.copytree(controller.memory.base.folder, Path(scratch) / "memory"))
        yield WindowMemory(add_to_knowledge_base(controller.model, base, windows), controller.model)


def tuned_controller(paper, drives):
    """Tuned on a lap of each of `drives`. Where the conditions have changed, another such lap is in the memory."""
    taught, held_out = [], []
    for source, conditions in drives.items():
        taught += lap(Circuit.load(source), 200, conditions) if conditions else []
        held_out += lap(Circuit.load(source), 201, conditions)
    with remembering(paper, taught) as memory:
        return Controller(paper.model, paper.memory, **tune(paper.model, memory, held_out)["retrieval"])


def measure_retrieval(paper, tuned, circuits, laps):
    windows = [window for each in laps for window in each]
    show("paper", evaluate(paper, windows)[0])
    show("sweep", tune(paper.model, paper.memory, windows)["sweep"])
    show("tuned", evaluate(tuned, windows)[0])
    by_lap = [evaluate(tuned, each)[0] for each in laps]
    show("tuned over base, by lap", [scores["rag"]["mae"] / scores["base"]["mae"] for scores in by_lap])
    adapting = tuned_controller(paper, CHANGED)
    show("settings for a change", adapting.blending.model_dump())
    for change, conditions in CHANGES.items():
        for circuit in circuits:
            taught, tested = lap(circuit, 300, conditions), lap(circuit, 301, conditions)
            with remembering(paper, taught) as memory:
                after = evaluate(Controller(paper.model, memory, **adapting.blending.model_dump()), tested, taught)[0]
                as_paper = evaluate(Controller(paper.model, memory), tested, taught)[0]
            rows = {"base": after["base"], "linear": after["linear"], "paper": as_paper["rag"]}
            show(
                f"{circuit.name}, {change}",
                {name: row["mae"] for name, row in (rows | {"tuned": after["rag"]}).items()},
            )


def main(folder, out, recipe="small"):
    def both_ways(name, scale=1.0):
        return [Circuit.load(name if ":" in name else f"{folder}/{name}", scale, reverse) for reverse in (False, True)]

    training = [
        window
        for number, circuit in enumerate(c for name, scale in TRAINING.items() for c in both_ways(name, scale))
        for seed, look in enumerate(("standard", "random", "random"), start=3 * number)
        for window in lap(circuit, seed, Conditions(look))
    ]
    circuits = [circuit for name in TEST for circuit in both_ways(name)]
    laps = [lap(circuit, seed) for seed, circuit in enumerate(circuits, start=100)]
    require_unseen(training, [window for each in laps for window in each], time_split=False)
    show("training", train(training, load_recipe(recipe), Path(out)))
    paper = load_controller(out)
    if recipe == "pilotnet":
        controller = Controller(paper.model, None)
        show("base", evaluate(controller, [window for each in laps for window in each])[0])
    else:
        controller = tuned_controller(paper, UNCHANGED)
        show("settings", controller.blending.model_dump())
        measure_retrieval(paper, controller, circuits[::2], laps)
    for circuit in circuits:
        show("lap", drive_lap(ControlStream(controller), circuit, Conditions()))
        show("expert", drive_lap(None, circuit, Conditions())["lap_time"])
    for name, conditions in DISTURBANCES.items():
        show(name, drive_lap(ControlStream(controller), circuits[0], conditions))


if __name__ == "__main__":
    main(*sys.argv[1:])
