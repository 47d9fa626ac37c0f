"""Control from a camera, one frame at a time, and the memory that it can fill as it drives."""

import uuid
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from data_builders.drives.windows import SPACING, SPAN, Window
from data_builders.errors import InputError
from data_builders.files.frames import Frame, as_frame, as_jpeg
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import is_stored
from data_builders.sources import PathName
from memdccp.batching import read_pictures, resized
from memdccp.controller import Controller
from memdccp.knowledge import add_to_knowledge_base, build_knowledge_base
from memdccp.looks import describe
from memdccp.place_memory import PlaceMemory

CAPACITY = 18_000  # half an hour at 10 Hz
_SETTLING = 30
"""Frames before a moment can be recalled. The last few metres look like this spot, and say nothing of what follows."""
_REINDEX_EVERY, _REINDEX_SHARE = 10, 0.02


class _Moment(NamedTuple):
    window: Window
    run: int
    looks: list[FloatArray]
    prediction: FloatArray


def _command(command: Any) -> tuple[float, float]:
    try:
        v, w = map(float, (command["v"], command["w"]) if isinstance(command, dict) else command)
    except (KeyError, TypeError, ValueError):
        v = w = np.nan
    if not np.isfinite([v, w]).all():
        raise InputError(f"command is {command!r}. Give the driver's (v, w), in m/s and rad/s.")
    return v, w


class ControlStream:
    """Is called with each camera frame in turn, and returns the control. Until nine have come, the first repeats.

    With `remember`, a frame that comes with the driver's `command` joins a memory of the last `capacity` such frames.
    """

    def __init__(self, controller: Controller, remember: bool = False, capacity: int = CAPACITY) -> None:
        if isinstance(capacity, bool) or not isinstance(capacity, int | np.integer) or capacity < 1:
            raise InputError(f"capacity is {capacity!r}. Give the number of moments to remember, 1 or more.")
        if remember and controller.blending.key != "place":
            raise InputError(f"A stream remembers by place, and key is {controller.blending.key!r}. Leave it out.")
        self._controller, self._remembers = controller, remember
        self._pictures: deque[np.ndarray] = deque(maxlen=SPAN + 1)
        self._frames: deque[Frame] = deque(maxlen=SPAN + 1)
        self._looks: deque[FloatArray] = deque(maxlen=SPAN + 1)
        self._moments: deque[_Moment] = deque(maxlen=int(capacity))
        self._memory: PlaceMemory | None = None
        self._name, self._run, self._frame = f"stream-{uuid.uuid4().hex[:8]}", 0, -1
        self._unindexed = self._indexed_at = 0
        self._descriptor = controller.descriptor if controller.blending.key == "place" else None

    @property
    def remembered(self) -> int:
        """How many moments it holds."""
        return len(self._moments)

    def reset(self) -> None:
        """Forget the frames so far, as at the start of a new run. What was remembered stays."""
        for recent in (self._pictures, self._frames, self._looks):
            recent.clear()
        self._run, self._frame = self._run + 1, -1
        self._index()

    def _index(self) -> None:
        settled = [m for m in self._moments if m.run < self._run or m.window.frame <= self._frame - _SETTLING]
        self._unindexed, self._indexed_at, self._memory = self.remembered - len(settled), self._frame, None
        if settled:
            windows, runs, looks, predictions = zip(*settled, strict=True)
            targets = self._controller.model.config.normalised([window.target for window in windows])
            moments = np.column_stack([runs, [window.frame for window in windows]])
            self._memory = PlaceMemory(
                [w.id for w in windows], np.array(looks), np.array(predictions), targets, moments
            )

    def _remember(self, command: tuple[float, float] | None, prediction: FloatArray) -> None:
        if command is not None and self._frame >= SPAN:
            drive, frames = f"{self._name}-{self._run}", tuple(self._frames)[::SPACING]
            window = Window(f"{drive}/{self._frame}", frames, command, drive, self._frame, "stream")
            self._moments.append(_Moment(window, self._run, list(self._looks)[::SPACING], prediction))
            self._unindexed += 1
        if self._unindexed and self._frame - self._indexed_at >= max(_REINDEX_EVERY, _REINDEX_SHARE * self.remembered):
            self._index()

    def __call__(self, frame: Any, command: Any = None) -> dict[str, Any]:
        """`command` is what the driver did at this frame, as (v, w). It does not enter this frame's result."""
        if command is not None and not self._remembers:
            raise InputError("This stream does not remember, so it takes no command. Make it with remember=True.")
        controller, command, frame = self._controller, None if command is None else _command(command), as_frame(frame)
        picture, repeats = resized(frame, controller.model.config), 1 if self._pictures else SPAN + 1
        controller.refresh()
        looks = None
        if self._descriptor is not None:
            if controller.descriptor.fingerprint != self._descriptor.fingerprint:
                raise InputError("The knowledge base was rebuilt with other place keys. Start a new stream.")
            self._looks.extend([describe(self._descriptor, [frame])[0]] * repeats)
            looks = np.array([list(self._looks)[::SPACING]])
        self._pictures.extend([picture] * repeats)
        self._frame += 1
        readings = read_pictures(controller.model, np.array([list(self._pictures)[::SPACING]]))
        control = controller.correct(readings, None, looks, self._memory)[0]
        if self._remembers:
            self._frames.append(as_jpeg(frame))
            self._remember(command, readings.prediction[0])
        return control.to_json()

    def save(self, folder: PathName) -> KnowledgeBase:
        """Write what it remembers as a knowledge base, or add it to the one that is in `folder`."""
        model, windows = self._controller.model, [moment.window for moment in self._moments]
        if not windows:
            raise InputError(f"{folder}: nothing is remembered yet. Give nine frames, the last with its command.")
        if is_stored(Path(folder)):
            return add_to_knowledge_base(model, KnowledgeBase(Path(folder)), windows)
        return build_knowledge_base(model, windows, Path(folder), self._descriptor)
