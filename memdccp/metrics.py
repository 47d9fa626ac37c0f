"""The paper's Table 2, and the two baselines that stand beside it. Errors are on the model's scale of 0 to 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.windows import Window, circuit_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.progress import notices
from memdccp.batching import read_windows_with
from memdccp.blending import SHARP
from memdccp.configuration import MemDCCPConfig
from memdccp.controller import Control, Controller

BASELINES = ("constant", "linear")


def errors(predicted: FloatArray, targets: FloatArray) -> dict[str, float | None]:
    """Mean absolute errors of normalised (windows, 2). One that no window falls under is None."""
    error, sharp = abs(predicted - targets), abs(targets[:, 1] - 0.5) > SHARP
    parts = {
        "mae": error,
        "mae_v": error[:, 0],
        "mae_w": error[:, 1],
        "mae_sharp": error[sharp],
        "mae_normal": error[~sharp],
    }
    return {name: float(part.mean()) if part.size else None for name, part in parts.items()}


def recalibrated(predicted: FloatArray, known: FloatArray, targets: FloatArray) -> FloatArray:
    """`predicted` through the affine map that takes `known` predictions to their `targets` with the least MAE."""
    inputs, columns = np.column_stack([known, np.ones(len(known))]), []
    for target in targets.T:
        weights = np.ones(len(known))
        for _ in range(30):  # reweighted least squares
            fit = np.linalg.lstsq(inputs * weights[:, None], target * weights)[0]
            weights = abs(inputs @ fit - target).clip(1e-5) ** -0.5
        columns.append(predicted @ fit[:2] + fit[2])
    return np.column_stack(columns)


def warn_if_seen(windows: Sequence[Window], config: MemDCCPConfig) -> None:
    if seen := sorted({circuit_of(window.drive) for window in windows} & set(config.training_circuits)):
        notices.warning("The model was trained on %s, so this is no test on unseen circuits.", ", ".join(seen))


def score(windows: Sequence[Window], controls: Sequence[Control], config: MemDCCPConfig) -> dict[str, Any]:
    targets = config.normalised([window.target for window in windows])
    return {
        "samples": len(windows),
        "sharp_samples": int((abs(targets[:, 1] - 0.5) > SHARP).sum()),
        "base": errors(config.normalised([control.base for control in controls]), targets),
        "rag": errors(config.normalised([control.corrected for control in controls]), targets),
    }


def evaluate(
    controller: Controller,
    windows: Sequence[Window],
    fit: Sequence[Window] | None = None,
    batch_size: int = 128,
    baseline: str | None = None,
) -> tuple[dict[str, Any], list[Control]]:
    """Scores, and each window's control, which are the `baseline`'s if one is named.

    The baselines are fitted on `fit`, or else on the memory.
    """
    model, config, memory = controller.model, controller.model.config, controller.memory
    if baseline and (baseline not in BASELINES or not (fit or memory)):
        raise InputError(
            f"{setting('baseline')} is {baseline!r}. Choose from {', '.join(BASELINES)}, "
            f"with {setting('knowledge_base')} or {setting('data')} to fit on."
        )
    readings, targets = read_windows_with(model, windows, batch_size), config.normalised([w.target for w in windows])
    known = (memory.keys.prediction, memory.targets) if memory else None
    if fit:
        known = read_windows_with(model, fit, batch_size).prediction, config.normalised([w.target for w in fit])
    fitted = {}
    if known is not None:
        fitted["constant"] = np.tile(np.median(known[1], axis=0), (len(windows), 1))
        fitted["linear"] = recalibrated(readings.prediction, *known)
    controls = (
        [Control(pair, pair) for pair in config.physical(fitted[baseline])]
        if baseline
        else controller.correct(readings, windows)
    )
    beside = {name: errors(fitted[name], targets) if fitted else None for name in BASELINES}
    return score(windows, controls, config) | beside, controls
