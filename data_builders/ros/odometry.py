"""The pose of the robot's base at the moment of a frame."""

import math
from collections import deque
from typing import Any

import numpy as np

from .frames import Mounts, as_matrices, frames_of, ground_of, numbers_of_pose, on_the_ground, seconds_of
from .vehicle import StopError

_READINGS = 400  # two seconds of a fast tracking camera


class OdometryBuffer:
    """Holds the latest Odometry messages. One thread may add them while another asks."""

    def __init__(self, mounts: Mounts, timeout: float) -> None:
        self._mounts, self._timeout = mounts, timeout
        self._readings: deque[tuple[float, Any]] = deque(maxlen=_READINGS)
        self._grounds: dict[Any, np.ndarray] = {}

    def add(self, message: Any) -> None:
        time = seconds_of(message.header.stamp)
        if self._readings and time < self._readings[-1][0] - self._timeout:  # the clock was set back
            self._readings.clear()
        if not self._readings or time > self._readings[-1][0]:
            self._readings.append((time, message))

    def forget_the_ground(self) -> None:
        self._grounds.clear()

    def _around(self, time: float) -> list[tuple[float, Any]]:
        """Return the readings on both sides of `time`. Beyond the last, return two that span as long as the rest."""
        readings = list(self._readings.copy())
        if not any(abs(stamp - time) <= self._timeout for stamp, _ in readings):
            raise StopError(f"No odometry is stamped within {self._timeout} s of the frame.")
        after = next((reading for reading in readings if reading[0] >= time), readings[-1])
        latest_before = min(time, 2 * after[0] - time)
        return [next((reading for reading in reversed(readings) if reading[0] <= latest_before), readings[0]), after]

    def pose_at(self, time: float) -> tuple[list[float], str, np.ndarray]:
        """Return x, y and yaw, the name of the odometry's frame, and the ground's two axes (3, 2) in that."""
        (start, first), (end, last) = self._around(time)
        world, sensor = frames_of(last)
        base = self._mounts.base_in(world, sensor)
        poses = as_matrices(np.array([numbers_of_pose(first), numbers_of_pose(last)]))
        poses = poses if base is None else poses @ base.pose
        if not np.isfinite(poses).all():
            raise StopError("The odometry's position or orientation is not valid.")
        ground = self._grounds.setdefault((world, sensor, base and base.name), ground_of(world, poses))
        before, after = on_the_ground(poses, ground)
        change = after - before
        change[2] = math.remainder(change[2], math.tau)
        pose = after + change * ((time - end) / (end - start) if end > start else 0.0)
        return pose.tolist(), last.header.frame_id, ground
