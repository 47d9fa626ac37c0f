"""What lets work on a frame be done once: its identity, and a bounded cache."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

from data_builders.files.frames import Frame
from data_builders.knowledge.manifest import digest
from data_builders.knowledge.shards import StoredFrame

Value = TypeVar("Value")


def frame_id(frame: Frame) -> str:
    """By content, since a camera may write every frame to one path. It is also a stored frame's id."""
    return frame.id if isinstance(frame, StoredFrame) else digest(frame.read())


class FrameCache(Generic[Value]):
    """Keeps the values of the `size` frames that were last asked for."""

    def __init__(self, size: int) -> None:
        self.size, self._state = size, None
        self._values: OrderedDict[str, Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._values)

    def get(self, frames: Sequence[Frame], make: Callable[[list[Frame]], Sequence[Value]], state: Any) -> list[Value]:
        """`make` is given the frames that are new. A `state` other than the last one empties the cache first."""
        if state != self._state:
            self._state, self._values = state, OrderedDict()
        ids = {frame: frame_id(frame) for frame in dict.fromkeys(frames)}
        if new := {name: frame for frame, name in ids.items() if name not in self._values}:
            self._values.update(zip(new, make(list(new.values())), strict=True))
        found = [self._values[ids[frame]] for frame in frames]
        for name in ids.values():
            self._values.move_to_end(name)
        while len(self._values) > self.size:
            self._values.popitem(last=False)
        return found
