"""Planning a drive as it happens, one frame at a time."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from data_builders.drives.clip import PAST_TIMES
from data_builders.errors import InputError
from data_builders.files.frames import as_frame
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.models.pipelines import numbers_of


class PlanStream:
    """Is called every 0.5 s with the front frame and the pose. It returns None six times, and then a plan each time."""

    def __init__(self, plan: Callable[[dict[str, Any]], dict[str, Any]]) -> None:
        self._plan = plan
        self._past: deque[tuple[bytes | None, FloatArray]] = deque(maxlen=len(PAST_TIMES))

    def reset(self) -> None:
        """Forget the frames so far, as after a gap."""
        self._past.clear()

    def __call__(self, frame: Any, pose: Any, status: Any = None, waypoint: Any = None) -> dict[str, Any] | None:
        """`pose` is (x, y, yaw) in any fixed frame. `frame` is None for a car with no camera."""
        now = numbers_of({"pose": pose}, "pose", [(3,)], "x and y in metres, and yaw in radians")
        if self._past and (frame is None) != (self._past[-1][0] is None):
            raise InputError("A stream takes a frame at every step, or at none. Call reset() before changing.")
        # Read now: the caller may reuse the file or the array.
        self._past.append((None if frame is None else as_frame(frame).read(), now))
        if len(self._past) < len(PAST_TIMES):
            return None
        frames, poses = zip(*self._past, strict=True)
        history = to_ego_frame(np.array(poses)[:, :2], now)
        return self._plan(
            {"frames": None if frame is None else frames, "history": history, "status": status, "waypoint": waypoint}
        )
