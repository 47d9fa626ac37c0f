"""The rows that a stream adds to as it drives."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from data_builders.drives.clip import HORIZON_S, Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.hub.embedding import build_or_add
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import Conventions
from data_builders.knowledge.own_answer import Moments
from data_builders.places.growing import GrowingMap
from data_builders.places.nearest import Graph
from data_builders.places.place_map import PlaceMap
from kept.retrieval.key_choice import recorded_keys
from kept.retrieval.key_space import descriptors_of
from kept.retrieval.keyframes import keyframe_of
from kept.retrieval.keys import KeyMaker, motion_key
from kept.retrieval.knowledge import add_to_knowledge_base, build_knowledge_base
from kept.retrieval.rows import Rows, nearest_except

CAPACITY = 3600  # half an hour
_ONE_DRIVE = "the stream"


class GrowingRows(Rows):
    """Holds the last `capacity` clips that were added. Each row is a keyframe, and the graphs grow with the rows."""

    def __init__(self, keys: KeyMaker, capacity: int = CAPACITY, by_position: bool = False) -> None:
        self.keys, self.by_position = keys, by_position
        self._map: GrowingMap[Clip] = GrowingMap(keys.descriptor, capacity, always_hnsw=True)
        self.moments = Moments()
        self._graph: Graph | None = None
        """It holds the motions if the keys describe places, which the map searches, and else the keys."""
        self._added = 0

    @property
    def outlines(self) -> Sequence[Clip]:
        return self._map.entries

    @property
    def embeddings(self) -> FloatArray:
        return self._map.numbers

    @property
    def keyframes(self) -> tuple[IntArray, IntArray]:
        return np.arange(len(self)), np.arange(len(self))

    @property
    def places(self) -> PlaceMap | None:
        return self._map.places if self.has_places else None

    def own_answer(self, clip: Clip) -> IntArray:
        return self.moments.overlapping(_ONE_DRIVE, clip.time, 2 * HORIZON_S)

    def _search(self, query: FloatArray, count: int) -> IntArray:
        assert self._graph is not None
        return self._graph.search(query, count) - (self._added - len(self))

    def nearest_motions(self, motion: FloatArray, count: int, excluded: Collection[int]) -> list[int]:
        return nearest_except(self._search, motion, count, excluded)

    def nearest_keys(self, key: FloatArray, count: int, excluded: Collection[int], has_frames: bool) -> list[int]:
        return nearest_except(self._search, key, count, excluded)

    def add(self, clip: Clip) -> None:
        key = self.keys.keys([clip])[0]
        keyframe = keyframe_of(clip, self.clip(-1) if len(self) else None, self.by_position)
        self._map.add(clip, keyframe, descriptors_of(key, self.keys.place_size), key)
        self.moments.append(_ONE_DRIVE, clip.time, len(self))
        vars(self).pop("motions", None)

        vector = motion_key(clip.history[None])[0] if self.keys.place_size else key
        if self._graph is None:
            self._graph = Graph(len(vector))
        self._graph.add(self._added, vector)
        self._added += 1
        if len(self._graph) > len(self):
            self._graph.drop_oldest()

    def save(self, folder: Path, conventions: Conventions | None = None) -> KnowledgeBase:
        """Write a new knowledge base, or add to the one that is in `folder`."""
        clips = list(self.outlines)
        if not clips:
            raise InputError(f"{folder}: nothing is remembered yet. A moment needs 3 s before it and 3 s after it.")

        def add(base: KnowledgeBase) -> KnowledgeBase:
            if recorded_keys(base).by_position and not self.by_position:
                raise InputError(
                    f"{folder}: is searched by position, and this stream's poses may be in another frame. "
                    "Save in a new folder."
                )
            return add_to_knowledge_base(base, clips, self.keys)

        return build_or_add(
            folder, lambda new: build_knowledge_base(clips, new, self.keys, None, self.by_position, conventions), add
        )
