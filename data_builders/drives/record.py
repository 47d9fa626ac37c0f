"""The Drive record, which every reader produces."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, IntArray, direction, signed_lengths, wrap_angle
from data_builders.knowledge.drive_names import Provenance

FRONT = "front"
SURROUND = (FRONT, "front_left", "front_right", "back_left", "back_right", "back")
_HEADING_BASELINE_M = 0.3  # over a shorter step, position noise decides the direction
_CREEPING_MPS, _ROAD_SPEED_MPS = 1.5, 4.0
_WANDER_M = 3.0  # how far a fix drifts at a standstill
_GENTLE_TURN = 0.35  # the most that a creeping car turns in a step
_LONGEST_USUAL_S = 3.0
_BURST = 5  # how many times longer a pause is than the steps within a burst
SLOW_LOG_S = 0.6
"""Between rows that are further apart, a straight line would cut the bends."""


def nearest_rows(time: FloatArray, moments: FloatArray) -> IntArray:
    after = np.searchsorted(time, moments).clip(0, len(time) - 1)
    before = (after - 1).clip(0)
    return np.where(moments <= (time[before] + time[after]) / 2, before, after)


def usual_interval(time: FloatArray) -> float:
    """The median time between rows, or between bursts of rows that come together. 0 for a single row."""
    steps = np.diff(time)
    typical = steps[steps <= _LONGEST_USUAL_S].mean() if (steps <= _LONGEST_USUAL_S).any() else 0.0
    apart = steps[steps > 0.1 * typical]
    usual, longest = float(np.median(apart)) if len(apart) else 0.0, longest_lived_step(time)
    return longest if longest > _BURST * usual else usual


def longest_lived_step(time: FloatArray) -> float:
    """The median of the steps between rows, with each weighed by its length. Pauses are left out."""
    steps = np.sort(np.diff(time))
    steps = steps[steps <= _LONGEST_USUAL_S]
    return float(steps[np.searchsorted(steps.cumsum(), steps.sum() / 2)]) if len(steps) else 0.0


@dataclass(frozen=True, eq=False)
class Camera:
    """A frame for each row of a drive (None where it names none) or for each `time`, and calibration if known."""

    frames: Sequence[Frame | None]
    projections: FloatArray | None = None
    """(rows, 3, 4): world points to (u, v, 1) x depth, where u and v run from 0 to 1 across any size of image."""
    time: FloatArray | None = None
    """(frames,) on the drive's clock, for a camera that runs at a rate of its own."""
    source: str = "images"
    lens: FloatArray | None = None
    """(9,) if its frames are distorted: fx, fy, cx and cy in the units of u and v, and OpenCV's k1, k2, p1, p2, k3."""

    @cached_property
    def reach(self) -> float:
        """The most seconds between a moment and a frame that may stand for it."""
        return max(0.1, 0.75 * usual_interval(self.time)) if self.time is not None else np.inf


