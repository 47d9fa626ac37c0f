"""The speeds and turning rates that a vehicle has shown."""

from dataclasses import dataclass

import numpy as np

from data_builders.drives.clip import STEP_S
from data_builders.geometry import FloatArray, wrap_angle


@dataclass(frozen=True)
class Envelope:
    """The least and the most of each, in m/s and rad/s."""

    speed: tuple[float, float]
    yaw_rate: tuple[float, float]

    @property
    def top_speed(self) -> float:
        """The most in either direction."""
        return max(map(abs, self.speed))

    @classmethod
    def of_commands(cls, commands: FloatArray) -> "Envelope":
        """From rows of (v, w)."""
        (slowest, right), (fastest, left) = commands.min(axis=0).tolist(), commands.max(axis=0).tolist()
        return cls((slowest, fastest), (right, left))

    @classmethod
    def of_paths(cls, paths: FloatArray) -> "Envelope":
        """From positions (paths, points, 2) that are 0.5 s apart. A crawling vehicle's heading is noise."""
        steps = np.diff(paths, axis=1)
        speeds = np.linalg.norm(steps, axis=2) / STEP_S
        turns = wrap_angle(np.diff(np.arctan2(steps[..., 1], steps[..., 0]), axis=1)) / STEP_S
        turns = turns[np.minimum(speeds[:, 1:], speeds[:, :-1]) > 0.1 * speeds.max()]
        return cls(
            (float(speeds.min()), float(speeds.max())), (float(turns.min(initial=0)), float(turns.max(initial=0)))
        )

    def to_json(self) -> dict[str, dict[str, float]]:
        return {name: {"least": round(low, 4), "most": round(high, 4)} for name, (low, high) in vars(self).items()}
