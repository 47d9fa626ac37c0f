"""The memory that a stream fills as it drives."""

from collections import deque
from pathlib import Path

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import is_stored
from data_builders.knowledge.places import Whitening
from kept.retrieval.key_choice import recorded_keys
from kept.retrieval.keys import KeyMaker
from kept.retrieval.knowledge import add_to_knowledge_base, build_knowledge_base
from kept.retrieval.memory import ClipMemory

CAPACITY = 3600  # half an hour
_REFIT_AFTER = 0.1  # the share of the entries that may be newer than the whitening


class StreamMemory:
    """Holds the last `capacity` clips that were added."""

    def __init__(self, keys: KeyMaker, capacity: int = CAPACITY, by_position: bool = False) -> None:
        if isinstance(capacity, bool) or not isinstance(capacity, int | np.integer) or capacity < 1:
            raise InputError(f"capacity is {capacity!r}. Give the number of moments to remember, 1 or more.")
        self.keys, self.by_position = keys, by_position
        self._entries: deque[tuple[Clip, FloatArray]] = deque(maxlen=int(capacity))
        self._whitening: Whitening | None = None
        self._since_fitted = 0

    def __len__(self) -> int:
        return len(self._entries)

    def add(self, clip: Clip) -> None:
        self._entries.append((clip, self.keys.keys([clip])[0]))
        self._since_fitted += 1

    def searchable(self) -> ClipMemory:
        """The clips that it holds now."""
        if self._since_fitted > _REFIT_AFTER * len(self):
            self._whitening, self._since_fitted = None, 0
        clips, made = [clip for clip, _ in self._entries], np.array([key for _, key in self._entries])
        memory = ClipMemory(clips, made, self.keys, self.by_position, self._whitening)
        self._whitening = memory.whitening
        return memory

    def save(self, folder: Path) -> KnowledgeBase:
        """Write a new knowledge base, or add to the one that is in `folder`."""
        clips = [clip for clip, _ in self._entries]
        if not clips:
            raise InputError(f"{folder}: nothing is remembered yet. A moment needs 3 s before it and 3 s after it.")
        if is_stored(folder):
            base = KnowledgeBase(folder)
            if recorded_keys(base).by_position and not self.by_position:
                raise InputError(
                    f"{folder}: is searched by position, and this stream's poses may be in another frame. "
                    "Save in a new folder."
                )
            return add_to_knowledge_base(base, clips, self.keys)
        return build_knowledge_base(clips, folder, self.keys, by_position=self.by_position)
