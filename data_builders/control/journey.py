"""A run to a goal: how far it is to the end of the leg, what comes after that, and whether the vehicle has arrived."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from data_builders.control.follower import RouteFollower
from data_builders.control.graph import Itinerary, RouteGraph
from data_builders.control.route import Route
from data_builders.errors import InputError


@dataclass(frozen=True)
class JourneySettings:
    last_s: float = 0.4
    """The seconds at the top speed before a leg's end from which odometry counts the way, and the rule drives it."""
    arrived_s: float = 0.015
    """The same for what counts as being there."""
    turned_rad: float = 0.015
    """What may be left of a turn on the spot."""
    seen_within_s: float = 1.0
    """For how long a vehicle at its goal may go by an earlier frame that showed the place."""
    most_names: int = 12
    """How many goals an error lists."""


JOURNEY = JourneySettings()


@dataclass(frozen=True)
class Goal:
    keyframe: int
    drive: str
    name: str
    is_end: bool
    """Whether it was given as a whole drive, all of whose laps are then driven."""


def _listed(names: list[str]) -> str:
    more = len(names) - JOURNEY.most_names
    return ", ".join(names[: JOURNEY.most_names]) + (f" and {more} more" if more > 0 else "") or "none"


def _drive_named(route: Route, name: Any) -> str:
    """A drive that is stored under its folders, as in `monday/kitchen`, may be named by its last parts."""
    fitting = [name] if name in route.drives else [each for each in route.drives if each.endswith(f"/{name}")]
    if not isinstance(name, str) or len(fitting) != 1:
        fault = "names several taught drives" if len(fitting) > 1 else "is not a taught drive"
        raise InputError(f"The goal {name!r} {fault}. The goals are: {_listed(fitting or route.drives)}.")
    return fitting[0]


def goal_on(route: Route, given: Any) -> Goal:
    """Return the goal for a drive's name, or for a place with a `drive` and a `time`."""
    if isinstance(given, str):
        drive = _drive_named(route, given)
        return Goal(route.keyframes_of(drive)[-1], drive, drive, is_end=True)
    place = given if isinstance(given, Mapping) else {name: getattr(given, name, None) for name in ("drive", "time")}
    time = place.get("time")
    if place.get("drive") is None or isinstance(time, bool) or not isinstance(time, Real):
        raise InputError(f'The goal is {given!r}. Give a taught drive\'s name, or {{"drive": ..., "time": ...}}.')
    drive = _drive_named(route, place["drive"])
    numbers = route.keyframes_of(drive)
    times = np.array([route.places.keyframes[number].time for number in numbers])
    if not times[0] - 1 <= float(time) <= times[-1] + 1:
        raise InputError(f"{drive}: has no place at {time} s. It runs from {times[0]:.1f} to {times[-1]:.1f} s.")
    return Goal(numbers[int(abs(times - float(time)).argmin())], drive, f"{drive} at {time:.1f} s", is_end=False)


def _reaches(itinerary: Itinerary, route: Route, position: float) -> bool:
    is_just_past = 0 <= route.along(position) - route.axis.values[itinerary.goal] <= route.axis.tolerance / 2
    return is_just_past or math.isfinite(itinerary.metres[round(position)])


def out_of_reach(graph: RouteGraph, goal: Goal, position: float) -> str:
    ends = {drive: graph.route.keyframes_of(drive)[-1] for drive in graph.route.drives}
    reached = graph.reached_from(round(position))
    others = _listed([drive for drive, end in ends.items() if reached[end] and end != goal.keyframe])
    return f"no taught way leads from here to {goal.name}. The goals that can be reached are: {others}"


