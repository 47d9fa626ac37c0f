"""Planning a drive as it happens, one frame at a time."""

import os
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import FUTURE_TIMES, HORIZON_S, PAST_TIMES, STEP_S, Clip, future_from_positions
from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame, Frame, as_frame, as_jpeg
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.knowledge.base import KnowledgeBase
from kept.inputs import clip_from_input, pose_from_input
from kept.retrieval.memory import Memory
from kept.retrieval.stream_memory import StreamMemory


class PlanStream:
    """Is called every 0.5 s with the front frame and the pose. It returns None six times, and then a plan each time.

    With a `memory`, each moment joins that once its 3 s have passed.
    """

    def __init__(
        self,
        plan: Callable[[Clip, Memory | None], dict[str, Any]],
        memory: StreamMemory | None = None,
        name: str | None = None,
    ) -> None:
        self._plan, self._memory = plan, memory
        self.name = name or f"stream-{datetime.now(UTC):%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}"
        self._past: deque[tuple[Frame | None, FloatArray]] = deque(maxlen=len(PAST_TIMES))
        self._waiting: deque[Clip] = deque()
        self._step, self._gaps = -1, 0

    @property
    def remembered(self) -> int:
        """How many moments its own memory holds."""
        return 0 if self._memory is None else len(self._memory)

    def reset(self) -> None:
        """Start again, as after a gap. What is remembered stays."""
        self._past.clear()
        self._waiting.clear()
        self._gaps += 1

    def save(self, folder: str | os.PathLike[str]) -> KnowledgeBase:
        """Write what is remembered as a knowledge base. One that is in `folder` already is added to."""
        if self._memory is None:
            raise InputError(f"{folder}: this stream has no memory to save. Make it with stream(remember=True).")
        return self._memory.save(Path(folder))

    def _present(self, status: Any, waypoint: Any) -> Clip:
        frames, poses = zip(*self._past, strict=True)
        history = to_ego_frame(np.array(poses)[:, :2], poses[-1])
        return replace(
            clip_from_input({"history": history, "status": status, "waypoint": waypoint}),
            id=f"{self.name}/{self._step}",
            frames=() if frames[-1] is None else frames,
            pose=poses[-1],
            drive=self.name,
            # Clips on the two sides of a gap share no moment.
            time=self._step * STEP_S + self._gaps * 2 * HORIZON_S,
            origin="stream",
        )

    def _remember(self, memory: StreamMemory, present: Clip) -> None:
        """Add the clip of 3 s ago, whose future is `present`'s past."""
        self._waiting.append(present)
        if len(self._waiting) > len(FUTURE_TIMES):
            clip = self._waiting.popleft()
            driven = np.array([later.pose[:2] for later in self._waiting])
            memory.add(replace(clip, future=future_from_positions(to_ego_frame(driven, clip.pose))))

    def __call__(self, frame: Any, pose: Any, status: Any = None, waypoint: Any = None) -> dict[str, Any] | None:
        """`pose` is (x, y, yaw) in any fixed frame. `frame` is None for a car with no camera."""
        now = pose_from_input({"pose": pose})
        if self._past and (frame is None) != (self._past[-1][0] is None):
            raise InputError("A stream takes a frame at every step, or at none. Call reset() before changing.")
        # Read now: the caller may reuse the file or the array.
        picture: Frame | None = None if frame is None else BytesFrame(as_frame(frame).read())
        if picture is not None and self._memory is not None:
            picture = as_jpeg(picture)
        self._past.append((picture, now))
        self._step += 1
        if len(self._past) < len(PAST_TIMES):
            return None
        try:
            present = self._present(status, waypoint)
        except InputError:
            self._waiting.clear()  # their futures would skip this step
            raise
        if self._memory is None:
            return self._plan(present, None)
        self._remember(self._memory, present)
        return self._plan(present, self._memory.searchable())
