"""Finding a clip's exemplars in a knowledge base. It never gets one that shares a moment with it."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import Clip, spans_overlap
from data_builders.drives.clip_rows import CLIPS, clip_from_row
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.models.folders import KNOWLEDGE_BASE, part_of
from kept.folders import ENCODER, locate_encoder
from kept.index import ClusteredIndex, open_index
from kept.keys import KeyMaker

Match = tuple[int, float]
"""A row of the knowledge base, and its key's cosine similarity to the query's."""


class Retriever:
    def __init__(self, base: KnowledgeBase, keys: KeyMaker) -> None:
        base.require(CLIPS)
        base.require_encoder(keys.fingerprint, "kept")
        self.base, self.keys = base, keys

    @cached_property
    def _index(self) -> ClusteredIndex:
        return open_index(self.base)

    @cached_property
    def _drives(self) -> dict[str, FloatArray]:
        """(entries, 2) rows and times of each drive."""
        members = defaultdict(list)
        drives, times = (self.base.table[name].to_pylist() for name in ("drive", "time"))
        for row, (drive, time) in enumerate(zip(drives, times, strict=True)):
            members[drive].append((row, time))
        return {drive: np.array(entries) for drive, entries in members.items()}

    def clip(self, row: int) -> Clip:
        return clip_from_row(self.base.table.slice(row, 1).drop_columns("key").to_pylist()[0], self.base)

    def _own_answer(self, clip: Clip) -> set[int]:
        """Entries that are `clip` or share a moment with it."""
        rows = {self.base.rows[clip.id]} if clip.id in self.base.rows else set()
        if clip.drive and clip.drive in self._drives:
            entries = self._drives[clip.drive]
            rows.update(entries[spans_overlap(entries[:, 1], clip.time), 0].astype(int).tolist())
        return rows

    def search(
        self, clips: Sequence[Clip], top_k: int, *, random: bool = False, keys: FloatArray | None = None
    ) -> list[list[Match]]:
        """Up to `top_k` matches for each clip, best first. `random` draws them by lot, for ablations."""
        if not len(self.base):
            raise InputError(
                f"{self.base.folder}: the knowledge base is empty. Fill it with `kept kb add`, or set top-k to 0."
            )
        matches = []
        for clip, key in zip(clips, self.keys.keys(clips) if keys is None else keys, strict=True):
            excluded = self._own_answer(clip)
            if random:
                rng = np.random.default_rng(zlib.crc32(clip.history.tobytes()))
                drawn = rng.choice(len(self.base), min(top_k + len(excluded), len(self.base)), replace=False).tolist()
                matches.append(
                    [(row, float(self.base.keys[row] @ key)) for row in drawn if row not in excluded][:top_k]
                )
            elif key.any():
                # Cells follow what the camera saw, so they say little about a query that has only motion.
                probes = None if clip.frames or self.keys.encoder is None else len(self._index.graphs)
                matches.append(self._index.search(key, top_k, excluded, probes))
            else:
                matches.append([])
        return matches


def open_retriever(
    model_folder: Path | None, knowledge_base: str | Path | None, encoder: str | Path | None, device: Any, **hub: Any
) -> Retriever | None:
    """The given knowledge base or else the model's own, searched with the given encoder or else the model's own."""
    source = knowledge_base or part_of(model_folder, KNOWLEDGE_BASE)
    if source is None:
        return None
    base = KnowledgeBase.open(source, **hub)
    return Retriever(
        base, KeyMaker.load(locate_encoder(encoder, **hub) if encoder else part_of(model_folder, ENCODER), device)
    )
