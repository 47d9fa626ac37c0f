"""Distances along a map's chains of keyframes."""

from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray

SAME_VIEW = 0.3
"""Two frames with this similarity, some three times what chance gives, show the same things."""
CHAIN_GAP = 1e7
"""Between chains, so that no step leads from one to the next."""


def require_metres(travelled: Any, name: str = "travelled") -> float | None:
    """Check a distance between two frames, and return it in metres. None stands for unknown."""
    if travelled is None:
        return None
    try:
        metres = float(travelled)
    except (TypeError, ValueError):
        metres = np.nan
    if not 0 <= metres < CHAIN_GAP / 100:
        raise InputError(f"{name} is {travelled!r}. Give the metres since the frame before, 0 or more, or None.")
    return metres


class Axis:
    """Where each keyframe lies along its chain, in metres or in frames. A position is a fractional keyframe number."""

    def __init__(self, steps: FloatArray, follows: np.ndarray, similarities: FloatArray) -> None:
        """`similarities` are those of keyframes that are 0, 1, 2 ... apart."""
        moving = steps[follows & (steps > 0)]
        self.spacing = float(np.percentile(moving, 60)) if len(moving) else 1.0
        self.view_length = self.spacing * float(np.interp(-SAME_VIEW, -similarities, np.arange(len(similarities))))
        """How far this camera moves until it sees other things."""
        self.tolerance = 2.01 * max(self.spacing, self.view_length)
        """How far apart is still the same place."""
        self.values = np.cumsum(self._increments(steps, follows))

    def _increments(self, steps: FloatArray, follows: np.ndarray) -> FloatArray:
        return np.where(follows, np.maximum(steps, 1e-3 * self.spacing), CHAIN_GAP)

    def extend(self, step: float, follows: bool, keep: int) -> None:
        """Add a keyframe, and keep the last `keep`."""
        value = self.values[-1] + self._increments(np.array(step), np.array(follows))
        self.values = np.append(self.values, value)[-keep:]

    def at(self, positions: FloatArray) -> FloatArray:
        before = positions.astype(int)
        after = np.minimum(before + 1, len(self.values) - 1)
        return self.values[before] + (positions - before) * (self.values[after] - self.values[before])

    def positions(self, values: FloatArray) -> tuple[FloatArray, np.ndarray]:
        """The inverse of `at`, and whether each is on a chain. One that is just beyond an end is put at that end."""
        after = np.searchsorted(self.values, values).clip(0, len(self.values) - 1)
        before = np.maximum(after - 1, 0)
        ahead, behind = self.values[after] - values, values - self.values[before]
        between = before + (behind / (ahead + behind + 1e-12)).clip(0, 1)
        is_inside = (ahead + behind < CHAIN_GAP / 2) & (ahead >= 0) & (behind >= 0)
        nearest = np.where(abs(ahead) < abs(behind), after, before)
        is_near = np.minimum(abs(ahead), abs(behind)) < self.spacing / 2
        return np.where(is_inside, between, nearest), is_inside | is_near
