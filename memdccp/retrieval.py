"""Finding a window's neighbours in the memory. It never gets one that shares a moment with it."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from data_builders.drives.windows import SPAN, Window, circuit_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import stored_name
from data_builders.knowledge.faiss_search import NO_ROW, attach_index, search_allowed
from data_builders.knowledge.places import PlaceDescriptor
from data_builders.knowledge.shards import StoredFrame
from data_builders.sources import PathName
from memdccp.batching import NetworkOutputs
from memdccp.blending import Blending, situations
from memdccp.index import SAMPLES, empty_index
from memdccp.looks import describe, descriptor_of
from memdccp.modeling import MemDCCPModel
from memdccp.networks import FEATURES
from memdccp.place_memory import PlaceMemory

_ANY_SITUATION = -1
_DESCRIBED_AT_ONCE = 64


class WindowMemory:
    """One state of a knowledge base, with an index for each key, situation and circuit that is asked for."""

    def __init__(self, base: KnowledgeBase, model: MemDCCPModel) -> None:
        base.require(SAMPLES)
        base.require_encoder(model.fingerprint(), "memdccp")
        if not len(base):
            raise InputError(f"{base.folder}: the memory is empty. Add drives to it, or set k to 0.")
        self.base, self.keys = base, NetworkOutputs(base.vectors("key", 2), base.vectors("features", FEATURES))
        self.targets = model.config.normalised(base.vectors("target", 2))
        drives = base.table["drive"].combine_chunks().dictionary_encode()
        self._numbers = {name: number for number, name in enumerate(drives.dictionary.to_pylist())}
        self._drives, self._frames = drives.indices.to_numpy(), base.table["frame"].to_numpy()
        self._circuits = np.array([circuit_of(name) for name in self._numbers])[self._drives]
        self._device = model.device
        self._indexes: dict[tuple[str, int, str | None], tuple[IntArray, Any]] = {}

    @cached_property
    def descriptor(self) -> PlaceDescriptor:
        return descriptor_of(self.base, self._device)

    @cached_property
    def places(self) -> PlaceMemory:
        """A row stores its last frame's description. Frames that no row ends on are described here."""
        names, stored = self.base.column("frames").to_pylist(), {}
        if "place" in self.base.manifest.keys:
            vectors = self.base.vectors("place", self.descriptor.size)
            stored = {frames[-1]: vector for frames, vector in zip(names, vectors, strict=True)}
        missing = [name for name in dict.fromkeys(chain.from_iterable(names)) if name not in stored]
        for start in range(0, len(missing), _DESCRIBED_AT_ONCE):
            some = missing[start : start + _DESCRIBED_AT_ONCE]
            vectors = describe(self.descriptor, [StoredFrame(self.base.frames, name) for name in some])
            stored.update(zip(some, vectors, strict=True))
        looks = np.array([[stored[name] for name in frames] for frames in names])
        moments = np.column_stack([self._drives, self._frames])
        return PlaceMemory(self.base.ids, looks, self.keys.prediction, self.targets, moments)

    def _index(self, key: str, situation: int, circuit: str | None) -> tuple[IntArray, Any]:
        if (key, situation, circuit) not in self._indexes:
            keys = getattr(self.keys, key)
            alike = (situation == _ANY_SITUATION) | (situations(self.keys.prediction) == situation)
            rows = np.flatnonzero(alike & ((self._circuits == circuit) | (circuit is None)))
            index = empty_index(keys.shape[1])
            if key == "prediction" and len(rows) == len(keys):
                index = attach_index(self.base, index)
            else:
                index.add(keys[rows])
            self._indexes[key, situation, circuit] = np.append(rows, NO_ROW), index  # so that NO_ROW maps to itself
        return self._indexes[key, situation, circuit]

    def _number_of(self, window: Window) -> int:
        return self._numbers.get(stored_name(self.base.manifest, window.drive, window.provenance), -1)

    def moments_of(self, windows: Sequence[Window | None]) -> IntArray:
        """(windows, 2): the number of each one's drive in this memory, or -1, and its frame."""
        return np.array([(self._number_of(window), window.frame) if window else (-1, 0) for window in windows])

    def search(
        self, readings: NetworkOutputs, windows: Sequence[Window | None] | None, blending: Blending, circuit: str = ""
    ) -> tuple[IntArray, FloatArray]:
        """Rows (windows, k), nearest first, and their distances. A query with no window is on `circuit`."""
        count, queries = min(blending.k, len(self.base)), getattr(readings, blending.key)
        windows = windows or [None] * len(queries)
        own = self.moments_of(windows)
        kinds = situations(readings.prediction).tolist() if blending.by_situation else [_ANY_SITUATION] * len(queries)
        groups = defaultdict(list)
        for row, (kind, window) in enumerate(zip(kinds, windows, strict=True)):
            place = circuit_of(window.drive if window else circuit) if blending.same_circuit else None
            groups[kind, place].append(row)
        rows, squares = np.empty((len(queries), count), int), np.empty((len(queries), count))
        for where, group in groups.items():
            rows[group], squares[group] = self._search(
                queries[group], own[group], count, *self._index(blending.key, *where)
            )
        return rows, np.sqrt(squares.clip(0))

    def _search(
        self, queries: FloatArray, own: IntArray, count: int, rows: IntArray, index: Any
    ) -> tuple[IntArray, FloatArray]:
        def overlapping(found: IntArray) -> np.ndarray:
            return (self._drives[rows[found]] == own[:, :1]) & (abs(self._frames[rows[found]] - own[:, 1:]) <= SPAN)

        most_overlapping = 2 * SPAN + 1 if (own[:, 0] >= 0).any() else 0
        found, squares = search_allowed(index, queries, count, overlapping, most_overlapping)
        return rows[found], squares


def open_memory(model: MemDCCPModel, knowledge_base: PathName | None) -> WindowMemory | None:
    """The given knowledge base, or else the model's own, if it has one."""
    base = model.knowledge_base(knowledge_base)
    return None if base is None else WindowMemory(base, model)
