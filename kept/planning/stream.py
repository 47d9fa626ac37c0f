"""Planning a drive as it happens, one frame at a time."""

import os
import uuid
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.control.trail import TOLERANCE_S, Trail, require_later
from data_builders.drives.clip import FUTURE_TIMES, HORIZON_S, PAST_TIMES, STEP_S, Clip, future_from_positions
from data_builders.drives.manoeuvres import require_command, require_instruction
from data_builders.drives.road_users import road_users_from
from data_builders.errors import InputError
from data_builders.files.frames import Frame, as_jpeg, held_frame
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import Provenance
from data_builders.knowledge.manifest import Conventions
from data_builders.runtime.turns import OneCaller
from kept.planning.inputs import clip_from_input, pose_from_input
from kept.retrieval.growing_rows import GrowingRows

_LONGEST_REMEMBERED_GAP_S = 2.1 * STEP_S  # one dropped frame, at the lowest rate


class PlanStream:
    """A stream is called with the front frame and the pose. It returns None for 3 s, and then a plan each time.

    With a `memory`, a moment joins that every 0.5 s, once its 3 s have passed.
    """

    def __init__(
        self,
        plan: Callable[[Clip], dict[str, Any]],
        memory: GrowingRows | None = None,
        name: str | None = None,
        turn: AbstractContextManager[Any] | None = None,
        conventions: Conventions | None = None,
    ) -> None:
        """`turn` is held during a step, where other threads share the model or the memory's keys."""
        self._alone, self._turn = OneCaller("stream"), turn or nullcontext()
        self._plan, self._memory = plan, memory
        self._conventions = conventions or Conventions()
        self._identity = uuid.uuid4().hex[:12]  # two streams may have one name
        self.name = name or f"stream-{datetime.now(UTC):%Y%m%d-%H%M%S}-{self._identity[:4]}"
        self._step, self._now = -1, -np.inf
        self.reset()

    @property
    def remembered(self) -> int:
        """Count the moments in the stream's own memory."""
        return 0 if self._memory is None else len(self._memory)

    def reset(self) -> None:
        """Start again, as at another place or on another clock. What is remembered stays."""
        self._trail, self._waiting = Trail(), deque[Clip]()
        self._kind: tuple[bool, bool] | None = None
        self._last_time: float | None = None
        self._offset = self._start = 0.0
        self._without_frame: tuple[float | None, FloatArray] | None = None

    def save(self, folder: str | os.PathLike[str]) -> KnowledgeBase:
        """Write what is remembered as a knowledge base. One that is in `folder` already is added to."""
        if self._memory is None:
            raise InputError(f"{folder}: this stream has no memory to save. Make it with stream(remember=True).")
        with self._turn:
            return self._memory.save(Path(folder), self._conventions)

    def _advance(self, time: float | None, pose: FloatArray, frame: Frame | None) -> None:
        self._step += 1
        given = self._step * STEP_S if time is None else time
        if self._last_time is None:  # clips on the two sides of a reset share no moment
            self._offset = max(0.0, self._now + 2 * HORIZON_S + STEP_S - given)
            self._start = given + self._offset
        self._last_time, self._now = given, given + self._offset
        if time is not None and not self._trail.leads_to(self._now, pose):
            self._trail = Trail()
        self._trail.add(self._now, pose, frame)

    def _present(self, pose: FloatArray, given: dict[str, Any]) -> Clip:
        moments = self._now + PAST_TIMES
        history = to_ego_frame(self._trail.poses_at(moments)[:, :2], pose)
        return replace(
            clip_from_input({"history": history} | given),
            id=f"{self._identity}/{self._step}",
            frames=self._trail.frames_at(moments),
            pose=pose,
            drive=self._identity,
            time=self._now,
            origin="stream",
        )

    def _remember(self, memory: GrowingRows, present: Clip) -> None:
        """Add the clips whose futures have now been driven, unless a gap lies in them."""
        while self._waiting and self._waiting[0].time + HORIZON_S <= self._now + TOLERANCE_S:
            clip = self._waiting.popleft()
            if self._trail.longest_gap(clip.time - HORIZON_S, clip.time + HORIZON_S) <= _LONGEST_REMEMBERED_GAP_S:
                driven = self._trail.poses_at(clip.time + FUTURE_TIMES)[:, :2]
                memory.add(replace(clip, future=future_from_positions(to_ego_frame(driven, clip.pose))))
        if not self._waiting or self._now >= self._waiting[-1].time + 0.9 * STEP_S:
            source = Provenance((self._identity,), self._identity)
            named = replace(present, id=f"{self.name}/{self._step}", drive=self.name, provenance=source)
            self._waiting.append(replace(named, command=None, forecasts=None, instruction=None))

    def _take(self, frame: Any, pose: FloatArray, time: float | None) -> None:
        """A moment whose frame cannot be read still counts for the clock and the odometry, unless it is given again."""
        missed, self._without_frame = self._without_frame, None
        if missed is not None and (not np.array_equal(missed[1], pose) if time is None else time > (missed[0] or 0)):
            self._advance(*missed, None)
        try:
            picture = None if frame is None else held_frame(frame, self._conventions.rotate)[0]
        except InputError:
            self._without_frame = time, pose
            raise
        self._advance(time, pose, picture if picture is None or self._memory is None else as_jpeg(picture))

    def __call__(
        self,
        frame: Any,
        pose: Any,
        status: Any = None,
        waypoint: Any = None,
        time: float | None = None,
        *,
        command: str | None = None,
        forecasts: Any = None,
        instruction: str | None = None,
    ) -> dict[str, Any] | None:
        """Return the plan from this moment on.

        Args:
            frame: None for a car with no camera.
            pose: (x, y, yaw) in any fixed frame.
            time: in seconds. With it, frames may come at any rate. Without, they must be 0.5 s apart.
            command, instruction, forecasts: as in a pipeline's input. Forecasts are in the vehicle's present frame.
            status, waypoint: are as in a pipeline's input.
        """
        given = {"status": status, "waypoint": waypoint, "command": require_command(command), "forecasts": forecasts}
        given["instruction"] = require_instruction(instruction)
        road_users_from(forecasts)  # refused now, so that the step changes nothing
        with self._alone, self._turn:
            return self._step_to(frame, pose, given, time)

    def _step_to(self, frame: Any, pose: Any, given: dict[str, Any], time: float | None) -> dict[str, Any] | None:
        now, kind = pose_from_input({"pose": pose}), (frame is None, time is None)
        if self._kind not in (None, kind):
            raise InputError(
                "A stream takes a frame at every step, or at none, and a time likewise. Call reset() before changing."
            )
        seconds = None if time is None else require_later(time, self._last_time)
        self._kind = kind
        self._take(frame, now, seconds)
        if self._now < self._start + HORIZON_S - TOLERANCE_S or len(self._trail.times) == 1:
            return None
        try:
            present = self._present(now, given)
        except InputError:
            self._waiting.clear()  # their futures would hold the jump
            raise
        if self._memory is not None:
            self._remember(self._memory, present)
        return self._plan(present)
