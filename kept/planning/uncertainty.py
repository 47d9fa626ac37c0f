"""How far a plan may be off, by conformal prediction on the memory's own drives.

A plan's *spread* is a guess at its error: how far its exemplars' futures lie from it, and how lively the motion is.
Entries of the memory are planned from the other drives and stretches. Their errors over their spreads tell by what to
multiply. Recognised places are calibrated apart from the rest: a route that was driven once is unknown to its own
entries, and their errors say nothing of a later pass.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.vq import vq

from data_builders.drives.clip import FUTURE_TIMES, Clip, constant_velocity
from data_builders.geometry import FloatArray
from kept.planning.plans import Plan
from kept.retrieval.draft import weighed_futures, weighted_mean
from kept.retrieval.exemplars import Recalled
from kept.retrieval.memory import Memory
from kept.trajectories.paths import deviation_from, distances_along

COVERAGE = 0.9
_LEFT_OUT, _FEWEST = 120, 20
_EVEN_SHARE = 0.2  # of the exemplars' weights, since the likeliest few are often copies of one pass
_GROWTH = (FUTURE_TIMES / FUTURE_TIMES[-1]) ** 1.7
# A plan's own spread is this share of its distance, of its manoeuvre, and of the last changes of a step, and a floor.
_OF_DISTANCE, _OF_MANOEUVRE, _OF_CHANGES, _LEAST_M = 0.04, 0.3, 2.0, 0.02
_LEAST_SPREAD = 0.01  # of the distance
_RECOGNISED = 0.5
_LEAST_FACTOR = 0.5  # a memory of one steady drive has seen no error, and yet there will be some
DEVIATIONS = np.array([[0, 0], [-1.0, 0], [1.0, 0], [0, 0.9], [0, -0.9], [-2.2, 0]])
"""The usual ways to be off, along and across the plan, in spreads. The first is none."""


@dataclass(frozen=True, eq=False)
class Calibration:
    factors: FloatArray
    """(6,): from spreads to radii."""
    shares: FloatArray
    """How often each of `DEVIATIONS` was the nearest to what was driven."""


UNCALIBRATED = Calibration(np.full(len(FUTURE_TIMES), 2.5), np.array([0.4, 0.16, 0.16, 0.11, 0.11, 0.06]))
"""For a plan with no memory, or with too few entries of its kind."""
_AT_A_PLACE = replace(UNCALIBRATED, factors=np.full(len(FUTURE_TIMES), 2.0))


@dataclass(frozen=True)
class Calibrations:
    recognised: Calibration = _AT_A_PLACE
    elsewhere: Calibration = UNCALIBRATED

    def of(self, recalled: Recalled) -> Calibration:
        return self.recognised if recalled.probability >= _RECOGNISED else self.elsewhere


def spread_of(history: FloatArray, positions: FloatArray, recalled: Recalled, memory_weight: float) -> FloatArray:
    """(6,) in metres, for planned `positions` in which the exemplars have that share."""
    distance = max(distances_along(positions)[-1], distances_along(history[-2::-1, :2])[-1])
    manoeuvre = np.linalg.norm(positions[-1] - constant_velocity(history)[-1, :2])
    changes = np.linalg.norm(np.diff(history[-5:, :2], 2, axis=0), axis=1).mean()
    own = _OF_DISTANCE * distance + _OF_MANOEUVRE * manoeuvre + _OF_CHANGES * changes
    # The exemplars of a recognised place tell of the spread, even if the plan does not follow them.
    share = min(max(memory_weight, recalled.probability), 1.0) if recalled else 0.0
    spread = ((1 - share) * own + _LEAST_SPREAD * distance + _LEAST_M) * _GROWTH
    if not recalled:
        return spread
    futures, weights = weighed_futures(history, recalled)
    weights = (1 - _EVEN_SHARE) * weights + _EVEN_SHARE / len(weights)
    return spread + share * weights @ np.linalg.norm(futures - positions, axis=2)


def _shares_of(deviations: FloatArray) -> FloatArray:
    """How often each of `DEVIATIONS` ends nearest. The uncalibrated shares keep the weight of a few samples."""
    nearest, _ = vq(deviations[:, -1], DEVIATIONS)
    counts = np.bincount(nearest, minlength=len(DEVIATIONS)) + _FEWEST * UNCALIBRATED.shares
    return counts / counts.sum()


Asked = list[tuple[Clip, Recalled]]
Planning = Callable[[Asked], list[Plan]]


def by_the_rule(asked: Asked) -> list[Plan]:
    return [weighted_mean(clip.history, recalled) for clip, recalled in asked]


def _fitted(asked: Asked, plan: Planning) -> Calibration:
    ratios, deviations = [], []
    for (clip, recalled), made in zip(asked, plan(asked), strict=True):
        assert clip.future is not None
        planned, driven = made.trajectory[:, :2], clip.future[:, :2]
        spread = spread_of(clip.history, planned, recalled, made.memory_weight)
        ratios.append(np.linalg.norm(driven - planned, axis=1) / spread)
        deviations.append(deviation_from(planned, driven) / spread[:, None])
    factors = np.quantile(ratios, COVERAGE * (1 + 1 / len(ratios)), axis=0)
    return Calibration(np.maximum(factors, _LEAST_FACTOR), _shares_of(np.array(deviations)))


def calibrate(memory: Memory, count: int, sees: bool, plan: Planning = by_the_rule) -> Calibrations:
    """For plans from `count` exemplars. With `sees`, those are found by place too. `plan` itself is shown no frame."""
    kinds: dict[str, Asked] = {"recognised": [], "elsewhere": []}
    for row in np.unique(np.linspace(0, len(memory) - 1, min(_LEFT_OUT, len(memory))).astype(int)).tolist():
        if recalled := memory.recall_left_out(row, count, sees):
            kind = "recognised" if recalled.probability >= _RECOGNISED else "elsewhere"
            kinds[kind].append((replace(memory.clip(row), frames=()), recalled))
    return Calibrations(**{kind: _fitted(asked, plan) for kind, asked in kinds.items() if len(asked) >= _FEWEST})
