"""How far a plan may be off, by conformal prediction on the memory's own drives.

A plan's *spread* is how far its exemplars' futures lie from it. Entries of the memory are planned from the other drives
and stretches, and their errors over their spreads tell by what to multiply. Those plans are the rule's, with no model,
so calibrating costs the same for every backbone.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.cluster.vq import vq

from data_builders.drives.clip import FUTURE_TIMES, constant_velocity
from data_builders.geometry import FloatArray
from kept.paths import deviation_from, distances_along
from kept.retrieval.exemplars import Recalled
from kept.retrieval.memory import Memory
from kept.retrieval.weighing import weighed_futures

COVERAGE = 0.9
_LEFT_OUT, _FEWEST = 160, 20
_EVEN_SHARE = 0.2  # of the exemplars' weights, since the likeliest few are often copies of one pass
_GROWTH = (FUTURE_TIMES / FUTURE_TIMES[-1]) ** 1.7
_LEAST_SPREAD, _LEAST_M = 0.05, 0.02  # the former of the distance
_KMEANS_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Calibration:
    factors: FloatArray
    """(6,): from spreads to radii."""
    deviations: FloatArray
    """(kinds, 6, 2): the usual ways to be off, along and across the plan, in spreads. The first is none."""
    shares: FloatArray
    """How often each was the nearest to what was driven."""


UNCALIBRATED = Calibration(
    np.full(len(FUTURE_TIMES), 2.0),
    np.array([[0, 0], [-1.0, 0], [1.0, 0], [0, 0.9], [0, -0.9], [-2.2, 0]])[:, None].repeat(len(FUTURE_TIMES), axis=1),
    np.array([0.4, 0.16, 0.16, 0.11, 0.11, 0.06]),
)
"""For a plan with no memory, or with too small a one."""


def spread_of(history: FloatArray, positions: FloatArray, recalled: Recalled) -> FloatArray:
    """(6,) in metres. With no exemplars it goes by the plan's own speed and manoeuvre."""
    steady = constant_velocity(history)[:, :2]
    distance = max(distances_along(positions)[-1], distances_along(history[-2::-1, :2])[-1])
    least = (_LEAST_SPREAD * distance + _LEAST_M) * _GROWTH
    if not recalled:
        return 1.5 * least + 0.25 * np.linalg.norm(positions - steady, axis=1)
    futures, weights = weighed_futures(history, recalled)
    weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
    return np.hypot(weights @ np.linalg.norm(futures - positions, axis=2), least)


def _usual_deviations(deviations: FloatArray) -> tuple[FloatArray, FloatArray]:
    """k-means from the uncalibrated ones. Each of those keeps the weight of a few samples, and the first stays none."""
    prior = UNCALIBRATED.deviations
    centres, deviations = prior.copy(), deviations.clip(-4, 4)
    for _ in range(_KMEANS_ROUNDS):
        nearest, _ = vq(deviations[:, -1], centres[:, -1])
        for kind in range(1, len(centres)):
            centres[kind] = np.concatenate([deviations[nearest == kind], prior[[kind] * 3]]).mean(axis=0)
    counts = np.bincount(nearest, minlength=len(centres)) + _FEWEST * UNCALIBRATED.shares
    return centres, counts / counts.sum()


def _calibrate(memory: Memory, count: int, sees: bool) -> Calibration:
    ratios, deviations = [], []
    for row in np.unique(np.linspace(0, len(memory) - 1, _LEFT_OUT).astype(int)).tolist():
        clip, recalled = memory.clip(row), memory.recall_left_out(row, count, sees)
        if recalled and clip.future is not None:
            futures, weights = weighed_futures(clip.history, recalled)
            planned, driven = np.tensordot(weights, futures, 1), clip.future[:, :2]
            spread = spread_of(clip.history, planned, recalled)
            ratios.append(np.linalg.norm(driven - planned, axis=1) / spread)
            deviations.append(deviation_from(planned, driven) / spread[:, None])
    if len(ratios) < _FEWEST:
        return UNCALIBRATED
    factors = np.quantile(ratios, COVERAGE * (1 + 1 / len(ratios)), axis=0)
    return Calibration(factors, *_usual_deviations(np.array(deviations)))


_MADE: WeakKeyDictionary[Memory, dict[tuple[int, bool], Calibration]] = WeakKeyDictionary()


def calibration_of(memory: Memory | None, count: int, sees: bool) -> Calibration:
    """For plans from `count` exemplars, with frames or without. It is made once, so `memory` must not change."""
    if memory is None or not count or not len(memory):
        return UNCALIBRATED
    made = _MADE.setdefault(memory, {})
    if (count, sees) not in made:
        made[count, sees] = _calibrate(memory, count, sees)
    return made[count, sees]
