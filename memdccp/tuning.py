"""Choosing how the memory is used, on drives that are neither in it nor reported."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from data_builders.drives.windows import Window
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.progress import track
from memdccp.batching import NetworkOutputs, read_windows_with
from memdccp.blending import Blending, blend, shares
from memdccp.modeling import MemDCCPModel
from memdccp.retrieval import WindowMemory

KS, ALPHAS = (1, 3, 5, 10), (0.1, 0.2, 0.3, 0.5, 0.7, 1.0)
_REACHES = (0.5, 1.0, 2.0, 4.0)  # times the usual distance to the nearest neighbour
_WORST_RATIO = 1.005


def _trials(
    memory: WindowMemory, readings: NetworkOutputs, windows: Sequence[Window]
) -> Iterator[tuple[Blending, FloatArray]]:
    searches = list(product(("prediction", "features"), (False, True), (False, True)))
    for key, by_situation, same_circuit in track(searches, "Tuning"):
        search = Blending.of({}, key=key, k=max(KS), by_situation=by_situation, same_circuit=same_circuit)
        rows, distances = memory.search(readings, windows, search)
        usual = max(float(np.median(distances[:, 0])), 1e-6)
        reaches = [None, *(float(f"{usual * factor:.3g}") for factor in _REACHES)]
        theirs, targets = memory.keys.prediction[rows], memory.targets[rows]
        for k, reach, residual in product(KS, reaches, (False, True)):
            whole = search.model_copy(update={"k": k, "alpha": 1.0, "reach": reach, "residual": residual})
            share = shares(distances[:, :k], rows[:, :k] != NO_ROW, whole)
            change = blend(readings.prediction, theirs[:, :k], targets[:, :k], share, residual) - readings.prediction
            for alpha in ALPHAS:
                yield whole.model_copy(update={"alpha": alpha}), readings.prediction + alpha * change


def tune(model: MemDCCPModel, memory: WindowMemory, windows: Sequence[Window]) -> dict[str, Any]:
    """The `retrieval` settings with the least error relative to the network's, among those that harm no drive.

    `sweep` holds the MAE of the paper's own method for each k and alpha.
    """
    if not set(memory.base.ids).isdisjoint(window.id for window in windows):
        raise InputError(
            f"{memory.base.folder}: holds some of these windows. Tune on drives that are not in the memory."
        )
    readings, targets = read_windows_with(model, windows), model.config.normalised([w.target for w in windows])
    drives = np.unique([window.drive for window in windows], return_inverse=True)[1]
    base = abs(readings.prediction - targets).mean(axis=1)
    best, least, error, sweep = Blending.of({}, alpha=0.0), 1.0, base, []
    for blending, predicted in _trials(memory, readings, windows):
        errors = abs(predicted - targets).mean(axis=1)
        ratios = np.bincount(drives, errors) / np.bincount(drives, base).clip(1e-12)
        if ratios.max() <= _WORST_RATIO and ratios.mean() < least:
            best, least, error = blending, ratios.mean(), errors
        if blending == Blending.of({}, k=blending.k, alpha=blending.alpha):
            sweep.append({"k": blending.k, "alpha": blending.alpha, "mae": float(errors.mean())})
    scores = {"samples": len(windows), "base_mae": float(base.mean()), "tuned_mae": float(error.mean())}
    return scores | {"retrieval": best.model_dump(), "sweep": sweep}
