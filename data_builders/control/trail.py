"""The last seconds of a drive, which arrive at any rate and are read at any moments."""

from collections import deque
from numbers import Real
from typing import Any

import numpy as np

from data_builders.drives.clip import HORIZON_S, MAX_SPEED_MPS
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, wrap_angle

TOLERANCE_S = 1e-3
_POSES_S, _FRAMES_S = 3 * HORIZON_S, HORIZON_S + 0.5
_FRAME_SPACING_S = 0.08  # a fast camera's other frames are dropped once a newer one has come
_VELOCITY_S = 0.5


def require_later(time: Any, last: float | None) -> float:
    if isinstance(time, bool) or not isinstance(time, Real) or not np.isfinite(float(time)):
        raise InputError(f"time is {time!r}. Give the frame's time in seconds.")
    if last is not None and float(time) <= last:
        raise InputError(f"time is {time}, which is not after {last}. Call reset() if the clock has started again.")
    return float(time)


class Trail:
    """Poses are (x, y, yaw) in any fixed frame."""

    def __init__(self) -> None:
        self.times: deque[float] = deque()
        self._poses: deque[FloatArray] = deque()
        self._frames: deque[tuple[float, Frame]] = deque()

    def leads_to(self, time: float, pose: FloatArray) -> bool:
        """False after a pause or a jump of the odometry, across which nothing can be interpolated."""
        if not self.times:
            return True
        seconds, metres = time - self.times[-1], np.hypot(*(pose - self._poses[-1])[:2])
        return bool(seconds <= HORIZON_S + TOLERANCE_S and metres <= MAX_SPEED_MPS * seconds)

    def add(self, time: float, pose: FloatArray, frame: Frame | None = None) -> None:
        self.times.append(time)
        self._poses.append(pose)
        while len(self.times) > 2 and self.times[1] < time - _POSES_S:
            self.times.popleft()
            self._poses.popleft()
        if frame is None:
            return
        if len(self._frames) > 1 and self._frames[-1][0] - self._frames[-2][0] < _FRAME_SPACING_S:
            self._frames.pop()
        self._frames.append((time, frame))
        while self._frames[0][0] < time - _FRAMES_S:
            self._frames.popleft()

    def poses_at(self, moments: FloatArray) -> FloatArray:
        """(moments, 3). Between two poses the vehicle drove an arc, and before the first one straight on."""
        times, poses = np.array(self.times), np.array(self._poses)
        if len(times) == 1:
            return np.tile(poses[0], (len(moments), 1))
        after = np.searchsorted(times, moments).clip(1, len(times) - 1)
        share = ((moments - times[after - 1]) / (times[after] - times[after - 1])).clip(0, 1)[:, None]
        change = poses[after] - poses[after - 1]
        change[:, 2] = wrap_angle(change[:, 2])
        found = poses[after - 1] + share * change
        found[:, :2] += change[:, 1::-1] * [1, -1] * change[:, 2:] * share * (1 - share) / 2
        soon = min(int(np.searchsorted(times, times[0] + _VELOCITY_S - TOLERANCE_S)), len(times) - 1)
        velocity = (poses[soon, :2] - poses[0, :2]) / (times[soon] - times[0])
        found[:, :2] += np.minimum(moments - times[0], 0)[:, None] * velocity
        return found

    def frames_at(self, moments: FloatArray) -> tuple[Frame, ...]:
        """The nearest to each moment. None at all for a vehicle with no camera."""
        if not self._frames:
            return ()
        times, frames = zip(*self._frames, strict=True)
        return tuple(frames[row] for row in abs(np.array(times) - moments[:, None]).argmin(axis=1))

    def longest_gap(self, start: float, end: float) -> float:
        """The most seconds between two poses in that span. Infinite if they do not cover it."""
        times = np.array(self.times)
        if start < times[0] - TOLERANCE_S or end > times[-1] + TOLERANCE_S:
            return np.inf
        is_within = (times[1:] > start + TOLERANCE_S) & (times[:-1] < end - TOLERANCE_S)
        return float(np.diff(times)[is_within].max(initial=0))
