"""Carrying a localizer's belief from each clip of a stream to the next."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from data_builders.drives.clip import HORIZON_S, Clip
from data_builders.places.localizer import Localizer
from kept.retrieval.memory import Memory

Following = Callable[[Memory, Clip], Localizer | None]
"""Gives the localizer on a memory's map that has followed a vehicle up to that clip's present."""


class StreamLocalizers:
    """A `Following` for one stream. It starts afresh after a pause, and on a knowledge base that has changed."""

    def __init__(self) -> None:
        self._last: WeakKeyDictionary[Memory, tuple[Localizer, float]] = WeakKeyDictionary()

    def __call__(self, memory: Memory, clip: Clip) -> Localizer | None:
        if not clip.frames or memory.places is None:
            return None
        localizer, time = self._last.get(memory, (None, 0.0))
        if localizer is not None and 0 < clip.time - time <= HORIZON_S:
            memory.follow(localizer, clip, clip.time - time)
        else:
            localizer = memory.localized(clip)
        self._last[memory] = localizer, clip.time
        return localizer
