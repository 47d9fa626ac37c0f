"""The paper's Table 2, and the two baselines that stand beside it. Errors are on the model's scale of 0 to 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.drives.windows import Window, circuit_of
from data_builders.geometry import FloatArray
from data_builders.progress import notices
from memdccp.batching import read_windows_with
from memdccp.blending import SHARP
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


def evaluate(
    controller: Controller, windows: Sequence[Window], fit: Sequence[Window] | None = None, batch_size: int = 128
) -> tuple[dict[str, Any], list[Control]]:
    """Scores, and each window's control. The baselines are fitted on `fit`, or else on the memory."""
    model, config = controller.model, controller.model.config
    if seen := sorted({circuit_of(window.drive) for window in windows} & set(config.training_circuits)):
        notices.warning("The model was trained on %s, so this is no test on unseen circuits.", ", ".join(seen))
    readings, targets = read_windows_with(model, windows, batch_size), config.normalised([w.target for w in windows])
    controls = controller.correct(readings, windows)
    scores: dict[str, Any] = {
        "samples": len(windows),
        "sharp_samples": int((abs(targets[:, 1] - 0.5) > SHARP).sum()),
        "base": errors(readings.prediction, targets),
        "rag": errors(config.normalised([control.corrected for control in controls]), targets),
    }
    if fit:
        known = read_windows_with(model, fit, batch_size).prediction, config.normalised([w.target for w in fit])
    elif controller.memory is not None:
        known = controller.memory.keys.prediction, controller.memory.targets
    else:
        return scores | dict.fromkeys(BASELINES), controls
    scores["constant"] = errors(np.median(known[1], axis=0), targets)
    return scores | {"linear": errors(recalibrated(readings.prediction, *known), targets)}, controls
