"""Teach and repeat with no model: the teacher's speed and curvature, and a turn against the view's shift."""

from typing import Any

from data_builders.control.driver import Driver, Situation
from data_builders.control.follower import RouteFollower

_GAIN = 2.5  # rad/s for each radian of heading error
_AHEAD_S = 0.15


def steer_back(follower: RouteFollower, speed: float, interval: float) -> float:
    """The curvature that takes out the heading error, at the teacher's `speed`. A slow loop gets a lower gain."""
    return -min(_GAIN, 0.6 / interval) * follower.heading_error / max(speed, 3 * follower.route.crawl)


class RepeatDriver(Driver):
    """The baseline `repeat`. It sees neither signals nor traffic."""

    def _steer(self, now: Situation) -> tuple[float, float]:
        follower = self._follower
        assert follower is not None
        speed, curvature = follower.route.motion_ahead(follower.position, max(_AHEAD_S, now.interval))
        return max(speed, follower.route.crawl), curvature + steer_back(follower, speed, now.interval)

    def settings(self) -> dict[str, Any]:
        return {"driver": "repeat"} | super().settings()
