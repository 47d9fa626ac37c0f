"""Control from a camera, one frame at a time, and the memory that it can fill as it drives."""

import uuid
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from data_builders.control.trail import Trail, require_later
from data_builders.drives.windows import SPACING, SPAN, Window
from data_builders.errors import InputError
from data_builders.files.frames import Frame, as_jpeg, held_frame
from data_builders.geometry import FloatArray
from data_builders.hub.embedding import build_or_add
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.growing import require_capacity
from data_builders.places.localizer import Localizer
from data_builders.places.shift import edge_spectrum
from data_builders.runtime.turns import OneCaller, turn_at
from data_builders.sources import PathName
from memdccp.controller import Controller, Located
from memdccp.knowledge import add_to_knowledge_base, build_knowledge_base
from memdccp.place_memory import GrowingMemory
from memdccp.window_reader import FRAME_S, WINDOW_TIMES, WindowReader

CAPACITY = 18_000  # half an hour at 10 Hz
_RECOGNISED = 0.5


def _command(command: Any) -> tuple[float, float]:
    try:
        v, w = map(float, (command["v"], command["w"]) if isinstance(command, dict) else command)
    except (KeyError, TypeError, ValueError):
        v = w = np.nan
    if not np.isfinite([v, w]).all():
        raise InputError(f"command is {command!r}. Give the driver's (v, w), in m/s and rad/s.")
    return v, w


class ControlStream:
    """A stream is called with each camera frame in turn, and returns the control.

    Until nine frames have come, the first one stands in for the missing ones.

    With `remember`, a frame that comes with the driver's `command` joins a memory of the last `capacity` such frames.
    """

    def __init__(self, controller: Controller, remember: bool = False, capacity: int = CAPACITY) -> None:
        require_capacity(capacity)
        if remember and controller.blending.key != "place":
            raise InputError(f"A stream remembers by place, and key is {controller.blending.key!r}. Leave it out.")
        self._controller, self._read = controller, WindowReader(controller.model)
        self._descriptor = controller.descriptor if controller.blending.key == "place" else None
        self._memory = GrowingMemory(controller.descriptor, capacity) if remember else None
        self._as_jpeg = lru_cache(4 * SPAN)(as_jpeg)
        self._name, self._run = f"stream-{uuid.uuid4().hex[:8]}", -1
        self._alone = OneCaller("stream")
        self.reset()

    @property
    def remembered(self) -> int:
        """Count the moments in the stream's own memory."""
        return 0 if self._memory is None else len(self._memory.windows)

    def reset(self) -> None:
        """Forget the frames so far, as at the start of a new run. What was remembered stays."""
        self._run += 1
        self._trail, self._drive = Trail(), f"{self._name}-{self._run}"
        self._localizers: dict[int, Localizer] = {}
        self._is_timed: bool | None = None
        self._start, self._frame = 0.0, -1

    def _locate(self, image: Image.Image, views: FloatArray, frames: float) -> Located | None:
        """On the stream's own memory, of this very vehicle, unless the knowledge base knows the place better."""
        known = self._controller.memory
        memories = [None if self._memory is None else self._memory.now(), None if known is None else known.by_place]
        best, spectrum = None, edge_spectrum(image)
        for number, memory in enumerate(memories):
            if memory is None:
                continue
            if number not in self._localizers or self._localizers[number].places is not memory.places:
                self._localizers[number] = memory.places.localizer()
            localizer = self._localizers[number]
            localizer.update(views, frames=frames, excluded=memory.own_answer(self._drive, self._frame))
            located = Located(memory, localizer.belief, localizer.fix(spectrum), views[0])
            if best is None or located.probability > max(best.probability, _RECOGNISED):
                best = located
        return best

    def _advance(self, frame: Frame, time: float | None) -> float:
        """Returns how many frames of a window have passed since the last call."""
        last = self._trail.times[-1] if self._trail.times else None
        if self._is_timed not in (None, time is not None):
            raise InputError("A stream takes a time at every step, or at none. Call reset() before changing.")
        now = (self._frame + 1) * FRAME_S if time is None else require_later(time, last)
        self._is_timed, self._start = time is not None, now if last is None else self._start
        self._frame = round((now - self._start) / FRAME_S)
        self._trail.add(now, np.zeros(3), frame)
        return 1.0 if last is None else (now - last) / FRAME_S

    def _remember(
        self, frames: tuple[Frame, ...], command: tuple[float, float], vector: FloatArray, prediction: FloatArray
    ) -> None:
        assert self._memory is not None
        name, now, windows = f"{self._drive}/{self._frame}", self._trail.times[-1], self._memory.windows
        is_whole = self._trail.longest_gap(now + WINDOW_TIMES[0], now) <= SPACING * FRAME_S
        if is_whole and not (windows and windows[-1].id == name):
            kept, time = tuple(map(self._as_jpeg, frames)), now if self._is_timed else None
            window = Window(name, kept, command, self._drive, self._frame, "stream", time=time)
            self._memory.add(window, vector, prediction, self._controller.model.config.normalised(command))

    def __call__(self, frame: Any, command: Any = None, time: float | None = None) -> dict[str, Any]:
        """Return the control for this `frame`.

        Args:
            command: what the driver did at this frame, as (v, w). It does not enter this frame's result.
            time: in seconds. With it, frames may come at any rate, and a window's are 0.4 s apart.
        """
        with self._alone, turn_at(self._controller.model):
            return self._step(frame, command, time)

    def _step(self, frame: Any, command: Any, time: float | None) -> dict[str, Any]:
        if command is not None and self._memory is None:
            raise InputError("This stream does not remember, so it takes no command. Make it with remember=True.")
        controller, descriptor = self._controller, self._descriptor
        command = None if command is None else _command(command)
        held, image = held_frame(frame, controller.conventions.rotate)
        controller.refresh()
        if descriptor is not None and controller.descriptor.fingerprint != descriptor.fingerprint:
            raise InputError("The knowledge base was rebuilt with other place keys. Start a new stream.")
        passed = self._advance(held, time)
        frames, readings = self._read(self._trail)
        if descriptor is None:
            return controller.correct(readings)[0].to_json()
        views, prediction = descriptor.views([image])[0], readings.prediction[0]
        located = self._locate(image, views, passed) if controller.blending.k else None
        control = controller.correct(readings)[0] if located is None else controller.at_place(prediction, located)
        if command is not None:
            self._remember(frames, command, views[0], prediction)
        return control.to_json()

    def save(self, folder: PathName) -> KnowledgeBase:
        """Write what it remembers as a knowledge base, or add it to the one that is in `folder`."""
        model, windows = self._controller.model, [] if self._memory is None else list(self._memory.windows)
        if not windows:
            raise InputError(f"{folder}: nothing is remembered yet. Give nine frames, the last with its command.")
        return build_or_add(
            Path(folder),
            lambda new: build_knowledge_base(
                model, windows, new, self._descriptor, conventions=self._controller.conventions
            ),
            lambda base: add_to_knowledge_base(model, base, windows),
        )
