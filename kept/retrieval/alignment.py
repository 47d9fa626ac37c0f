"""Aligning an exemplar's path to the query: from the point that is level with it, in its heading and at its speed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from data_builders.drives.clip import FUTURE_TIMES, PAST_TIMES, STEP_S
from data_builders.geometry import FloatArray, IntArray, rotation, unit_rows
from kept.retrieval.exemplars import Exemplar

PATH_POINTS = len(PAST_TIMES) + len(FUTURE_TIMES)
PRESENT = len(PAST_TIMES) - 1
"""The row of a path that is its present."""

_MOST_LAG = 2  # steps
_STILL_M = 0.01  # the direction of a shorter step is noise
_ENDLESS_M = 1e4
_LONGER = PATH_POINTS + 2 * _MOST_LAG
_SPLINE = make_interp_spline(np.arange(_LONGER), np.eye(_LONGER), bc_type="natural")
"""Gives the weights of a path's points for a moment between them."""


@dataclass(frozen=True)
class AlignmentSettings:
    turn_share: float = 0.6
    """The share of a view's shift that is taken for a turn. The rest comes from a sideways offset."""
    speed_kept: float = 0.5
    """The share of the difference between the query's speed and the exemplar's that is left after each step."""
    catching_up: float = 5.0
    """The most m/s^2 with which that difference is made up: half of what tyres give."""


ALIGNMENT = AlignmentSettings()


def _turned_right(points: FloatArray, angles: FloatArray) -> FloatArray:
    """Express each path of `points` (paths, n, 2) in a frame that is turned left by its angle."""
    cos, sin, x, y = np.cos(angles)[:, None], np.sin(angles)[:, None], points[..., 0], points[..., 1]
    return np.stack([x * cos + y * sin, y * cos - x * sin], axis=-1)


def _later_by(recorded: FloatArray, lags: FloatArray) -> FloatArray:
    """Return each path's positions that many steps later. Beyond its ends, a path keeps the speed that it had."""
    first, last = recorded[:, 1:2] - recorded[:, :1], recorded[:, -1:] - recorded[:, -2:-1]
    beyond = np.arange(1, _MOST_LAG + 1)[:, None]
    before, after = recorded[:, :1] - beyond[::-1] * first, recorded[:, -1:] + beyond * last
    weights = _SPLINE(np.arange(PATH_POINTS) + _MOST_LAG + lags[:, None])
    return weights @ np.concatenate([before, recorded, after], axis=1)


def _level(exemplar: Exemplar, recorded: FloatArray) -> tuple[float, float, float]:
    """Return the steps after which it was level with the query, its turn until then, and the query's misalignment."""
    (x0, y0), (x1, y1), (x2, y2) = recorded[PRESENT - 1 : PRESENT + 2].tolist()
    forward, left = (x2 - x0) / 2, (y2 - y0) / 2
    if exemplar.query_pose is None:
        lag, yaw = exemplar.ahead / (math.hypot(forward, left) + 0.01), exemplar.yaw
    else:
        x, y, yaw = exemplar.query_pose.tolist()
        lag = (x * forward + y * left) / (forward**2 + left**2 + 1e-4)
    lag = min(max(float(lag), -_MOST_LAG), _MOST_LAG)
    cross = (x1 - x0) * (y2 - y1) - (y1 - y0) * (x2 - x1)
    dot = (x1 - x0) * (x2 - x1) + (y1 - y0) * (y2 - y1)
    turned = lag * math.atan2(cross, dot + 1e-3)
    return lag, turned, 0.0 if yaw is None else yaw - turned


def level_paths(exemplars: Sequence[Exemplar]) -> tuple[FloatArray, FloatArray]:
    """Return each path (n, 13, 2) around the moment when it was level with the query, and the misalignments (n,).

    A path is in the heading that its own vehicle had there. A misalignment is how far left of that the query heads.
    """
    if not exemplars:
        return np.zeros((0, PATH_POINTS, 2)), np.zeros(0)
    recorded = np.array([exemplar.recorded() for exemplar in exemplars])
    lags, turns, misalignments = np.array([_level(*pair) for pair in zip(exemplars, recorded, strict=True)]).T
    shifted = _later_by(recorded, lags)
    return _turned_right(shifted - shifted[:, PRESENT, None], turns), misalignments