class Journey:
    """With no goal, it ends where the drive that is being followed does."""

    def __init__(self, follower: RouteFollower) -> None:
        self._follower, self._route = follower, follower.route
        self._goal: Goal | None = None
        self._leg, self._has_set_off = follower.leg, False
        self._done_at: float | None = None
        self.to_go = math.inf
        """The metres to the end of the leg, or to a goal on it. In a turn on the spot, the radians to the left."""
        self.has_arrived = False
        self.impasse: str | None = None
        """Why the journey cannot go on, though the place may be known."""

    def aim_for(self, goal: Goal, itinerary: Itinerary) -> None:
        """Take a new goal. One that cannot be reached from a known place is refused, and changes nothing."""
        follower = self._follower
        if not follower.is_lost and not _reaches(itinerary, self._route, follower.position):
            raise InputError(f"The goal is refused: {out_of_reach(follower.graph, goal, follower.position)}.")
        self._has_set_off &= not self.has_arrived
        self._goal, follower.itinerary = goal, itinerary
        self.to_go, self.has_arrived, self._done_at = math.inf, False, None

    @property
    def is_waiting(self) -> bool:
        """Whether it stands at the end of a leg."""
        return self._done_at is not None

    @property
    def is_finishing(self) -> bool:
        """Whether it is on the last stretch of a leg."""
        return abs(self.to_go) <= JOURNEY.last_s * self._route.top_speed

    def _end(self) -> int:
        follower, route, goal = self._follower, self._route, self._goal
        if goal is None or not follower.leg.first <= goal.keyframe <= follower.leg.last:
            return follower.leg.last
        is_passed = route.along(follower.position) - route.axis.values[goal.keyframe] > route.axis.tolerance / 2
        return follower.leg.last if is_passed else goal.keyframe

    def _measure(self, progress: float) -> bool:
        """Bring `to_go` up to date, and return whether the end is reached."""
        follower, route = self._follower, self._route
        if follower.leg != self._leg:
            self._leg, self.to_go, self._done_at = follower.leg, math.inf, None
        if not follower.leg.gear:
            self.to_go = route.turn(follower.position, self._end()) - follower.heading.angle
            return math.copysign(1, route.turn(follower.leg.first, follower.leg.last)) * self.to_go < JOURNEY.turned_rad
        if self.is_finishing or not (follower.is_sure or self.to_go == math.inf):
            self.to_go = max(0.0, self.to_go - progress)
        else:
            end, leg = self._end(), follower.leg
            self.to_go = route.along(end) - route.along(follower.position)
            if self.is_finishing:
                self.to_go = route.along(end) - follower.seen_along()
            self.to_go = max(0.0, self.to_go) + leg.beyond * (end == leg.last)
        return self.to_go <= JOURNEY.arrived_s * route.top_speed

    def _is_short(self) -> bool:
        """Check a leg's end against the camera, since the last stretch was counted by odometry. If short, go on."""
        follower = self._follower
        if self.is_waiting or not follower.leg.gear or (seen := follower.seen_short_of(self._end())) is None:
            return False
        follower.move_to(seen + 1e-6)
        self.to_go = math.inf
        self._measure(0.0)
        return True

    def _set_off(self) -> None:
        """A run that starts where a drive passed several times starts on its first lap. So a loop is driven again."""
        follower, route, here = self._follower, self._route, round(self._follower.position)
        self._has_set_off = True
        if (self._goal is None or self._goal.is_end) and (first := follower.graph.first_lap(here)) != here:
            follower.move_to(route.position_at(route.along(follower.position) + route.along(first) - route.along(here)))

    def _go_on(self, time: float) -> None:
        """Arrive, or start the next leg."""
        follower, route, end = self._follower, self._route, self._end()
        is_last = end == route.keyframes_of(route.drive_at(end))[-1]
        if is_last if self._goal is None else end == self._goal.keyframe:
            self.has_arrived = follower.is_sure and time - follower.confirmed_at <= JOURNEY.seen_within_s
            if not self.has_arrived:
                follower.lose(is_contradicted=True)
        elif end != route.chain_ends[end]:
            follower.start_next_leg()
        else:
            later = follower.graph.after_the_gap(end)
            follower.move_to(end if later is None else later)
            if follower.position == end:
                self.impasse = f"the recording of {route.drive_at(end)} has a gap here"
        self._measure(0.0)

    def update(self, time: float, progress: float) -> None:
        """Follow a step that led `progress` metres along the leg."""
        follower, self.impasse = self._follower, None
        if self.has_arrived:
            return
        if follower.is_lost:
            self.to_go, self._done_at = math.inf, None
            return
        if not self._has_set_off:
            self._set_off()
        if self._goal and follower.itinerary and not _reaches(follower.itinerary, self._route, follower.position):
            self.impasse = out_of_reach(follower.graph, self._goal, follower.position)
        elif (self._measure(progress) and not self._is_short()) or self.is_waiting:
            self._done_at = time if self._done_at is None else self._done_at
            if time >= self._done_at + (follower.leg.wait if self._end() == follower.leg.last else 0.0):
                self._go_on(time)
