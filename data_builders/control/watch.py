"""One watch on the sensors, which compares what was commanded, what the odometry measured and what the camera saw."""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from data_builders.control.observation import Observation
from data_builders.control.odometry import Motion
from data_builders.control.route import Route
from data_builders.drives.clip import HORIZON_S, MAX_SPEED_MPS
from data_builders.files.frames import decode
from data_builders.geometry import FloatArray
from data_builders.places.place_map import SAME_PICTURE
from data_builders.places.shift import changed_share, picture_likeness, shift_between, thumbnail


@dataclass(frozen=True)
class WatchSettings:
    """Speeds are shares of the vehicle's top speed, and distances are seconds at that speed."""

    window_s: float = 0.7
    """For how long two of the three may disagree. It is longer than a slow sensor waits between readings."""
    lag_s: float = 0.6
    """How long a vehicle may take to obey."""
    longest_s: float = 2.5
    """The longer time over which distances are compared too, since a slow vehicle's view changes little."""
    least_speed: float = 0.05
    least_yaw_rate: float = 0.08
    """In rad/s. A command for less than these two need not move the vehicle."""
    least_obeyed: float = 0.1
    """The share of a command below which the vehicle has not moved at all."""
    jump_s: float = 0.5
    jump_rad: float = 0.4
    """By how much one step of odometry may exceed twice the top speed and yaw rate."""
    apart_s: float = 0.1
    apart_rad: float = 0.1
    apart_share: float = 0.3
    """Two accounts of a distance or a turn differ if they are further apart than those, plus this share."""
    telling_likeness: float = 0.3
    """How alike two successive frames must be, for their shift to tell the turn."""
    better_match: float = 0.08
    """By how much better a frame must match the taught one at the commanded distance than at the measured one."""
    moved_s: float = 0.25
    """The distance over which a live picture changes."""
    least_change: float = 0.15
    """The share of a picture that has changed by then. On simulated and real roads it is 0.4 or more, and a clock that
    is drawn on a frozen picture changes 0.05 at most."""
    relapse_s: float = 30.0
    """A fault that returns within this time stands until the driver is reset."""


WATCH = WatchSettings()

BLANK = "the camera shows nothing, or only noise"
FROZEN = "the camera's picture is frozen, or the wheels are spinning"
HUNG = "neither the odometry nor the camera shows the commanded motion: they have hung, or the vehicle is stuck"
SILENT = "the odometry does not show the motion that was commanded and seen"
JUMPED = "the odometry has jumped"
PAUSED = "no step came for several seconds"
BACKWARDS = "the odometry runs against the command"
WRONG_TURN = "the odometry does not show the turn that was commanded and seen"
WRONG_DISTANCE = "the odometry does not show the distance that was commanded and seen"


class _Step(NamedTuple):
    time: float
    seconds: float
    v: float
    w: float
    """`v` and `w` are the command that stood during it."""
    measured: Motion
    seen_turn: float
    position: float | None
    """Where on the route it began."""


def _nearest(wanted: float, commands: list[float]) -> float:
    """Return the value nearest to `wanted` that a vehicle could have made of those commands."""
    return min(max(wanted, min(commands)), max(commands))


def _differ(one: float, other: float, least: float) -> bool:
    return abs(one - other) > least + WATCH.apart_share * max(abs(one), abs(other))


def _mean_command(steps: list[_Step]) -> tuple[float, float]:
    return sum(step.v for step in steps) / len(steps), sum(step.w for step in steps) / len(steps)


