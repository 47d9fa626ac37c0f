"""The last word on speed: the limit, setting off, slowing when unsure, and stopping at the route's end."""

import math

from data_builders.control.route import Route
from data_builders.places.localizer import KNOWN_FROM

# Rates are given as the time between rest and the top speed, so that they suit a model car and a lorry.
_STOPPING_S, _SETTING_OFF_S, _ARRIVING_S = 1.5, 2.0, 2.5
_UNSURE_PACE = 0.5
_CORRECTION = 0.6  # rad/s beyond what the teacher did, to come back to the route
_CALIBRATION_S, _MOST_SCALE_ERROR = 4.0, 0.15


class Governor:
    """With no route it holds a driver to `max_speed`, and does no more."""

    def __init__(self, route: Route | None, max_speed: float) -> None:
        self.route, self.max_speed = route, max_speed
        self.speed = 0.0
        """As last commanded."""
        self._fastest = self._measured_speed = 0.0
        self._commanded_m = self._measured_m = 1e-9

    def observe(self, metres: float, seconds: float) -> None:
        """Take note of what odometry made of the last command."""
        kept = math.exp(-seconds / _CALIBRATION_S)
        self._commanded_m, self._measured_m = (
            kept * self._commanded_m + self.speed * seconds,
            kept * self._measured_m + metres,
        )
        self._measured_speed = metres / seconds if seconds else 0.0

    def command_for(self, measured: float) -> float:
        """The speed to ask for so that odometry reads `measured`. Or its scale error would grow with every plan."""
        ratio = (self._commanded_m + 1e-9) / (self._measured_m + 1e-9)
        return measured * min(max(ratio, 1 - _MOST_SCALE_ERROR), 1 + _MOST_SCALE_ERROR)

    def brake(self, seconds: float) -> float:
        top = self._fastest if self.route is None else self.route.top_speed
        self.speed = max(0.0, self.speed - top / _STOPPING_S * seconds)
        return self.speed

    def allow(self, wanted: float, seconds: float, probability: float, remaining: float) -> float:
        """The speed for the next `seconds`, with `remaining` metres to go."""
        speed = min(wanted, self.max_speed)
        if self.route is not None:
            top = self.route.top_speed
            if probability < KNOWN_FROM:
                speed = min(speed, max(_UNSURE_PACE * top, self.speed - top / _STOPPING_S * seconds))
            arriving = min(math.sqrt(2 * top / _ARRIVING_S * remaining), remaining / seconds)
            speed = min(speed, arriving, max(self.speed, self._measured_speed) + top / _SETTING_OFF_S * seconds)
        self.speed, self._fastest = speed, max(self._fastest, speed)
        return speed

    def yaw_rate(self, curvature: float) -> float:
        """On the same path at the speed that was allowed."""
        most = math.inf if self.route is None else max(map(abs, self.route.envelope.yaw_rate)) + _CORRECTION
        return min(max(self.speed * curvature, -most), most)
