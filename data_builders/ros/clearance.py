"""The free distance ahead of the robot and behind it, from laser scans and range sensors."""

import math
from typing import Any

import numpy as np

from .frames import Mounts, frames_of, seconds_of
from .parameters import Parameters
from .vehicle import StopError

FAR_M = 1000.0
"""It stands for a way that is free, since JSON has no infinity."""
_RAYS_OF_A_CONE = 9


def _echoes(message: Any) -> np.ndarray:
    """Return the points (n, 4) that a LaserScan or a Range has found, in its own frame. See ROS's REP 117."""
    if hasattr(message, "ranges"):
        ranges, least, most = np.array(message.ranges, float), message.range_min, message.range_max
        angles = message.angle_min + message.angle_increment * np.arange(len(ranges))
    else:
        ranges, least, most = np.full(_RAYS_OF_A_CONE, message.range), message.min_range, message.max_range
        angles = np.linspace(-0.5, 0.5, _RAYS_OF_A_CONE) * message.field_of_view
    if np.isnan(ranges).all():
        raise StopError(f"The range sensor in {message.header.frame_id} gives no valid reading.")
    # A sensor with one fixed distance gives only the two infinities.
    is_too_near = ranges == -math.inf
    is_echo = is_too_near | ((ranges >= least) & (ranges < most))
    ranges, angles = np.where(is_too_near, least, ranges)[is_echo], angles[is_echo]
    return np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), 0 * ranges, np.ones(len(ranges))])


class RangeSensors:
    """Holds the latest message on each of the `clearance_topics`."""

    def __init__(self, mounts: Mounts, parameters: Parameters) -> None:
        self._mounts, self._parameters = mounts, parameters
        self._latest: dict[str, Any] = dict.fromkeys(parameters.clearance_topics.split())

    @property
    def topics(self) -> list[str]:
        return list(self._latest)

    def add(self, topic: str, message: Any) -> None:
        self._latest[topic] = message

    def _around_the_base(self, topic: str, time: float) -> np.ndarray:
        message, timeout = self._latest[topic], self._parameters.timeout
        if message is None or abs(time - seconds_of(message.header.stamp)) > timeout:
            raise StopError(f"No reading on {topic} is stamped within {timeout} s of the frame.")
        base = self._mounts.base_of(frames_of(message)[0])
        if base is None:
            raise StopError(f"/tf_static does not say where {message.header.frame_id!r} of {topic} is on the base.")
        return (_echoes(message) @ np.linalg.inv(base.pose).T)[:, :2]

    def clearance_at(self, time: float) -> list[float] | None:
        """Return the free metres from the front edge and from the rear edge, across the robot's width.

        An echo from within its outline is the robot itself.
        """
        if not self._latest:
            return None
        points = np.concatenate([self._around_the_base(topic, time) for topic in self._latest])
        along = points[abs(points[:, 1]) <= self._parameters.width / 2, 0]
        gaps = [sign * along - self._parameters.length / 2 for sign in (1, -1)]
        return [float(np.min(gap[gap >= 0], initial=FAR_M)) for gap in gaps]