def road_of(exemplar: Exemplar) -> FloatArray:
    """Return the future of its level path, and where its drive went after that. A pass that waited shows little."""
    if exemplar.road_ahead is None or not len(later := exemplar.road_ahead().positions):
        return level_paths([exemplar])[0][0, PRESENT + 1 :]
    recorded = exemplar.recorded()
    lag, turned, _ = _level(exemplar, recorded)
    ahead = np.vstack([recorded[PRESENT + 1 + math.ceil(lag) :], later])
    return (ahead - _later_by(recorded[None], np.array([lag]))[0, PRESENT]) @ rotation(turned)


@dataclass(frozen=True, eq=False)
class AlignedExemplars:
    """Exemplars as the query's vehicle would drive them. Each array has a row for each exemplar."""

    exemplars: tuple[Exemplar, ...]
    past_steps: FloatArray
    """(n, 6, 2): the steps that led to the query's place."""
    futures: FloatArray
    """(n, 6, 2): the positions from there on. The query's own speed gives way to the exemplar's."""
    misalignments: FloatArray
    mismatches: FloatArray
    """(n, 6): how far each past step differs from the query's, as a share of their mean length."""

    def __len__(self) -> int:
        return len(self.exemplars)

    def take(self, rows: Sequence[int] | IntArray) -> "AlignedExemplars":
        rows = np.asarray(rows, int)
        arrays = self.past_steps, self.futures, self.misalignments, self.mismatches
        return AlignedExemplars(tuple(self.exemplars[row] for row in rows), *(array[rows] for array in arrays))

    def mirrored(self) -> "AlignedExemplars":
        """Swap left and right in the arrays. The exemplars' clips stay as they were recorded."""
        past_steps, futures = self.past_steps * [1, -1], self.futures * [1, -1]
        return AlignedExemplars(self.exemplars, past_steps, futures, -self.misalignments, self.mismatches)


def _along(steps: FloatArray, distances: FloatArray) -> FloatArray:
    """Return the points (n, 6, 2) that lie `distances` (n, 6) along paths of `steps` (n, 6, 2).

    So a vehicle that is slower than its exemplar turns where that one did, and not when. Beyond its end a path goes
    straight on, and straight ahead if it never moved.
    """
    onward = unit_rows(steps[:, -1] + 0.02 * steps.sum(axis=1) + [_STILL_M, 0])
    steps = np.concatenate([steps, _ENDLESS_M * onward[:, None]], axis=1)
    lengths = np.linalg.norm(steps, axis=2)[:, None]
    covered = (distances[..., None] - (lengths.cumsum(axis=2) - lengths)) / lengths.clip(min=1e-9)
    return covered.clip(0, 1) @ steps


def align(history: FloatArray, exemplars: Sequence[Exemplar]) -> AlignedExemplars:
    """Align `exemplars` to a vehicle with that `history` (7, 3). Steps are vectors, so a reversing path reverses."""
    paths, misalignments = level_paths(exemplars)
    steps = np.diff(_turned_right(paths, ALIGNMENT.turn_share * misalignments), axis=1)
    past, future = steps[:, :PRESENT], steps[:, PRESENT:]
    own = np.diff(history[:, :2], axis=0)
    own_lengths, past_lengths = np.linalg.norm(own, axis=1), np.linalg.norm(past, axis=2)

    faster, counts = own_lengths[-1] - past_lengths[:, -1:], np.arange(1, len(FUTURE_TIMES) + 1)
    made_up = np.minimum(abs(faster) * (1 - ALIGNMENT.speed_kept**counts), ALIGNMENT.catching_up * STEP_S**2 * counts)
    lengths = np.linalg.norm(future, axis=2) + faster - np.sign(faster) * made_up
    futures = _along(future, lengths.clip(0).cumsum(axis=1))

    pace = (own_lengths.mean() + past_lengths.mean(axis=1, keepdims=True)) / 2 + 0.01
    return AlignedExemplars(tuple(exemplars), past, futures, misalignments, np.linalg.norm(own - past, axis=2) / pace)
