"""The Clip record: 3 s of a drive's past, and the 3 s that followed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from data_builders.drives.obstacles import Obstacle
from data_builders.drives.road_users import RoadUser
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, signed_lengths
from data_builders.knowledge.drive_names import Provenance

STEP_S = 0.5
HORIZON_S = 3.0
PAST_TIMES = np.arange(-6, 1) * STEP_S
FUTURE_TIMES = np.arange(1, 7) * STEP_S
NO_POSE = np.full(3, np.nan)
MAX_SPEED_MPS = 150.0  # beyond any car: a jump in the positions, or the wrong unit
_STANDING_M = 0.01  # the direction of a shorter step is noise


@dataclass(frozen=True)
class View:
    """What one camera shows at a clip's present."""

    frame: Frame
    projection: FloatArray | None = None
    """(3, 4), as in `Camera.projections`."""
    lens: FloatArray | None = None
    """(9,), as in `Camera.lens`."""


@dataclass(frozen=True, eq=False)
class EndMoment:
    """A moment so near the start or the end of a drive that it is the present of no clip with a future."""

    time: float
    pose: FloatArray
    """(x, y, yaw) in the frame of the clip that holds it."""
    frame: Frame | None = None


@dataclass(frozen=True, eq=False)
class Clip:
    """Trajectories are rows of (x, y, speed), 0.5 s apart, in the ego's frame at the present.

    A speed is negative in reverse.
    """

    id: str
    history: FloatArray
    """(7, 3) at -3.0 ... 0 s."""
    frames: tuple[Frame, ...] = ()
    """Seven front frames at the same times, or none. A scene of NAVSIM may have only the last four."""
    future: FloatArray | None = None
    """(6, 3) at 0.5 ... 3 s, if recorded."""
    drive: str = ""
    time: float = 0.0
    """The present on the drive's clock."""
    status: FloatArray | None = None
    """Speed, forward and left acceleration, and yaw in the world."""
    waypoint: FloatArray | None = None
    """A point (x, y) further along the recorded path. It leaks the answer."""
    pose: FloatArray = field(default_factory=NO_POSE.copy)
    """The ego's present (x, y, yaw) in the world, where boxes and projections live. `NO_POSE` if unknown."""
    views: Mapping[str, View] = field(default_factory=dict)
    boxes: tuple[FloatArray, ...] | None = None
    """Other road users now and at each recorded future step."""
    lidar_mount: FloatArray | None = None
    """The lidar's (x, y, yaw) in the ego frame."""
    lidar_future: FloatArray | None = None
    """(6, 2): where the lidar went, in its present frame."""
    record: int | None = None
    """Its place in one of the KEPT authors' lists, by which their predictions name it."""
    origin: str = ""
    """The format that it was first read from, which tells whose terms hold."""
    provenance: Provenance | None = None
    lidar_pose: FloatArray | None = None
    """(4, 4): world from lidar, with its tilt."""
    command: str | None = None
    """Where the route goes next: left, straight, right or stop. It comes from a query or a log, and is in no memory."""
    forecasts: tuple[RoadUser, ...] | None = None
    """Of other road users, in the ego's frame. They are never stored."""
    footprint: tuple[float, float] | None = None
    """The ego's length and width, for `forecasts`. None is a road car's. It is never stored."""
    headings: FloatArray | None = None
    """(6,): the recorded yaw at each step of the future, in the ego's frame."""
    ends: tuple[EndMoment, ...] = ()
    """A drive's first clip holds the moments before it, and its last clip with a future those after it."""
    obstacles: tuple[Obstacle, ...] | None = None
    """What the present frame shows, the strongest first. None if nothing has looked yet. They are never stored."""
    instruction: str | None = None
    """What the caller asks of the plan, in words. It is never stored."""

    def __repr__(self) -> str:
        return f"Clip({self.id!r}, frames={len(self.frames)}, has_future={self.future is not None})"


def history_from_positions(positions: FloatArray) -> FloatArray:
    """Add speeds to seven (x, y) rows by backward differences; the oldest row repeats the next one's."""
    speed = np.linalg.norm(np.diff(positions, axis=0), axis=1) / STEP_S
    return np.column_stack([positions, np.concatenate([speed[:1], speed])])


def future_from_positions(positions: FloatArray) -> FloatArray:
    """Add speeds to six (x, y) rows that follow the origin."""
    return history_from_positions(np.vstack([np.zeros(2), positions]))[1:]


def with_signed_speeds(trajectory: FloatArray, headings: FloatArray, before: FloatArray) -> FloatArray:
    """Give each row's speed the sign of the step that led to it. `before` is the position before the first row."""
    steps = np.diff(np.vstack([before, trajectory[:, :2]]), axis=0)
    is_reverse = signed_lengths(steps, headings) < -_STANDING_M
    return np.column_stack([trajectory[:, :2], np.where(is_reverse, -abs(trajectory[:, 2]), abs(trajectory[:, 2]))])


def constant_velocity(history: FloatArray) -> FloatArray:
    """The future (6, 3) that repeats the last 0.5 s displacement."""
    return future_from_positions(np.arange(1, 7)[:, None] * (history[-1, :2] - history[-2, :2]))


def spans_overlap(time: Any, other: Any) -> Any:
    """Whether clips of one drive with these presents share a moment. Takes arrays or tensors."""
    return abs(time - other) <= 2 * HORIZON_S + 1e-3
