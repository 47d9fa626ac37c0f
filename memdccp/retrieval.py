"""Finding a window's neighbours in the memory. It never gets one that shares a moment with it."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from data_builders.drives.windows import SPAN, Window, circuit_of, windows_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import stored_name
from data_builders.knowledge.faiss_search import NO_ROW, attach_index, search_allowed
from data_builders.knowledge.own_answer import Moments
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.place_map import PlaceMap
from data_builders.progress import notices
from data_builders.sources import PathName
from memdccp.batching import Network, NetworkOutputs, read_windows_with
from memdccp.blending import Blending, situations
from memdccp.controls import FEATURES
from memdccp.descriptors import describe_windows, descriptor_of, stores_places
from memdccp.index import SAMPLES, empty_index
from memdccp.place_memory import PlaceMemory, keyframes_of

_ANY_SITUATION = -1
_RETIRED_NETWORKS = ("memdccp-9ffb1d0d5799adea",)
"""Of bundled models that have been replaced."""


def has_retired_keys(base: KnowledgeBase, model: Network) -> bool:
    return base.manifest.encoder in _RETIRED_NETWORKS and base.manifest.encoder != model.fingerprint()


def stored_readings(base: KnowledgeBase, model: Network) -> NetworkOutputs:
    """What the network makes of each row. Those of a retired network are embedded again from their frames."""
    if has_retired_keys(base, model):
        notices.warning("%s: was built with an earlier bundled model, and is embedded again.", base.folder)
        return read_windows_with(model, windows_of(base))
    base.require_encoder(model.fingerprint(), "memdccp")
    return NetworkOutputs(base.vectors("key", 2), base.vectors("features", FEATURES))


class WindowMemory:
    """One state of a knowledge base, with an index for each key, situation and circuit that is asked for."""

    def __init__(self, base: KnowledgeBase, model: Network) -> None:
        base.require(SAMPLES)
        if not len(base):
            raise InputError(f"{base.folder}: the memory is empty. Add drives to it, or set k to 0.")
        self.base, self.keys = base, stored_readings(base, model)
        self._has_stored_keys = not has_retired_keys(base, model)
        self.targets = model.config.normalised(base.vectors("target", 2))
        drives = base.table["drive"].to_pylist()
        self._moments = Moments(drives, base.table["frame"].to_pylist())
        self._circuits = np.array([circuit_of(name) for name in drives])
        self._device = model.device
        self._indexes: dict[tuple[str, int, str | None], tuple[IntArray, Any]] = {}

    @cached_property
    def descriptor(self) -> PlaceDescriptor:
        return descriptor_of(self.base, self._device)

    def in_order(self) -> tuple[list[Window], FloatArray, list[int]]:
        """Its windows as they were driven, with their place descriptors and their rows."""
        windows = windows_of(self.base)
        if stores_places(self.base):
            vectors = self.base.vectors("place", self.descriptor.size)
        else:
            vectors = describe_windows(self.descriptor, windows)
        rows = sorted(range(len(windows)), key=lambda row: (windows[row].drive, windows[row].frame))
        return [windows[row] for row in rows], vectors[rows], rows

    @cached_property
    def by_place(self) -> PlaceMemory:
        windows, vectors, rows = self.in_order()
        places = PlaceMap(self.descriptor, keyframes_of(windows), vectors)
        moments = Moments([window.drive for window in windows], [window.frame for window in windows])
        return PlaceMemory(places, windows, self.keys.prediction[rows], self.targets[rows], moments)

    def _index(self, key: str, situation: int, circuit: str | None) -> tuple[IntArray, Any]:
        if (key, situation, circuit) not in self._indexes:
            keys = getattr(self.keys, key)
            alike = (situation == _ANY_SITUATION) | (situations(self.keys.prediction) == situation)
            rows = np.flatnonzero(alike & ((self._circuits == circuit) | (circuit is None)))
            index = empty_index(keys.shape[1])
            if key == "prediction" and len(rows) == len(keys) and self._has_stored_keys:
                index = attach_index(self.base, index)
            else:
                index.add(keys[rows])
            self._indexes[key, situation, circuit] = np.append(rows, NO_ROW), index  # so that NO_ROW maps to itself
        return self._indexes[key, situation, circuit]

    def moment_of(self, window: Window | None) -> tuple[str, int]:
        """Its drive, as this memory calls it, and its frame."""
        if window is None:
            return "", 0
        return stored_name(self.base.manifest, window.drive, window.provenance), window.frame

    def search(
        self, readings: NetworkOutputs, windows: Sequence[Window | None] | None, blending: Blending, circuit: str = ""
    ) -> tuple[IntArray, FloatArray]:
        """Rows (windows, k), nearest first, and their distances. A query with no window is on `circuit`."""
        count, queries = min(blending.k, len(self.base)), getattr(readings, blending.key)
        windows = windows or [None] * len(queries)
        own = [self._moments.overlapping(*self.moment_of(window), SPAN) for window in windows]
        kinds = situations(readings.prediction).tolist() if blending.by_situation else [_ANY_SITUATION] * len(queries)
        groups = defaultdict(list)
        for row, (kind, window) in enumerate(zip(kinds, windows, strict=True)):
            place = circuit_of(window.drive if window else circuit) if blending.same_circuit else None
            groups[kind, place].append(row)
        rows, squares = np.empty((len(queries), count), int), np.empty((len(queries), count))
        for where, group in groups.items():
            rows[group], squares[group] = self._search(
                queries[group], [own[row] for row in group], count, *self._index(blending.key, *where)
            )
        return rows, np.sqrt(squares.clip(0))

    def _search(
        self, queries: FloatArray, own: list[IntArray], count: int, rows: IntArray, index: Any
    ) -> tuple[IntArray, FloatArray]:
        def overlapping(found: IntArray) -> np.ndarray:
            return np.array([np.isin(rows[theirs], answer) for theirs, answer in zip(found, own, strict=True)])

        found, squares = search_allowed(index, queries, count, overlapping, max(map(len, own)))
        return rows[found], squares


def open_memory(model: Network, knowledge_base: PathName | None) -> WindowMemory | None:
    """The given knowledge base, or else the model's own, if it has one."""
    base = model.knowledge_base(knowledge_base)
    return None if base is None else WindowMemory(base, model)
