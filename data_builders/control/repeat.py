"""Teach and repeat with no model: the teacher's speed and curvature, and a turn against the view's shift."""

import math

from data_builders.control.follower import RouteFollower

_GAIN = 2.5  # rad/s for each radian of heading error
_AHEAD_S = 0.15
_SLOWEST_TURN = 0.1  # rad/s


def _gain(interval: float) -> float:
    """A slow loop gets a lower gain."""
    return min(_GAIN, 0.6 / interval)


def steer_back(follower: RouteFollower, speed: float, interval: float) -> float:
    """Return the turn for each metre that takes out the heading error, at the teacher's `speed`."""
    return -_gain(interval) * follower.heading_error / max(speed, 3 * follower.route.crawl)


def taught_motion(follower: RouteFollower, interval: float) -> tuple[float, float]:
    """Return the teacher's speed here, which is a crawl at least, and its turn for each metre."""
    speed, curvature = follower.route.motion_ahead(follower.position, max(_AHEAD_S, interval), follower.leg)
    return max(speed, follower.route.crawl), curvature


def repeat_arc(follower: RouteFollower, interval: float) -> tuple[float, float]:
    """Return the rule's speed and turn for each metre, forward or in reverse. It sees no signals."""
    speed, curvature = taught_motion(follower, interval)
    return speed, curvature + steer_back(follower, speed, interval)


def repeat_turn(follower: RouteFollower, radians: float, interval: float) -> float:
    """Return the yaw rate that turns that far on the spot: the teacher's, and less near the end."""
    rate = min(max(_gain(interval) * abs(radians), _SLOWEST_TURN), follower.route.spot_yaw_rate)
    return math.copysign(min(rate, abs(radians) / interval), radians)
