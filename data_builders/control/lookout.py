"""Watching a vehicle's path for obstacles, in a thread of its own, so that no control step waits for it."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from data_builders.control.follower import RouteFollower
from data_builders.drives.clip import HORIZON_S
from data_builders.drives.obstacles import Obstacle
from data_builders.geometry import FloatArray, direction, to_ego_frame
from data_builders.perception.following import CONFIRMATION, Glance, nearest_ahead
from data_builders.perception.ground_fit import poses_along
from data_builders.perception.sight import Detect, Sight


@dataclass(frozen=True)
class LookoutSettings:
    interval_s: float = 0.15
    """The least time between two looks."""
    fresh_s: float = 1.0
    """When the last frame that was looked at is older, the vehicle slows down in proportion."""
    blind_s: float = 5.0
    """When it is this old, the vehicle stops."""
    beyond_the_stop: float = 0.5
    """How far past its next stop the path is watched, in standoffs. A vehicle may reach further than its camera."""


LOOKOUT = LookoutSettings()


def taught_path(follower: RouteFollower, to_go: float) -> FloatArray:
    """Return (n, 2) in the vehicle's frame: its drive from here to its next stop, or until it changes to another."""
    route, first = follower.route, int(follower.position)
    reach = route.along(follower.position) + min(to_go, 2 * HORIZON_S * route.top_speed)
    last = min(max(int(np.searchsorted(route.axis.values, reach)), first + 1), follower.leg.last)
    if follower.itinerary is not None:
        last = first + 1 + int(np.append(follower.itinerary.changes[first + 1 : last], 1).nonzero()[0][0])
    poses = poses_along(route.places.keyframes[first : min(last, follower.leg.last) + 1])
    here = (follower.position - first) * poses[:2][-1] + [0.0, 0.0, follower.heading.angle]
    return to_ego_frame(poses[1:, :2], here) if len(poses) > 1 else np.zeros((1, 2))


def arc(speed: float, yaw_rate: float) -> FloatArray:
    """Return (n, 2): the path of a vehicle that keeps to that command."""
    seconds = np.full(10, HORIZON_S / 10)
    return (speed * seconds[:, None] * direction(yaw_rate * (seconds.cumsum() - seconds / 2))).cumsum(axis=0)


class Lookout:
    """`patience` is the seconds for which a step waits for a look. None waits until it is done."""

    def __init__(self, sight: Sight, detect: Detect | None, width: float | None, patience: float | None) -> None:
        self._sight, self._detect, self._width, self._patience = sight, detect, width, patience
        self._worker = ThreadPoolExecutor(1, "lookout")
        self.reset()

    def reset(self) -> None:
        self._glances: deque[Glance] = deque()
        self._pending: Future[Glance] | None = None
        self._time = self._metres = 0.0
        self._asked_at = self._idle_at = -math.inf

    def _look(self, asked: Glance, image: Image.Image, position: float | None, path: FloatArray) -> Glance:
        look = self._sight.look(image, position, self._detect, width=self._width)
        return replace(asked, obstacles=() if look is None else look.along(path, self._width, LOOKOUT.beyond_the_stop))

    def advance(self, time: float, metres: float) -> bool:
        """Take note of a step that led that far forward, and return whether it is time for another look."""
        self._time, self._metres = time, self._metres + metres
        if self._pending is None:
            self._idle_at = time
        self._collect(0.0)
        return self._pending is None and time >= self._asked_at + LOOKOUT.interval_s

    def look(self, image: Image.Image, position: float | None, path: FloatArray) -> None:
        """Start to look at this step's frame. `position` is its place on the map, if changes are to be found."""
        self._asked_at = self._time
        self._pending = self._worker.submit(self._look, Glance(self._time, self._metres), image, position, path)
        self._collect(self._patience)

    def _collect(self, patience: float | None) -> None:
        if self._pending is None or not wait([self._pending], patience).done:
            return
        future, self._pending = self._pending, None
        self._glances.append(glance := future.result())
        while len(self._glances) > 2 and self._glances[1].time <= glance.time - CONFIRMATION.speed_over_s:
            self._glances.popleft()

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        """All that the last look found."""
        return self._glances[-1].obstacles if self._glances else ()

    @property
    def pace(self) -> float:
        """The share of its top speed at which the vehicle may drive, for the age of its last look.

        Only waiting for a look makes it older. Where there is nothing to look at, the localizer sets the pace.
        """
        age = self._time - max(self._glances[-1].time if self._glances else -math.inf, self._idle_at)
        return 0.0 if age >= LOOKOUT.blind_s else LOOKOUT.fresh_s / max(age, LOOKOUT.fresh_s)

    @property
    def ahead(self) -> Obstacle | None:
        """The nearest obstacle in the path, with the distance and the room that are left now."""
        return nearest_ahead(list(self._glances), self._time, self._metres)
