"""Whether a vehicle could drive a plan."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from data_builders.drives.clip import STEP_S
from data_builders.geometry import FloatArray

_SHORTEST_STEP_M = 1.0  # below this, rounding to 0.1 m hides the direction
_SHORTEST_RECORDED_STEP_M = 0.15
_MARGIN = 1.5


@dataclass(frozen=True)
class Limits:
    acceleration: float = 10.0
    """m/s^2 in any direction: about what tyres give on a dry road."""
    curvature: float = 0.35
    """1/m: a turning radius just under 3 m."""

    def widened(self, paths: Iterable[FloatArray]) -> "Limits":
        """For a vehicle that has driven these `paths` (n, 2): it may do half as much again as it did there."""
        acceleration, curvature = self.acceleration, self.curvature
        for path in paths:
            steps = np.diff(path, axis=0)
            acceleration = max(acceleration, _MARGIN * _acceleration(steps))
            curvature = max(curvature, _MARGIN * _curvature(steps, _SHORTEST_RECORDED_STEP_M, None))
        return Limits(acceleration, curvature)


def _acceleration(steps: FloatArray) -> float:
    return float(np.linalg.norm(np.diff(steps, axis=0), axis=1).max()) / STEP_S**2


def _curvature(steps: FloatArray, shortest: float, heading: float | None) -> float:
    """The most between `steps` that are no shorter than `shortest`. `heading` stands in for a first step that is."""
    most, travelled = 0.0, 0.0
    for index, (step, length) in enumerate(zip(steps, np.linalg.norm(steps, axis=1), strict=True)):
        travelled += length / 2 if index else 0.0
        if length >= shortest:
            course = np.arctan2(step[1], step[0])
            if index and heading is not None:
                turn = abs((course - heading + np.pi / 2) % np.pi - np.pi / 2)  # reversing is no turn
                most = max(most, turn / travelled)
            heading, travelled = course, 0.0
        travelled += length / 2
    return most


def violation(trajectory: FloatArray, history: FloatArray, limits: Limits) -> str | None:
    """What makes `trajectory` (6, 3) impossible after `history` (7, 3), or None."""
    if not np.isfinite(trajectory).all():
        return "the answer is not finite"
    steps = np.diff(np.vstack([history[-2:, :2], trajectory[:, :2]]), axis=0)
    if (acceleration := _acceleration(steps)) > limits.acceleration:
        return f"acceleration of {acceleration:.1f} m/s^2 is above {limits.acceleration:.3g}"
    if (curvature := _curvature(steps, _SHORTEST_STEP_M, 0.0)) > limits.curvature:
        return f"curvature of {curvature:.2f} 1/m is above {limits.curvature:.3g}"
    lengths = np.linalg.norm(steps, axis=1)
    mismatch = abs(trajectory[:, 2] - lengths[1:] / STEP_S).max()
    if mismatch > limits.acceleration * STEP_S or (trajectory[:, 2] < 0).any():
        return f"the speeds are up to {mismatch:.1f} m/s off the path's"
    return None
