"""A knowledge base as a memory: its rows on disk, searched through its index."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import CLIPS, clip_from_row, clips_of, outlines_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.hub.folders import KNOWLEDGE_BASE, part_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import renamed, stored_name
from data_builders.places.nearest import EXACT_UP_TO, Search
from data_builders.places.whitening import Whitening
from data_builders.progress import notices
from data_builders.sources import PathName
from kept.folders import ENCODER, locate_encoder
from kept.retrieval.exemplars import Recalled
from kept.retrieval.index import ClusteredIndex, index_settings_of, new_index, open_index
from kept.retrieval.key_choice import has_retired_keys, keys_for, recorded_keys
from kept.retrieval.key_space import MOTION_SIZE
from kept.retrieval.keys import KeyMaker
from kept.retrieval.memory import Match, Memory

_CACHED_CLIPS = 4096


class Retriever(Memory):
    def __init__(self, base: KnowledgeBase, keys: KeyMaker) -> None:
        base.require(CLIPS)
        self.has_retired_keys = has_retired_keys(base) and bool(keys.place_size)
        if not self.has_retired_keys:
            base.require_encoder(keys.fingerprint, "kept")
        self.base, self.keys, self.by_position = base, keys, recorded_keys(base).by_position

    def __len__(self) -> int:
        return len(self.base)

    @cached_property
    def _stored_keys(self) -> FloatArray:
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
            return new_index(self._stored_keys, settings.model_copy(update={"place_size": self.keys.place_size}))
        if settings.place_size != self.keys.place_size:
            raise InputError(f"{self.base.folder}: its manifest's place_size is damaged. Restore it from a copy.")
        return open_index(self.base)

    def _index_of_places(self) -> tuple[Whitening | None, Search | None]:
        if not self.keys.place_size:
            return None, None
        index = self._index

        def search(query: FloatArray, count: int) -> IntArray:
            return np.array([row for row, _ in index.search(np.pad(query, (0, MOTION_SIZE)), count)], int)

        return index.whitening, search if len(self) > EXACT_UP_TO else None

    def own_answer(self, clip: Clip) -> IntArray:
        return super().own_answer(renamed(clip, stored_name(self.base.manifest, clip.drive, clip.provenance)))

    @cached_property
    def _clips(self) -> Sequence[Clip]:
        return outlines_of(self.base)

    @cached_property
    def _read_clip(self) -> Any:
        base, rows = self.base, self.base.table.drop_columns("key")
        return lru_cache(_CACHED_CLIPS)(lambda row: clip_from_row(rows.slice(row, 1).to_pylist()[0], base))

    def clip(self, row: int) -> Clip:
        return self._read_clip(row)

    def _nearest(self, clip: Clip, key: FloatArray, count: int, excluded: set[int]) -> list[Match]:
        # Cells follow what the camera saw, so they say little about a query that has only motion.
        probes = None if clip.frames or self.keys.encoder is None else len(self._index.graphs)
        return self._index.search(key, count, excluded, probes)

    def _require_entries(self) -> None:
        if not len(self.base):
            raise InputError(
                f"{self.base.folder}: the knowledge base is empty. Add drives to it, or give {setting('top_k', 0)}."
            )

    def recall(self, clips: Sequence[Clip], count: int, **how: Any) -> list[Recalled]:
        self._require_entries()
        return super().recall(clips, count, **how)

    def recall_by_motion(self, clips: Sequence[Clip], count: int) -> list[Recalled]:
        self._require_entries()
        return super().recall_by_motion(clips, count)


def open_retriever(
    model_folder: Path | None, knowledge_base: PathName | None, encoder: PathName | None, device: Any, **hub: Any
) -> Retriever | None:
    """The given knowledge base or else the model's own. TFSF keys use the given encoder or else the model's own."""
    source = part_of(model_folder, KNOWLEDGE_BASE) if knowledge_base is None else knowledge_base
    if source is None:
        return None
    base = KnowledgeBase.open(source, **hub)
    folder = locate_encoder(encoder, **hub) if encoder else part_of(model_folder, ENCODER)
    return Retriever(base, keys_for(base, folder, device, **hub))
