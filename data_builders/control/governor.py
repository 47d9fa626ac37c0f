"""The last word on speed: the limit, setting off, slowing when unsure, and stopping within the room that is left."""

import math
from dataclasses import dataclass

from data_builders.control.route import Route
from data_builders.places.localizer import KNOWN_FROM


@dataclass(frozen=True)
class GovernorSettings:
    """Rates are given as the seconds between rest and the top speed, so that they suit a model car and a lorry."""

    stopping_s: float = 1.0
    slowing_s: float = 1.5
    setting_off_s: float = 2.0
    arriving_s: float = 2.5
    unsure_pace: float = 0.5
    """The share of the top speed that is allowed while the place is not known."""
    correction: float = 0.6
    """The rad/s beyond what the teacher did, to come back to the route."""
    calibration_s: float = 4.0
    most_scale_error: float = 0.15
    """Over how long, and how far, the odometry's speed is calibrated against the commands."""


GOVERNOR = GovernorSettings()


class Governor:
    """Its speeds have no sign. With no route it holds a driver to `max_speed` and to its room, and does no more."""

    def __init__(self, route: Route | None, max_speed: float) -> None:
        self.route, self.max_speed = route, max_speed
        self.speed = 0.0
        """As last commanded."""
        self.top_speed = 0.0 if route is None else route.top_speed
        """The teacher's, or with no route the most that the driver has wanted."""
        self._measured_speed = 0.0
        self._commanded_m = self._measured_m = 1e-9

    def observe(self, metres: float, seconds: float) -> None:
        """Take note of what odometry made of the last command."""
        kept = math.exp(-seconds / GOVERNOR.calibration_s)
        self._commanded_m = kept * self._commanded_m + self.speed * seconds
        self._measured_m = kept * self._measured_m + metres
        self._measured_speed = metres / seconds if seconds else 0.0

    def command_for(self, measured: float) -> float:
        """The speed to ask for so that odometry reads `measured`. Or its scale error would grow with every plan."""
        ratio = (self._commanded_m + 1e-9) / (self._measured_m + 1e-9)
        return measured * min(max(ratio, 1 - GOVERNOR.most_scale_error), 1 + GOVERNOR.most_scale_error)

    def _within(self, room: float, seconds: float) -> float:
        """Return the speed from which the vehicle can stop gently within that many metres."""
        if room == math.inf:
            return room
        return min(math.sqrt(2 * self.top_speed / GOVERNOR.arriving_s * max(room, 0.0)), max(room, 0.0) / seconds)

    def brake(self, seconds: float, room: float = math.inf) -> float:
        slower = max(0.0, self.speed - self.top_speed / GOVERNOR.stopping_s * seconds)
        self.speed = min(slower, self._within(room, seconds))
        return self.speed

    def allow(self, wanted: float, seconds: float, probability: float, room: float) -> float:
        """Return the speed for the next `seconds`, for a vehicle that must stand within `room` metres."""
        speed = min(wanted, self.max_speed)
        if self.route is None:
            self.top_speed = max(self.top_speed, speed)
        else:
            top = self.top_speed
            if probability < KNOWN_FROM:
                speed = min(speed, max(GOVERNOR.unsure_pace * top, self.speed - top / GOVERNOR.slowing_s * seconds))
            speed = min(speed, max(self.speed, self._measured_speed) + top / GOVERNOR.setting_off_s * seconds)
        self.speed = min(speed, self._within(room, seconds))
        return self.speed

    def yaw_rate(self, curvature: float) -> float:
        """On the same path at the speed that was allowed. So a vehicle that stands is given no turn."""
        most = math.inf if self.route is None else self.route.top_yaw_rate + GOVERNOR.correction
        return min(max(self.speed * curvature, -most), most)
