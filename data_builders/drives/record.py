"""The Drive record, which every reader produces."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, direction, wrap_angle

FRONT = "front"
SURROUND = (FRONT, "front_left", "front_right", "back_left", "back_right", "back")
_HEADING_BASELINE_M = 0.3  # over a shorter step, position noise decides the direction


@dataclass(frozen=True, eq=False)
class Camera:
    """One frame for each row of a drive (None where the recording names none), and calibration if known."""

    frames: Sequence[Frame | None]
    projections: FloatArray | None = None
    """(rows, 3, 4): world points to (u, v, 1) x depth, where u and v run from 0 to 1 across any size of image."""


@dataclass(frozen=True, eq=False)
class Drive:
    """One vehicle's recording, a row for each moment. A row whose pose is not finite is a hole in it."""

    name: str
    time: FloatArray
    """(rows,) seconds, increasing."""
    poses: FloatArray
    """(rows, 3): x, y and yaw in the world."""
    speed: FloatArray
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

    @classmethod
    def from_poses(
        cls, name: str, time: FloatArray, positions: FloatArray, yaw: FloatArray | None = None, **rest: Any
    ) -> "Drive":
        """Speed, yaw rate and a missing yaw come from backward differences, which do not read the future."""
        positions = np.where(np.isfinite(positions), positions, np.nan)
        yaw = _heading_of_path(positions) if yaw is None else np.where(np.isfinite(yaw), yaw, np.nan)
        speed, yaw_rate = np.zeros((2, len(time)))
        if len(time) > 1:
            speed[1:] = np.linalg.norm(np.diff(positions, axis=0), axis=1) / np.diff(time)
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


def _heading_of_path(positions: FloatArray) -> FloatArray:
    """The direction of travel at each row. A car at rest keeps its heading; before it first moves, it has that one."""
    heading = np.full(len(positions), np.nan)
    trail: list[FloatArray] = []  # earlier positions, at least a baseline apart
    for row, position in enumerate(positions):
        if np.isnan(position).any():
            continue
        if trail and np.hypot(*(position - trail[-1])) < _HEADING_BASELINE_M:
            continue
        trail = [*trail[-2:], position]
        if len(trail) > 1:
            chords = np.diff(trail, axis=0)
            angles, lengths = np.arctan2(chords[:, 1], chords[:, 0]), np.hypot(*chords.T)
            turn = wrap_angle(angles[-1] - angles[0])
            # A chord points along the middle of its arc; a sharp kink is a reversal or noise, not an arc.
            heading[row] = angles[-1] + (turn * lengths[-1] / lengths.sum() if abs(turn) < 1 else 0.0)
    known = np.flatnonzero(np.isfinite(heading))
    if not len(known):
        return np.zeros(len(positions))
    return heading[known[(np.searchsorted(known, np.arange(len(heading)), side="right") - 1).clip(0)]]
