"""A vehicle's own account of its motion, as poses or as speed and yaw rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from data_builders.drives.clip import MAX_SPEED_MPS
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction, signed_lengths, wrap_angle


@dataclass(frozen=True)
class Motion:
    """Between two steps."""

    metres: float
    """They are negative in reverse."""
    turn: float

    @classmethod
    def between(cls, before: FloatArray, pose: FloatArray) -> "Motion":
        turn = float(wrap_angle(pose[2] - before[2]))
        return cls(float(signed_lengths((pose - before)[:2], before[2] + turn / 2)), turn)


def driven(pose: FloatArray, metres: float, turn: float) -> FloatArray:
    """The pose after an arc of that length, which turns left by that many radians."""
    return pose + np.append(metres * direction(pose[2] + turn / 2), turn)


def _numbers(value: Any, shape: tuple[int, ...], name: str, meaning: str) -> FloatArray:
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape != shape or not np.isfinite(numbers).all():
        raise InputError(f"{name} is {value!r}. Give {meaning}.")
    return numbers


class Odometry:
    """Gives a pose for each reading. Rates are integrated from the origin."""

    def __init__(self) -> None:
        self._pose: FloatArray = np.zeros(3)
        self._rates: FloatArray = np.zeros(2)
        self._has_poses: bool | None = None

    def read(self, seconds: float, pose: Any, speed: Any, yaw_rate: Any) -> FloatArray:
        """`seconds` have passed since the last reading. One that is refused changes nothing."""
        has_pose = pose is not None
        if not has_pose and (speed is None or yaw_rate is None):
            raise InputError("A driver needs odometry. Give pose=(x, y, yaw), or both speed and yaw_rate.")
        if self._has_poses not in (None, has_pose):
            raise InputError("A driver takes a pose at every step, or at none. Call reset() before changing.")
        if has_pose:
            self._pose = _numbers(pose, (3,), "pose", "x and y in metres, and yaw in radians")
        else:
            rates = np.array([_numbers(speed, (), "speed", "m/s"), _numbers(yaw_rate, (), "yaw_rate", "rad/s")])
            if abs(rates[0]) > MAX_SPEED_MPS:
                raise InputError(f"speed is {speed}, which is over {MAX_SPEED_MPS:.0f}. Give m/s.")
            self._pose, self._rates = driven(self._pose, *(seconds * (rates + self._rates) / 2)), rates
        self._has_poses = has_pose
        return self._pose