@dataclass(frozen=True, eq=False)
class Drive:
    """One vehicle's recording, a row for each moment. A row whose pose is not finite is a hole in it."""

    name: str
    time: FloatArray
    """(rows,) seconds, increasing."""
    poses: FloatArray
    """(rows, 3): x, y and yaw in the world."""
    speed: FloatArray
    """(rows,) in m/s. It is negative in reverse."""
    yaw_rate: FloatArray
    cameras: Mapping[str, Camera] = field(default_factory=dict)
    boxes: Sequence[FloatArray] | None = None
    """Other road users at each row, in the world, with the columns of `boxes.Column`. None if not annotated."""
    acceleration: FloatArray | None = None
    """(rows, 2): forward and left, if measured."""
    lidar: FloatArray | None = None
    """(rows, 4, 4): world from lidar, for benchmarks that are scored in that frame."""
    ids: Sequence[str] | None = None
    """The dataset's own name for each row."""
    origin: str = ""
    """The name of its format."""
    skipped: Counter[str] = field(default_factory=Counter)
    """What the reader left out: reason -> count."""
    measured: np.ndarray | None = None
    """(rows,) False where the pose is interpolated between a slower receiver's fixes. None if none is."""
    provenance: Provenance | None = None
    started: float | None = None
    """When its recorder was switched on, if that was before the first pose."""
    commands: Sequence[str | None] | None = None
    """Where the route goes at each row, if the recording says so: left, straight or right."""

    def frames_at(self, name: str, moments: FloatArray) -> list[Frame | None]:
        """A camera's nearest frames. One with its own clock gives None where it has none that is near."""
        camera = self.cameras[name]
        if camera.time is None:
            return [camera.frames[row] for row in nearest_rows(self.time, moments).tolist()]
        rows = nearest_rows(camera.time, moments)
        are_near = abs(camera.time[rows] - moments) <= camera.reach
        return [camera.frames[row] if near else None for row, near in zip(rows.tolist(), are_near, strict=True)]

    @classmethod
    def from_poses(
        cls, name: str, time: FloatArray, positions: FloatArray, yaw: FloatArray | None = None, **rest: Any
    ) -> "Drive":
        """Speed, yaw rate and a missing yaw come from backward differences, which do not read the future."""
        positions = np.where(np.isfinite(positions), positions, np.nan)
        yaw = heading_of_path(time, positions) if yaw is None else np.where(np.isfinite(yaw), yaw, np.nan)
        speed, yaw_rate = np.zeros((2, len(time)))
        if len(time) > 1:
            speed[1:] = signed_lengths(np.diff(positions, axis=0), yaw[1:]) / np.diff(time)
            yaw_rate[1:] = wrap_angle(np.diff(yaw)) / np.diff(time)
            speed[0], yaw_rate[0] = speed[1], yaw_rate[1]
        return cls(name, time, np.column_stack([positions, yaw]), speed, yaw_rate, **rest)

    @classmethod
    def from_motion(cls, name: str, time: FloatArray, speed: FloatArray, yaw_rate: FloatArray, **rest: Any) -> "Drive":
        """Poses come from integrating along arcs, starting at the origin."""
        known = np.isfinite(speed) & np.isfinite(yaw_rate)
        rates = np.where(known, [speed, yaw_rate], 0.0)
        distance, turn = (rates[:, 1:] + rates[:, :-1]) / 2 * np.diff(time)
        yaw = np.concatenate([[0.0], np.cumsum(turn)])
        chords = direction(yaw[:-1] + turn / 2) * (distance * np.sinc(turn / (2 * np.pi)))[:, None]
        poses = np.column_stack([np.vstack([np.zeros(2), np.cumsum(chords, axis=0)]), yaw])
        poses[~known] = np.nan
        return cls(name, time, poses, speed, yaw_rate, **rest)


def _is_road_vehicle(time: FloatArray, positions: FloatArray) -> bool:
    rows = np.unique(time // 1, return_index=True)[1]
    return bool((np.linalg.norm(np.diff(positions[rows], axis=0), axis=1) > _ROAD_SPEED_MPS).any())


def heading_of_path(time: FloatArray, positions: FloatArray) -> FloatArray:
    """The direction of travel at each row. A car at rest keeps its heading; before it first moves, it has that one."""
    heading, wanders = np.full(len(positions), np.nan), _is_road_vehicle(time, positions)
    last: tuple[float, float, float] | None = None  # the time and place that the present chord starts from
    last_angle = last_length = curvature = last_bend = 0.0
    for row, (now, x, y) in enumerate(
        zip(*(np.array(column, float).data for column in (time, *positions.T)), strict=True)
    ):
        if math.isnan(x + y):
            continue
        last = last or (now, x, y)
        length, angle = math.hypot(x - last[1], y - last[2]), math.atan2(y - last[2], x - last[1])
        is_slow = length < _CREEPING_MPS * (now - last[0])
        if length < _HEADING_BASELINE_M:
            if last_length and not is_slow:  # between two chords of a fast log, the arc goes on
                heading[row] = last_angle + curvature * (last_length / 2 + length)
            continue
        turn = math.remainder(angle - last_angle, math.tau) if last_length else math.inf
        if wanders and is_slow and length < _WANDER_M and abs(turn) > _GENTLE_TURN:
            continue  # noise at a standstill, which must not turn the car round
        # A chord points along the middle of its arc; a sharp kink is a reversal or noise, not an arc.
        curvature = bend = 2 * turn / (length + last_length) if abs(turn) < 1 else 0.0
        if now - last[0] > SLOW_LOG_S and bend * last_bend > bend**2:  # a bend that eases off goes on doing so
            curvature = math.copysign(max(2 * abs(bend) - abs(last_bend), 0.0), bend)
        heading[row] = angle + curvature * length / 2
        last, last_angle, last_length, last_bend = (now, x, y), angle, length, bend
    known = np.flatnonzero(np.isfinite(heading))
    if not len(known):
        return np.zeros(len(positions))
    return heading[known[(np.searchsorted(known, np.arange(len(heading)), side="right") - 1).clip(0)]]
