"""The one interface that drives, whichever model is behind it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from data_builders.arguments import setting
from data_builders.control.follower import Observation, RouteFollower
from data_builders.control.governor import Governor
from data_builders.control.odometry import Motion, Odometry
from data_builders.control.route import Route
from data_builders.control.trail import Trail, require_later
from data_builders.drives.clip import MAX_SPEED_MPS
from data_builders.errors import InputError
from data_builders.files.frames import held_frame
from data_builders.geometry import FloatArray, wrap_angle
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.localizer import KNOWN_FROM, Fix
from data_builders.runtime.turns import OneCaller

Status = Literal["driving", "lost", "arrived"]

_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 0.1, 1.0
_LAST_S, _ARRIVED_S = 0.4, 0.03  # of driving at the top speed
_STILL = 0.02  # of the speed limit


@dataclass(frozen=True)
class Command:
    v: float
    """Speed in m/s."""
    w: float
    """Yaw rate in rad/s, positive to the left."""
    status: Status
    place: Fix | None = None
    """Where on the taught route the vehicle most likely is."""


@dataclass(frozen=True, eq=False)
class Situation:
    """What a driver has to go by at one step."""

    time: float
    interval: float
    """The seconds for which the command will probably stand."""
    pose: FloatArray
    sighting: Observation | None
    is_lost: bool


def _require_limit(max_speed: Any) -> float:
    if isinstance(max_speed, bool) or not isinstance(max_speed, Real) or not 0 < float(max_speed) < math.inf:
        raise InputError(f"{setting('max_speed')} is {max_speed!r}. Give a speed above 0, in m/s.")
    return float(max_speed)


class Driver(ABC):
    """Localizes on a taught route and keeps the vehicle safe. A subclass says what it wants to do there."""

    def __init__(self, route: Route | None, max_speed: float | None = None) -> None:
        if route is not None and route.top_speed <= 0:
            raise InputError(f"{route.drives[0]}: never moves forward, so there is no route to drive. Teach another.")
        taught = MAX_SPEED_MPS if route is None else route.top_speed
        self.route, self.max_speed = route, taught if max_speed is None else _require_limit(max_speed)
        self._descriptor = PlaceDescriptor() if route is None else route.places.descriptor
        if route is not None:
            _ = route.places.field_of_view, route.places.likeness_by_chance  # measured now, and not within a step
        self._alone = OneCaller("driver")
        self.reset()

    def reset(self) -> None:
        """Start again: at any place, on any clock, and with odometry in any frame."""
        self._odometry, self._trail = Odometry(), Trail()
        self._governor = Governor(self.route, self.max_speed)
        self._follower = None if self.route is None else RouteFollower(self.route)
        self._last: Situation | None = None
        self._to_go = math.inf

    @abstractmethod
    def _steer(self, now: Situation) -> tuple[float, float]:
        """The speed and the curvature that it wants. When lost, the curvature is followed while braking."""

    def planned_path(self) -> FloatArray | None:
        """The points (n, 2) that it means to pass, in the odometry's frame, if it plans."""
        return None

    def settings(self) -> dict[str, Any]:
        return {"max_speed": None if self.max_speed == MAX_SPEED_MPS else round(self.max_speed, 4)}

    def _motion(self, before: FloatArray, pose: FloatArray, seconds: float) -> Motion:
        metres, turn = float(np.hypot(*(pose - before)[:2])), float(wrap_angle(pose[2] - before[2]))
        if metres > MAX_SPEED_MPS * seconds:  # the odometry has jumped
            metres, turn = self._governor.speed * seconds, 0.0
        usual = self._governor.speed if self.route is None else min(self.route.top_speed, self.max_speed)
        return Motion(metres, turn, metres <= _STILL * usual * seconds)

    def _sighting(self, image: Any, has_moved: bool) -> Observation | None:
        """None for a picture with nothing in it."""
        views = self._descriptor.views([image])[0]
        if not views.any():
            return None
        last = None if self._last is None else self._last.sighting
        is_same = last is not None and np.array_equal(views, last.views)
        return Observation(image, views, is_same and last is not None and (has_moved or last.is_repeated))

    def _approach(self, follower: RouteFollower, travelled: float) -> None:
        """The last metres are counted by odometry, since a belief that passes the end leaves the map."""
        self._to_go = max(0.0, self._to_go - travelled)
        is_sure = follower.probability > KNOWN_FROM and not follower.is_lost
        if is_sure and self._to_go > _LAST_S * follower.route.top_speed:
            self._to_go = follower.remaining()

    def step(
        self, frame: Any, time: float, pose: Any = None, *, speed: float | None = None, yaw_rate: float | None = None
    ) -> Command:
        """The command from this moment on. Input that is refused changes nothing, so the next step can follow.

        Args:
            frame: a path, a PIL image or a uint8 RGB array.
            time: in seconds. Steps may come at any rate.
            pose: (x, y, yaw) by odometry, in any fixed frame. Or else give `speed` and `yaw_rate`.
        """
        with self._alone:
            return self._step(frame, time, pose, speed, yaw_rate)

    def _step(self, frame: Any, time: float, pose: Any, speed: float | None, yaw_rate: float | None) -> Command:
        last, route, follower = self._last, self.route, self._follower
        time = require_later(time, None if last is None else last.time)
        by_position = route is not None and route.by_position
        if by_position and pose is None:
            raise InputError("This route is known by position. Give pose as x, y and yaw in its world frame.")
        held, image = (None, None) if frame is None and by_position else held_frame(frame)
        seconds = 0.0 if last is None else time - last.time
        pose = self._odometry.read(seconds, pose, speed, yaw_rate)

        motion = Motion(0.0, 0.0, True) if last is None else self._motion(last.pose, pose, seconds)
        self._governor.observe(motion.metres, seconds)
        if not self._trail.leads_to(time, pose):
            self._trail = Trail()
        self._trail.add(time, pose, held)
        sighting = None if image is None else self._sighting(image, not motion.is_standing)
        if follower is not None:
            follower.update(sighting, time, motion, pose)
            self._approach(follower, motion.metres * follower.odometry_scale)
        is_lost = sighting is None if follower is None else follower.is_lost
        interval = _FIRST_INTERVAL_S if last is None else min(seconds, _LONGEST_INTERVAL_S)
        self._last = Situation(time, interval, pose, sighting, is_lost)
        return self._command(self._last)

    def _command(self, now: Situation) -> Command:
        governor, follower = self._governor, self._follower
        place = None if follower is None else follower.fix
        if self.route is not None and self._to_go <= _ARRIVED_S * self.route.top_speed:
            return Command(0.0, 0.0, "arrived", place)
        wanted, curvature = self._steer(now)
        if now.is_lost:
            speed = governor.brake(now.interval)
        else:
            speed = governor.allow(wanted, now.interval, 1.0 if follower is None else follower.probability, self._to_go)
        return Command(speed, governor.yaw_rate(curvature) + 0.0, "lost" if now.is_lost else "driving", place)
