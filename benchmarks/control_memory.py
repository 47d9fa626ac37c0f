"""What one earlier lap is worth to memDCCP, with no training: python -m benchmarks.control_memory [DRIVES]

DRIVES holds donkey-days. Without it, only the simulator's rows are measured. Each row is a line of JSON.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import memdccp
from benchmarks.memdccp_reenactment import DISTURBANCES, lap, show
from benchmarks.memory import DINO
from data_builders.simulator.circuits import Circuit, Conditions
from memdccp.closed_loop import drive_lap
from memdccp.controller import Controller
from memdccp.knowledge import build_knowledge_base
from memdccp.loading import load_model
from memdccp.looks import new_descriptor
from memdccp.metrics import evaluate
from memdccp.retrieval import WindowMemory, open_memory
from memdccp.stream import ControlStream


def remembering(model, windows, scratch, backbone=None):
    base = build_knowledge_base(model, windows, Path(tempfile.mkdtemp(dir=scratch)), new_descriptor(backbone))
    return Controller(model, WindowMemory(base, model), key="place")


def open_loop(controller, windows):
    scores, controls = evaluate(controller, windows)
    share = np.mean([sum(exemplar["weight"] for exemplar in control.exemplars) for control in controls])
    return scores, {"network": scores["base"]["mae"], "with memory": scores["rag"]["mae"], "memory's share": share}


def summary(rows):
    means = {name: round(float(np.mean([row[name] for row in rows])), 4) for name in rows[0]}
    changes = [round(row["with memory"] / row["network"] - 1, 3) for row in rows]
    return means | {"change": round(means["with memory"] / means["network"] - 1, 3), "changes": changes}


def real_rows(model, drives, scratch):
    first, second = (memdccp.read_windows(drives / "donkey-days" / day) for day in ("first", "second"))
    for backbone in (None, DINO):
        scores, row = open_loop(remembering(model, first, scratch, backbone), second)
        errors = {name: scores[name]["mae_w"] for name in ("constant", "base", "linear", "rag")}
        ratios = {f"w, {name} over constant": round(error / errors["constant"], 3) for name, error in errors.items()}
        show(f"donkey-days, {backbone or 'default keys'}", summary([row]) | ratios | {"windows": len(second)})
    jungle = memdccp.read_windows(drives / "udacity" / "jungle")
    show("jungle -> donkey-days", summary([open_loop(remembering(model, jungle, scratch), second)[1]]))


def simulated_rows(model, circuits, others, scratch):
    for name, conditions in ({"undisturbed": Conditions()} | DISTURBANCES).items():
        rows = []
        for circuit in circuits:
            controller = remembering(model, lap(circuit, 300, conditions), scratch)
            laps = {
                f"laps {label}": drive_lap(ControlStream(driver), circuit, conditions)["completed"]
                for label, driver in (("alone", Controller(model, None)), ("with memory", controller))
            }
            rows.append(open_loop(controller, lap(circuit, 301, conditions))[1] | laps)
        show(name, summary(rows))
    tests = [lap(circuit, 301) for circuit in circuits]
    elsewhere = {
        "six other circuits": remembering(model, [window for other in others for window in lap(other, 300)], scratch),
        "the model's own memory": Controller(model, open_memory(model, None), key="place"),
    }
    for name, controller in elsewhere.items():
        show(name, summary([open_loop(controller, test)[1] for test in tests]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drives", type=Path, nargs="?")
    parser.add_argument("--model")
    parser.add_argument("--first-seed", type=int, default=0, help="Settings were chosen on circuits from 2000.")
    parser.add_argument("--circuits", type=int, default=3)
    arguments = parser.parse_args()
    model = load_model(arguments.model)
    circuits = [Circuit.load(f"sim:{arguments.first_seed + number}") for number in range(arguments.circuits + 6)]
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.drives:
            real_rows(model, arguments.drives, scratch)
        simulated_rows(model, circuits[:-6], circuits[-6:], scratch)


if __name__ == "__main__":
    main()
