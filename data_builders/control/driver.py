"""The one interface that drives, whichever model is behind it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
from PIL import Image

from data_builders.arguments import setting
from data_builders.control.follower import RouteFollower
from data_builders.control.footprint import Footprint, require_clearance, require_footprint, room_before_obstacle
from data_builders.control.governor import Governor
from data_builders.control.graph import Itinerary, RouteGraph
from data_builders.control.journey import Goal, Journey, goal_on
from data_builders.control.lookout import Lookout, arc, taught_path
from data_builders.control.observation import Observation
from data_builders.control.odometry import Motion, Odometry
from data_builders.control.repeat import repeat_arc, repeat_turn
from data_builders.control.route import Route
from data_builders.control.search import LookAround
from data_builders.control.trail import Trail, require_later
from data_builders.control.watch import SensorWatch
from data_builders.drives.clip import MAX_SPEED_MPS
from data_builders.drives.obstacles import Obstacle
from data_builders.errors import InputError
from data_builders.files.frames import held_frame
from data_builders.geometry import FloatArray
from data_builders.perception.sight import Sight, load_detector
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.localizer import Fix
from data_builders.runtime.turns import OneCaller

Status = Literal["driving", "lost", "arrived", "blocked"]

_FIRST_INTERVAL_S, _LONGEST_INTERVAL_S = 0.1, 1.0
_BLOCKED_S = 0.02  # of driving at the top speed: with less room, the vehicle waits
_WAITS_WITHIN_S = 0.5  # the same for a model that has chosen to stand a little further back
_UNKNOWN_PLACE = "the camera does not show a taught place"
_NO_LOOK = "no frame has been checked for obstacles for several seconds"
_TOLD_TO_STOP = "it was told to stop"
_LOOKING = "it is looking around for a taught place"


@dataclass(frozen=True)
class Command:
    """A command tells the vehicle how to move until the next step, and why."""

    v: float
    """Speed in m/s. It is negative in reverse."""
    w: float
    """Yaw rate in rad/s, positive to the left. With `v` at 0 it is a turn on the spot."""
    status: Status
    place: Fix | None = None
    """Where on the taught route the vehicle most likely is."""
    reason: str | None = None
    """Why the vehicle is stopped, if it is lost or blocked."""


@dataclass(frozen=True, eq=False)
class Situation:
    """What a driver has to go by at one step."""

    time: float
    interval: float
    """The seconds for which the command will probably stand."""
    pose: FloatArray
    sighting: Observation | None
    is_lost: bool


@dataclass(frozen=True)
class Setpoint:
    """What a driver wants to do next, before any limit."""

    speed: float
    curvature: float
    """The radians to the left for each metre, forward or in reverse."""
    waits_for: str | None = None
    """What it is braking for."""
    failure: str | None = None
    """Why its model can make no plan. The vehicle then brakes."""


def _require_limit(max_speed: Any) -> float:
    if isinstance(max_speed, bool) or not isinstance(max_speed, Real) or not 0 < float(max_speed) < math.inf:
        raise InputError(f"{setting('max_speed')} is {max_speed!r}. Give a speed above 0, in m/s.")
    return float(max_speed)


def require_baseline(baseline: str | None, has_route: bool) -> None:
    if baseline not in (None, "repeat"):
        raise InputError(f"{setting('baseline')} is {baseline!r}. The one that drives is repeat.")
    if baseline and not has_route:
        raise InputError(f"repeat needs a taught route. Give {setting('knowledge_base')} or {setting('teach')}.")


class Driver(ABC):
    """A driver localizes on a taught route and limits the vehicle's speed. A subclass says how to drive forward.

    Reversing, turning on the spot and the last stretch of each leg are left to the rule, since no model has learnt
    them. With `repeats_stops`, the vehicle also stops where the teacher did. `changes`, `detector` and `wait` are as
    the subclasses describe them. Each frame is turned clockwise by `rotate` degrees.
    """

    def __init__(
        self,
        route: Route | None,
        max_speed: float | None = None,
        footprint: Any = None,
        baseline: str | None = None,
        repeats_stops: bool = True,
        *,
        changes: bool = True,
        detector: str | None = None,
        device: Any = None,
        wait: float | None = 0.0,
        rotate: int = 0,
    ) -> None:
        require_baseline(baseline, route is not None)
        if route is not None and route.top_speed <= 0:
            raise InputError(f"{route.drives[0]}: never moves, so there is no route to drive. Teach another.")
        taught = MAX_SPEED_MPS if route is None else route.top_speed
        self.route, self.max_speed = route, taught if max_speed is None else _require_limit(max_speed)
        self.footprint: Footprint | None = require_footprint(footprint)
        self._baseline, self._repeats_stops = baseline, repeats_stops
        self._rotate = rotate
        self._descriptor = PlaceDescriptor() if route is None else route.places.descriptor
        self._graph = None if route is None else RouteGraph(route)
        if route is not None:  # measured now, and not within a step
            _ = route.places.field_of_view, route.places.likeness_by_chance, route.legs, route.legs_between_stops
        self._watches_changes, self._detector = changes and route is not None, detector
        sight, width = Sight(None if route is None else route.places), self.footprint and self.footprint.width
        if self._watches_changes or detector:
            sight.prepare(changes)
        self._lookout = Lookout(sight, load_detector(detector, device), width, wait)
        self.goal: Goal | None = None
        self._itinerary: Itinerary | None = None
        self._alone = OneCaller("driver")
        self.reset()

    def reset(self) -> None:
        """Start again: at any place, on any clock, and with odometry in any frame. The goal stays."""
        self._odometry, self._trail = Odometry(), Trail()
        self._governor = Governor(self.route, self.max_speed)
        self._watch, self._look_around = SensorWatch(self.route), LookAround(self.route)
        self._follower = None if self._graph is None else RouteFollower(self._graph, self._repeats_stops)
        self._journey = None if self._follower is None else Journey(self._follower)
        if self._journey is not None and self.goal is not None and self._itinerary is not None:
            self._journey.aim_for(self.goal, self._itinerary)
        self._last: Situation | None = None
        self._commanded = 0.0, 0.0
        self._lookout.reset()
        self._forget_plan()

    def go_to(self, goal: Any) -> None:
        """Drive to `goal` by the shortest taught way. It may be given before a run, during one, or after arriving.

        Args:
            goal: a taught drive's name, for its end, or a place as {"drive": ..., "time": ...}.

        Raises:
            InputError: if there is no such goal, or no taught way leads to it from here. The old goal then stays.
        """
        if self._graph is None or self._journey is None:
            raise InputError(f"A goal needs a taught route. Give {setting('knowledge_base')}.")
        with self._alone:
            found = goal_on(self._graph.route, goal)
            itinerary = self._graph.itinerary(found.keyframe, whole_laps=found.is_end)
            self._journey.aim_for(found, itinerary)
            self.goal, self._itinerary = found, itinerary

    @abstractmethod
    def _steer(self, now: Situation) -> Setpoint:
        """Return how to drive forward. When the vehicle is lost, the curvature is followed while braking."""

    def _forget_plan(self) -> None:  # noqa: B027
        """Drop what was planned, since the vehicle or its odometry has done something else meanwhile."""

    def planned_path(self) -> FloatArray | None:
        """Return the points (n, 2) that the driver means to pass, in the odometry's frame, if it plans."""
        return None

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        """List what the driver last saw that is new or is a road user, the strongest first."""
        return self._lookout.obstacles

    def settings(self) -> dict[str, Any]:
        """Return the settings that the driver really runs with."""
        return {
            "changes": self._watches_changes,
            "detector": self._detector,
            "max_speed": None if self.max_speed == MAX_SPEED_MPS else round(self.max_speed, 4),
            "footprint": None if self.footprint is None else list(self.footprint),
            "goal": None if self.goal is None else self.goal.name,
        }

    def step(
        self,
        frame: Any,
        time: float,
        pose: Any = None,
        *,
        speed: float | None = None,
        yaw_rate: float | None = None,
        clearance: float | tuple[float, float] | None = None,
    ) -> Command:
        """Return the command from this moment on. Input that is refused changes nothing, so the next step can follow.

        Args:
            frame: a path, a PIL image or a uint8 RGB array.
            time: in seconds. Steps may come at any rate.
            pose: (x, y, yaw) by odometry, in any fixed frame. Or else give `speed` and `yaw_rate`.
            clearance: the free metres in the direction of travel, from any range sensor. A pair gives them ahead
                and behind.
        """
        with self._alone:
            return self._step(frame, time, pose, speed, yaw_rate, clearance)

    def _step(
        self,
        frame: Any,
        time: float,
        pose: Any,
        speed: float | None,
        yaw_rate: float | None,
        clearance: Any,
        is_told_to_stop: bool = False,
    ) -> Command:
        last, by_position = self._last, self.route is not None and self.route.by_position
        time = require_later(time, None if last is None else last.time)
        ahead, behind = require_clearance(clearance)
        if by_position and pose is None:
            raise InputError("This route is known by position. Give pose as x, y and yaw in its world frame.")
        held, image = (None, None) if frame is None and by_position else held_frame(frame, self._rotate)
        seconds = 0.0 if last is None else time - last.time
        pose = self._odometry.read(seconds, pose, speed, yaw_rate)

        measured = Motion(0.0, 0.0) if last is None else Motion.between(last.pose, pose)
        sighting = None if image is None else self._sighting(image, self._watch.is_moving(measured, seconds))
        motion = self._localize(sighting, time, seconds, measured, pose if by_position else None)
        if motion is not measured:
            self._trail = Trail()
            self._forget_plan()
        self._trail.add(time, pose, held)

        interval = _FIRST_INTERVAL_S if last is None else min(seconds, _LONGEST_INTERVAL_S)
        is_lost = self._watch.fault is not None or (self._follower is not None and self._follower.is_lost)
        self._last = Situation(time, interval, pose, sighting, is_lost)
        self._look_out(self._last, motion)
        command = self._command(self._last, motion, behind if self._is_reversing() else ahead, is_told_to_stop)
        self._commanded = command.v, command.w
        return command

    def _is_reversing(self) -> bool:
        """Return whether the vehicle moves backwards or, if it stands, is to."""
        return (self._commanded[0] or (1 if self._follower is None else self._follower.leg.gear)) < 0

    def _sighting(self, image: Image.Image, has_moved: bool) -> Observation | None:
        """None for a picture with nothing in it."""
        seen, last = Observation.of(image, self._descriptor), None if self._last is None else self._last.sighting
        if not seen.views.any():
            return None
        if last is None:
            return seen
        is_repeated = np.array_equal(seen.views, last.views) and (has_moved or last.is_repeated)
        continuity = 1.0 if self.route is None else self.route.places.match_between(seen.spectrum, last.spectrum)
        return replace(seen, is_repeated=is_repeated, continuity=continuity)

    def _localize(
        self, sighting: Observation | None, time: float, seconds: float, measured: Motion, pose: FloatArray | None
    ) -> Motion:
        """Check the sensors and follow the route. Return `measured`, or what stands in for it after a jump."""
        watch, follower, journey = self._watch, self._follower, self._journey
        position = None if follower is None or follower.is_lost else follower.position
        motion = watch.update(time, seconds, self._commanded, measured, sighting, position)
        self._governor.observe(abs(motion.metres), seconds)
        if follower is not None and journey is not None:
            progress = follower.progress_of(motion)
            follower.update(None if watch.is_camera_at_fault else sighting, time, seconds, motion, pose)
            if watch.fault is not None:
                follower.lose(is_contradicted=False)
            journey.update(time, progress)
        return motion

    def _look_out(self, now: Situation, motion: Motion) -> None:
        """Have the frame checked for obstacles, if it is time to. What was seen before the vehicle got lost stands."""
        follower, journey, lookout = self._follower, self._journey, self._lookout
        if follower is not None and follower.leg.gear <= 0 and not now.is_lost:  # the camera looks the other way
            lookout.reset()
        is_due = lookout.advance(now.time, motion.metres) and (self._watches_changes or self._detector is not None)
        if not is_due or now.is_lost or now.sighting is None:
            return
        if follower is None or journey is None:
            speed, yaw_rate = self._commanded
            top_speed = self._governor.top_speed
            lookout.look(now.sighting.image, None, arc(top_speed, yaw_rate * top_speed / speed if speed else 0.0))
        elif follower.leg.gear > 0:
            position = follower.position if self._watches_changes else None
            lookout.look(now.sighting.image, position, taught_path(follower, journey.to_go))

    def _room(self, clearance: float, to_go: float, top_speed: float) -> tuple[float, str]:
        """Return how far the range sensor and the camera let the vehicle drive, and what it would wait for there."""
        free, seen = room_before_obstacle(clearance, to_go, self.footprint, top_speed), self._lookout.ahead
        if seen is not None and seen.room < free:
            what = "something new" if seen.name is None else f"a {seen.name}"
            return seen.room, f"{what} is {seen.distance:.1f} m ahead in its path"
        return free, f"something is {clearance:.2f} m away in its path"

    def _setpoint(self, now: Situation) -> Setpoint:
        follower, journey = self._follower, self._journey
        if follower is None or journey is None:
            return self._steer(now)
        if self._baseline is None and follower.leg.gear > 0 and not journey.is_finishing:
            return self._steer(now)
        self._forget_plan()
        return Setpoint(*repeat_arc(follower, now.interval))

    def _command(self, now: Situation, motion: Motion, clearance: float, is_told_to_stop: bool) -> Command:
        governor, follower, journey = self._governor, self._follower, self._journey
        place, gear = (None, 1) if follower is None else (follower.fix, follower.leg.gear)
        if journey is not None and (journey.has_arrived or (journey.is_waiting and journey.impasse is None)):
            governor.speed = 0.0
            return Command(0.0, 0.0, "arrived" if journey.has_arrived else "driving", place)
        if is_told_to_stop and not governor.speed:
            self._forget_plan()
            return self._blocked(_TOLD_TO_STOP)
        if now.is_lost or (journey is not None and journey.impasse is not None):
            return self._stop(now, motion, clearance)
        self._look_around = LookAround(self.route)
        if follower is not None and journey is not None and not gear:
            self._forget_plan()
            governor.speed = 0.0
            yaw_rate = 0.0 if is_told_to_stop else repeat_turn(follower, journey.to_go, now.interval)
            return Command(0.0, yaw_rate, "driving", place)

        setpoint, to_go = self._setpoint(now), math.inf if journey is None else journey.to_go
        top_speed = max(governor.top_speed, setpoint.speed if self.route is None else 0.0)
        (free, obstruction), pace = self._room(clearance, to_go, top_speed), self._lookout.pace
        if free <= _BLOCKED_S * top_speed or not pace:
            return self._blocked(obstruction if pace else _NO_LOOK)
        if is_told_to_stop or setpoint.failure is not None:
            speed = governor.brake(now.interval, min(to_go, free))
            status: Status = "driving" if setpoint.failure is None else "lost"
            return Command(
                gear * speed + 0.0, governor.yaw_rate(setpoint.curvature) + 0.0, status, place, setpoint.failure
            )
        probability, room = (1.0, math.inf) if follower is None else (follower.probability, follower.unsure_room)
        wanted = setpoint.speed if pace == 1 else min(setpoint.speed, pace * top_speed)
        speed = governor.allow(wanted, now.interval, probability, min(to_go, room, free))
        if speed <= _BLOCKED_S * top_speed and (setpoint.waits_for is not None or free < _WAITS_WITHIN_S * top_speed):
            return self._blocked(obstruction if setpoint.waits_for is None else f"{setpoint.waits_for} is in its path")
        return Command(gear * speed + 0.0, governor.yaw_rate(setpoint.curvature) + 0.0, "driving", place)

    def _blocked(self, reason: str) -> Command:
        self._governor.speed = 0.0
        return Command(0.0, 0.0, "blocked", None if self._follower is None else self._follower.fix, reason)

    def _stop(self, now: Situation, motion: Motion, clearance: float) -> Command:
        """Brake along the path. A vehicle that stands, can turn on the spot and has sound sensors then looks around."""
        governor, follower, journey = self._governor, self._follower, self._journey
        place, fault = None if follower is None else follower.fix, self._watch.fault
        reason = fault or (None if journey is None else journey.impasse) or _UNKNOWN_PLACE
        free, obstruction = self._room(clearance, math.inf, governor.top_speed)
        if governor.speed:
            is_same_gear = follower is None or follower.leg.gear * self._commanded[0] > 0
            curvature = self._setpoint(now).curvature if is_same_gear else 0.0
            room = free if follower is None or fault is not None else min(free, follower.unsure_room)
            speed = math.copysign(governor.brake(now.interval, room), self._commanded[0])
            return Command(speed + 0.0, governor.yaw_rate(curvature) + 0.0, "lost", place, reason)
        self._forget_plan()
        if reason == _UNKNOWN_PLACE and free <= _BLOCKED_S * governor.top_speed:  # that may be what hides the view
            return self._blocked(obstruction)
        if follower is None or reason != _UNKNOWN_PLACE or self._look_around.has_ended:
            return Command(0.0, 0.0, "lost", place, reason)
        yaw_rate = self._look_around.yaw_rate(now.interval, motion.turn, follower.probability)
        return Command(0.0, yaw_rate, "lost", place, _LOOKING if yaw_rate else reason)
