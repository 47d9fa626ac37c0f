"""How far a plan may be off, by conformal prediction on the memory's own drives.

A plan's *spread* is a guess at its error: how far its exemplars' futures lie from it, and how lively the motion is.
Errors over spreads, on entries of the memory, tell by what to multiply.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import vq

from data_builders.drives.clip import FUTURE_TIMES, Clip, constant_velocity
from data_builders.geometry import FloatArray
from kept.retrieval.draft import Draft
from kept.trajectories.paths import deviation_from, distances_along

COVERAGE = 0.9
FEWEST = 20
"""How many entries it takes to fit anything."""
_GROWTH = (FUTURE_TIMES / FUTURE_TIMES[-1]) ** 1.7
_LEAST_FACTOR = 0.5  # a memory of one steady drive has seen no error, and yet there will be some
DEVIATIONS = np.array([[0, 0], [-1.0, 0], [1.0, 0], [0, 0.9], [0, -0.9], [-2.2, 0]])
"""The usual ways to be off, along and across the plan, in spreads. The first is none."""


@dataclass(frozen=True)
class SpreadSettings:
    """The terms of a spread at 3 s, in metres. They are rounded from quantile regressions over several kinds of car."""

    root_of_distance: float
    """Times the square root of the metres driven in 3 s. A slow vehicle turns tightly, and errs more for its speed."""
    manoeuvre: float
    """Times the distance of the plan's end from that of constant velocity."""
    changes: float = 0.0
    """Times the mean change from one of the last steps to the next."""
    exemplars: float = 0.0
    """Times the mean distance of the exemplars' futures from the plan."""
    even_share: float = 0.2
    """The share of the exemplars' weights that is spread evenly, since the likeliest few are often of one pass."""
    least: float = 0.02


WHEN_LOST = SpreadSettings(root_of_distance=0.36, manoeuvre=0.1, changes=3.6)
AT_A_KNOWN_PLACE = SpreadSettings(root_of_distance=0.07, manoeuvre=0.12, exemplars=0.6)


@dataclass(frozen=True, eq=False)
class Radii:
    factors: FloatArray
    """(6,): from spreads to radii."""
    shares: FloatArray
    """How often each of `DEVIATIONS` was the nearest to what was driven."""


UNCALIBRATED = Radii(np.full(len(FUTURE_TIMES), 2.5), np.array([0.4, 0.16, 0.16, 0.11, 0.11, 0.06]))
"""For a plan with no memory, or with too few entries of its kind."""


def _spread(terms: SpreadSettings, history: FloatArray, positions: FloatArray, draft: Draft) -> FloatArray:
    distance = max(distances_along(positions)[-1], distances_along(history[-2::-1, :2])[-1])
    manoeuvre = np.linalg.norm(positions[-1] - constant_velocity(history)[-1, :2])
    changes = np.linalg.norm(np.diff(history[-5:, :2], 2, axis=0), axis=1).mean()
    at_the_end = terms.root_of_distance * distance**0.5 + terms.manoeuvre * manoeuvre + terms.changes * changes
    spread = (at_the_end + terms.least) * _GROWTH
    if not terms.exemplars:
        return spread
    weights = (1 - terms.even_share) * draft.weights + terms.even_share / len(draft.weights)
    return (
        spread + terms.exemplars * weights @ np.linalg.norm(draft.aligned.futures - positions, axis=2) / weights.sum()
    )


def spread_of(history: FloatArray, positions: FloatArray, draft: Draft) -> FloatArray:
    """Return (6,) in metres, for `positions` that were planned from that draft."""
    lost = _spread(WHEN_LOST, history, positions, draft)
    if not len(draft.aligned):
        return lost
    return lost + draft.certainty * (_spread(AT_A_KNOWN_PLACE, history, positions, draft) - lost)


def _shares_of(deviations: FloatArray) -> FloatArray:
    """How often each of `DEVIATIONS` ends nearest. The uncalibrated shares keep the weight of a few samples."""
    nearest, _ = vq(deviations[:, -1], DEVIATIONS)
    counts = np.bincount(nearest, minlength=len(DEVIATIONS)) + FEWEST * UNCALIBRATED.shares
    return counts / counts.sum()


def fit_radii(clips: Sequence[Clip], drafts: Sequence[Draft], plans: Sequence[FloatArray]) -> Radii:
    """Return radii that lie halfway between the uncalibrated ones and those that hold what `clips` went on to drive.

    The memory's own drives tell of the vehicle, but not of how another day will differ.
    """
    if len(clips) < FEWEST:
        return UNCALIBRATED
    ratios, deviations = [], []
    for clip, draft, plan in zip(clips, drafts, plans, strict=True):
        assert clip.future is not None
        planned, driven = plan[:, :2], clip.future[:, :2]
        spread = spread_of(clip.history, planned, draft)
        ratios.append(np.linalg.norm(driven - planned, axis=1) / spread)
        deviations.append(deviation_from(planned, driven) / spread[:, None])
    factors = np.quantile(ratios, COVERAGE * (1 + 1 / len(ratios)), axis=0)
    return Radii(np.sqrt(np.maximum(factors, _LEAST_FACTOR) * UNCALIBRATED.factors), _shares_of(np.array(deviations)))