class SensorWatch:
    """A fault stands until the sensor at fault has shown life, since at a standstill all three agree.

    Odometry that reads wrongly cannot show that it has mended, so that fault stands until someone moves the vehicle.
    """

    def __init__(self, route: Route | None) -> None:
        self._route = route
        self._steps: deque[_Step] = deque()
        self._top_speed = 0.0 if route is None else route.top_speed
        self._top_yaw_rate = max(1.0, 0.0 if route is None else route.top_yaw_rate)
        self._last: Observation | None = None
        self._still: FloatArray | None = None
        """The thumbnail from when the picture last changed."""
        self._still_at = self._shown_at = self._jumped_at = self._mended_at = -math.inf
        self._moved_s, self._interruption = 0.0, JUMPED
        self._lasting: str | None = None
        self._can_mend = self._has_thawed = self._missed_a_turn = False
        self.fault: str | None = None

    @property
    def is_camera_at_fault(self) -> bool:
        return self.fault in (FROZEN, HUNG)

    def is_rolling(self, measured: Motion, seconds: float) -> bool:
        return abs(measured.metres) > WATCH.least_speed * self._top_speed * seconds

    def is_moving(self, measured: Motion, seconds: float) -> bool:
        """Whether the odometry shows more than the drift of a vehicle that stands."""
        return self.is_rolling(measured, seconds) or abs(measured.turn) > WATCH.least_yaw_rate * seconds

    def _raise(self, fault: str | None, time: float) -> None:
        if self._lasting is None and fault is not None:
            self._lasting, self._can_mend = fault, time - self._mended_at > WATCH.relapse_s

    def _mend(self, faults: tuple[str, ...], time: float) -> None:
        if self._lasting in faults and self._can_mend:
            self._lasting, self._mended_at = None, time
            self._steps.clear()

    def _is_moved_by_hand(self, time: float) -> bool:
        """Whether the odometry and the camera both show a motion, long after the last command for one."""
        steps = self._steps
        is_long = bool(steps) and time - steps[0].time + steps[0].seconds >= WATCH.longest_s - 1e-6
        is_rolling = all(not (step.v or step.w) and self.is_rolling(step.measured, step.seconds) for step in steps)
        return is_long and is_rolling and time - self._still_at < WATCH.window_s / 2

    def _has_jumped(self, measured: Motion, seconds: float) -> bool:
        if self._route is None:
            return abs(measured.metres) > MAX_SPEED_MPS * seconds
        is_far = abs(measured.metres) > self._top_speed * (2 * seconds + WATCH.jump_s)
        return is_far or abs(measured.turn) > 2 * self._top_yaw_rate * seconds + WATCH.jump_rad

    def _seen_turn(self, sighting: Observation | None, measured: Motion) -> float:
        """Return the turn between the last two frames. Where they do not tell, the odometry is believed."""
        last, self._last = self._last, sighting
        if self._route is None or sighting is None or last is None:
            return measured.turn
        if picture_likeness(sighting.spectrum, last.spectrum) < WATCH.telling_likeness:
            return measured.turn
        return shift_between(sighting.spectrum, last.spectrum) * self._route.places.field_of_view

    def _taught_view_changes(self, position: float | None) -> bool:
        """Before a blank wall or on a bare road even a live picture stands still, and then the teacher's did too.

        The place is not known exactly, so the teacher's must have changed both before it and after it.
        """
        if self._route is None or position is None:
            return True
        route, keyframes, metres = self._route, self._route.places.keyframes, self._moved_s * self._route.top_speed
        numbers = sorted({round(route.position_at(route.along(position) + step)) for step in (-metres, 0, metres)})
        pictures = [thumbnail(decode(image)) for number in numbers if (image := keyframes[number].image) is not None]
        return len(numbers) > 1 and all(changed_share(*pair) > 2 * WATCH.least_change for pair in pairwise(pictures))

    def _watch_camera(self, time: float, picture: FloatArray, measured: Motion, position: float | None) -> None:
        if self._still is None or changed_share(picture, self._still) > WATCH.least_change:
            self._still, self._still_at, self._moved_s = picture, time, 0.0
            self._has_thawed = True
            return
        # A camera that lags is alive too. So the picture must also come to rest, and is then tried again from there.
        if self._has_thawed and time - self._still_at >= WATCH.window_s:
            self._mend((FROZEN,), time)
        self._moved_s += abs(measured.metres) / (self._top_speed or math.inf) + abs(measured.turn) / self._top_yaw_rate
        is_due = self._moved_s > WATCH.moved_s and time - self._still_at >= WATCH.window_s
        if is_due and self._lasting is None and self._taught_view_changes(position):
            self._raise(FROZEN, time)
            self._has_thawed = False

    def _misreads_distance(self, steps: list[_Step]) -> bool:
        """Whether the last frame shows the place that the commands of `steps` led to, and not the odometry's."""
        route, sighting, start, speeds = self._route, self._last, steps[0].position, [step.v for step in self._steps]
        if route is None or sighting is None or start is None or min(speeds) * max(speeds) < 0:
            return False
        measured, asked = sum(step.measured.metres for step in steps), sum(step.v * step.seconds for step in steps)
        lag = WATCH.lag_s * (max(speeds) - min(speeds))
        if not _differ(measured, _nearest(measured, [asked - lag, asked + lag]), WATCH.apart_s * self._top_speed):
            return False
        keyframes = [round(route.position_at(route.along(start) + abs(metres))) for metres in (measured, asked)]
        by_odometry, by_command = (route.places.picture_match(each, sighting.spectrum) for each in keyframes)
        return by_command > max(by_odometry + WATCH.better_match, SAME_PICTURE)

    def _disagreement(self, time: float) -> str | None:
        """Compare the odometry of the last window with the commands that led to it, and let the camera decide."""
        steps = [step for step in self._steps if step.time > time - WATCH.window_s - WATCH.lag_s + 1e-6]
        if not steps or time - (steps[0].time - steps[0].seconds) < WATCH.window_s + WATCH.lag_s - 1e-6:
            return None
        window = [step for step in steps if step.time > time - WATCH.window_s + 1e-6]
        seconds = sum(step.seconds for step in window)
        metres, turn = sum(step.measured.metres for step in window), sum(step.measured.turn for step in window)
        turns = [step.w * seconds for step in steps]

        earlier = [step for step in steps if step.time <= time - WATCH.lag_s + 1e-6] or window
        v, w = (_nearest(0.0, list(means)) for means in zip(_mean_command(earlier), _mean_command(window), strict=True))
        self._missed_a_turn = abs(v) <= WATCH.least_speed * self._top_speed
        if self._missed_a_turn:
            obeyed = turn / (w * seconds) if abs(w) > WATCH.least_yaw_rate else 1.0
        else:
            obeyed = metres / (v * seconds)
        if obeyed < -WATCH.least_obeyed:
            return BACKWARDS
        if obeyed < WATCH.least_obeyed:
            return SILENT if time - self._still_at < WATCH.window_s / 2 else HUNG

        if steps[-1].measured == Motion(0.0, 0.0):  # it may have hung, which the next steps will tell
            return None
        if _differ(turn, _nearest(turn, turns), WATCH.apart_rad):
            seen = sum(step.seen_turn for step in window)
            if abs(seen - _nearest(seen, turns)) < abs(seen - turn) / 2:
                return WRONG_TURN
        is_wrong = self._misreads_distance(window) or self._misreads_distance(list(self._steps))
        return WRONG_DISTANCE if is_wrong else None

    def update(
        self,
        time: float,
        seconds: float,
        command: tuple[float, float],
        measured: Motion,
        sighting: Observation | None,
        position: float | None,
    ) -> Motion:
        """Check one step. Return `measured`, or after a jump the commanded motion, and after a pause none.

        Args:
            command: the v and w that stood during the step's `seconds`.
            sighting: None for a blank frame.
            position: where on the route the vehicle was, if that is known.
        """
        (v, w), route = command, self._route
        self._top_speed = max(self._top_speed, abs(v))
        is_pause, has_jumped = seconds > HORIZON_S, self._has_jumped(measured, seconds)
        is_rolling, is_moving = self.is_rolling(measured, seconds), self.is_moving(measured, seconds)
        seen_turn = self._seen_turn(sighting, measured)
        if is_pause or has_jumped:
            self._steps.clear()
            self._interruption = PAUSED if is_pause else JUMPED
            self._jumped_at, measured = time, Motion(0.0, 0.0) if is_pause else Motion(v * seconds, w * seconds)
        else:
            self._steps.append(_Step(time, seconds, v, w, measured, seen_turn, position))
        while self._steps and self._steps[0].time <= time - WATCH.longest_s:
            self._steps.popleft()

        is_noise = sighting is not None and sighting.continuity < SAME_PICTURE / 2 and not is_moving
        if (sighting is not None and not is_noise) or (route is not None and route.by_position):
            self._shown_at = time
        if sighting is not None:
            self._watch_camera(time, thumbnail(sighting.image), measured if is_moving else Motion(0.0, 0.0), position)
        if has_jumped or (is_moving if self._missed_a_turn else is_rolling):
            self._mend((HUNG, SILENT), time)
        if self._lasting is not None and self._is_moved_by_hand(time):
            self._lasting, self._mended_at = None, -math.inf
        if self._lasting is None:
            self._raise(self._disagreement(time), time)

        self.fault = self._lasting
        if time - self._shown_at >= WATCH.window_s or (sighting is None and route is None):
            self.fault = self.fault or BLANK
        if time - self._jumped_at < WATCH.window_s:
            self.fault = self.fault or self._interruption
        return measured
