"""Recording a pass that a person drives, so that it can be taught."""

import time as clock
from typing import Any

import numpy as np

from data_builders.control.odometry import Odometry
from data_builders.control.trail import require_later
from data_builders.drives.cleaning import jumps
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError, TooShortError
from data_builders.files.frames import Frame, as_jpeg, held_frame
from data_builders.geometry import FloatArray

MOST_FRAMES, MOST_BYTES = 18_000, 500_000_000
_SPACING_S = 0.09  # a faster camera is thinned to about 10 Hz


class Recorder:
    """Takes what `Driver.step` takes."""

    def __init__(self, rotate: int = 0) -> None:
        self._rotate = rotate
        self._odometry, self._started = Odometry(), clock.time()
        self._times: list[float] = []
        self._poses: list[FloatArray] = []
        self._frames: list[Frame] = []
        self._last: float | None = None
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._frames)

    def step(
        self, frame: Any, time: float, pose: Any = None, *, speed: float | None = None, yaw_rate: float | None = None
    ) -> None:
        if len(self) >= MOST_FRAMES or self._bytes >= MOST_BYTES:
            raise InputError(f"The recording is full, at {len(self):,} frames. Save it, and teach the rest apart.")
        time = require_later(time, self._last)
        is_due = not self._times or time - self._times[-1] >= _SPACING_S
        kept = as_jpeg(held_frame(frame, self._rotate)[0]) if is_due else None
        pose = self._odometry.read(0.0 if self._last is None else time - self._last, pose, speed, yaw_rate)
        self._last = time
        if kept is not None:
            self._times.append(time)
            self._poses.append(pose)
            self._frames.append(kept)
            self._bytes += len(kept.read())

    def drive(self, name: str) -> Drive:
        """Its clock is the calendar's, so that a knowledge base can tell when it was driven."""
        if len(self) < 2:
            raise TooShortError(f"{name}: has {len(self)} frames, so there is nothing to save. Drive the route first.")
        times, poses = round(self._started) + np.array(self._times) - self._times[0], np.array(self._poses)
        poses[np.logical_or(*jumps(times, poses))] = np.nan
        cameras = {FRONT: Camera(list(self._frames))}
        return Drive.from_poses(name, times, poses[:, :2], poses[:, 2], cameras=cameras, origin="taught")
