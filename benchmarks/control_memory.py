"""What one earlier lap is worth to memDCCP in open loop, with no training."""

import tempfile
from pathlib import Path

import numpy as np

import memdccp
from benchmarks.intervals import interval, resampled_means
from benchmarks.memdccp_reenactment import DISTURBANCES, lap
from data_builders.simulator.circuits import Circuit, Conditions
from memdccp.controller import Controller
from memdccp.knowledge import build_knowledge_base
from memdccp.loading import load_model
from memdccp.metrics import evaluate
from memdccp.retrieval import WindowMemory

_STRETCH = 300  # windows that are resampled together


def remembering(model, windows, scratch):
    folder = Path(tempfile.mkdtemp(dir=scratch))
    base = build_knowledge_base(model, windows, folder)
    return Controller(model, WindowMemory(base, model))


def _real_row(controller, taught, windows):
    """Errors over those of the taught drive's median command."""
    scores, controls = evaluate(controller, windows)
    normalised, stretches = controller.model.config.normalised, np.arange(len(windows)) // _STRETCH
    commands, targets = np.array([control.corrected for control in controls]), [window.target for window in windows]
    ours, constant = (
        resampled_means(abs(normalised(given) - normalised(targets)).mean(axis=1), stretches)
        for given in (commands, np.median([window.target for window in taught], axis=0))
    )
    ratios = {
        f"{measure}, {name}": round(scores[name][measure] / scores["constant"][measure], 3)
        for measure in ("mae", "mae_w")
        for name in ("base", "linear", "rag")
    }
    return ratios | {"mae, interval": interval(ours / constant), "top speed": round(commands[:, 0].max(), 2)}


def _simulated_row(pairs):
    scores = [evaluate(controller, windows)[0] for controller, windows in pairs]
    return {name: round(float(np.mean([s[name]["mae"] for s in scores])), 4) for name in ("base", "linear", "rag")}


def rows(data, model):
    model, circuits = load_model(model), [Circuit.load(f"sim:{seed}") for seed in range(9)]
    first, second = (memdccp.read_windows(data / "drives" / "donkey-days" / day) for day in ("first", "second"))
    with tempfile.TemporaryDirectory() as scratch:
        yield {"case": "donkey-days"} | _real_row(remembering(model, first, scratch), first, second)
        for name, conditions in ({"undisturbed": Conditions()} | DISTURBANCES).items():
            laps = [(lap(circuit, 300, conditions), lap(circuit, 301, conditions)) for circuit in circuits[:3]]
            yield {"case": name} | _simulated_row((remembering(model, one, scratch), two) for one, two in laps)
        elsewhere = remembering(model, [window for other in circuits[3:] for window in lap(other, 300)], scratch)
        yield {"case": "six other circuits"} | _simulated_row((elsewhere, lap(each, 301)) for each in circuits[:3])
