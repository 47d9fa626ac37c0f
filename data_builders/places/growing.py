"""The memory that a stream fills as it drives."""

from collections import deque
from typing import Generic, TypeVar

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.place_map import Keyframe, PlaceMap
from data_builders.places.row_queue import RowQueue
from data_builders.places.whitening import Whitening

Entry = TypeVar("Entry")

_REFIT_AFTER = 0.2  # the share of the keyframes that may be newer than the whitening
_FIT_ON = 256  # few enough for a control step


def require_capacity(capacity: int) -> int:
    if isinstance(capacity, bool) or not isinstance(capacity, int | np.integer) or capacity < 1:
        raise InputError(f"capacity is {capacity!r}. Give the number of moments to remember, 1 or more.")
    return int(capacity)


class GrowingMap(Generic[Entry]):
    """The last `capacity` keyframes, each with what a model remembers of that moment."""

    def __init__(self, descriptor: PlaceDescriptor, capacity: int, always_hnsw: bool = False) -> None:
        self.descriptor, self._always_hnsw = descriptor, always_hnsw
        self.entries: deque[Entry] = deque(maxlen=require_capacity(capacity))
        self.places: PlaceMap | None = None
        self._vectors, self._numbers = RowQueue(), RowQueue()
        self._since_fitted = 0

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def numbers(self) -> FloatArray:
        """(entries, size): those that came with each entry."""
        return self._numbers.rows

    def add(self, entry: Entry, keyframe: Keyframe, vector: FloatArray, numbers: FloatArray) -> None:
        """`vector` is the keyframe's descriptor."""
        self.entries.append(entry)
        self._vectors.append(vector, len(self))
        self._numbers.append(numbers, len(self))
        if self.places is None:
            self.places = PlaceMap(self.descriptor, [keyframe], vector[None], always_hnsw=self._always_hnsw)
            return
        self.places.append(keyframe, vector, len(self))
        self._since_fitted += 1
        if self._since_fitted > _REFIT_AFTER * len(self):
            vectors, self._since_fitted = self._vectors.rows, 0
            self.places.fit(vectors, Whitening.fit(vectors, _FIT_ON))
