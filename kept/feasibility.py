"""Whether a car could drive a plan."""

from dataclasses import dataclass

import numpy as np

from data_builders.drives.clip import STEP_S
from data_builders.geometry import FloatArray

_SHORTEST_STEP_M = 1.0  # below this, rounding to 0.1 m hides the direction


@dataclass(frozen=True)
class Limits:
    acceleration: float = 10.0
    """m/s^2 in any direction: about what tyres give on a dry road."""
    curvature: float = 0.35
    """1/m: a turning radius just under 3 m."""


def violation(trajectory: FloatArray, history: FloatArray, limits: Limits) -> str | None:
    """What makes `trajectory` (6, 3) impossible after `history` (7, 3), or None."""
    if not np.isfinite(trajectory).all():
        return "the answer is not finite"
    steps = np.diff(np.vstack([history[-2:, :2], trajectory[:, :2]]), axis=0)
    acceleration = np.linalg.norm(np.diff(steps, axis=0), axis=1).max() / STEP_S**2
    if acceleration > limits.acceleration:
        return f"acceleration of {acceleration:.1f} m/s^2 is above {limits.acceleration:g}"

    lengths = np.linalg.norm(steps, axis=1)
    heading = np.arctan2(steps[0, 1], steps[0, 0]) if lengths[0] >= _SHORTEST_STEP_M else 0.0
    travelled = lengths[0] / 2
    for step, length in zip(steps[1:], lengths[1:], strict=True):
        travelled += length / 2
        if length >= _SHORTEST_STEP_M:
            course = np.arctan2(step[1], step[0])
            turn = abs((course - heading + np.pi / 2) % np.pi - np.pi / 2)  # reversing is no turn
            if turn / travelled > limits.curvature:
                return f"curvature of {turn / travelled:.2f} 1/m is above {limits.curvature:g}"
            heading, travelled = course, 0.0
        travelled += length / 2

    mismatch = abs(trajectory[:, 2] - lengths[1:] / STEP_S).max()
    if mismatch > limits.acceleration * STEP_S or (trajectory[:, 2] < 0).any():
        return f"the speeds are up to {mismatch:.1f} m/s off the path's"
    return None
