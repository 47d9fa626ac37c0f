"""A knowledge base's rows on disk, searched through its stored HNSW index."""

from collections.abc import Collection, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import CLIPS, clip_from_row, clips_of, outlines_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import renamed, stored_name
from data_builders.places.place_map import PlaceMap
from data_builders.progress import notices
from kept.retrieval.index import ClusteredIndex, index_settings_of, new_index, open_index
from kept.retrieval.key_choice import has_retired_keys, recorded_keys
from kept.retrieval.key_space import MOTION_SIZE
from kept.retrieval.keys import KeyMaker
from kept.retrieval.rows import Rows

_CACHED_CLIPS = 4096


class StoredRows(Rows):
    def __init__(self, base: KnowledgeBase, keys: KeyMaker) -> None:
        base.require(CLIPS)
        self.has_retired_keys = has_retired_keys(base) and bool(keys.place_size)
        if not self.has_retired_keys:
            base.require_encoder(keys.fingerprint, "kept")
        self.base, self.keys, self.by_position = base, keys, recorded_keys(base).by_position

    def __len__(self) -> int:
        return len(self.base)

    def require_entries(self) -> None:
        if not len(self.base):
            raise InputError(
                f"{self.base.folder}: the knowledge base is empty. Add drives to it, or give {setting('top_k', 0)}."
            )

    @cached_property
    def outlines(self) -> Sequence[Clip]:
        return outlines_of(self.base)

    @cached_property
    def _read_clip(self) -> Any:
        base, rows = self.base, self.base.table.drop_columns("key")
        return lru_cache(_CACHED_CLIPS)(lambda row: clip_from_row(rows.slice(row, 1).to_pylist()[0], base))

    def clip(self, row: int) -> Clip:
        return self._read_clip(row)

    def own_answer(self, clip: Clip) -> IntArray:
        return super().own_answer(renamed(clip, stored_name(self.base.manifest, clip.drive, clip.provenance)))

    @cached_property
    def embeddings(self) -> FloatArray:
        if not self.has_retired_keys:
            return self.base.keys
        notices.warning(
            "%s: has the keys of an earlier release, so its rows are embedded again for this run. "
            "To store the new keys: %s",
            self.base.folder,
            self.base.rebuilding("kept"),
        )
        return self.keys.all_keys(clips_of(self.base))

    @cached_property
    def _index(self) -> ClusteredIndex:
        settings = index_settings_of(self.base)
        if self.has_retired_keys:
            return new_index(self.embeddings, settings.model_copy(update={"place_size": self.keys.place_size}))
        if settings.place_size != self.keys.place_size:
            raise InputError(f"{self.base.folder}: its manifest's place_size is damaged. Restore it from a copy.")
        return open_index(self.base)

    @cached_property
    def places(self) -> PlaceMap | None:
        if not (len(self) and self.keys.place_size):
            return super().places
        index, (distinct, numbers) = self._index, self.keyframes
        copies = round(len(self) / len(distinct))  # the index holds each copy of a drive, and the map only the first

        def search(query: FloatArray, count: int) -> IntArray:
            found = index.search(np.pad(query, (0, MOTION_SIZE)), count * copies)
            return np.unique(numbers[[row for row, _ in found]])

        return self._map_of(index.whitening, search)

    def nearest_keys(self, key: FloatArray, count: int, excluded: Collection[int], has_frames: bool) -> list[int]:
        # Cells follow what the camera saw, so they say little about a query that has only motion.
        probes = None if has_frames or self.keys.encoder is None else len(self._index.graphs)
        return [row for row, _ in self._index.search(key, count, excluded, probes)]
