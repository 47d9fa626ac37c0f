"""Building and growing KEPT's knowledge base."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import clip_samples, clips_of
from data_builders.errors import InputError
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import with_stored_names
from data_builders.models.embedding import Entries, add_entries, not_yet_in, write_entries
from data_builders.models.sharding import on_main_process
from data_builders.progress import notices
from kept.retrieval.index import IndexSettings, index_files, index_settings_of
from kept.retrieval.keyframes import require_pose
from kept.retrieval.keys import KeyMaker
from kept.retrieval.retriever import Retriever

_REINDEX_UP_TO = 10_000  # entries, which take a few seconds


def _entries(clips: Sequence[Clip], keys: KeyMaker, by_position: bool, index: dict[str, Any]) -> Entries:
    for clip in clips:
        if clip.future is None:
            raise InputError(f"{clip.id}: has no recorded future, so it cannot be an exemplar. Leave it out.")
        if by_position:
            require_pose(clip)
    made = keys.all_keys(clips)
    for clip, key in zip(clips, made, strict=True):
        if not key.any():
            raise InputError(f"{clip.id}: has no frames, and this encoder's motion_weight is 0. Use another encoder.")
    return Entries(clip_samples([replace(clip, views={}, boxes=None) for clip in clips]), made, index)


def _index_settings(settings: IndexSettings, keys: KeyMaker) -> dict[str, Any]:
    fields = settings.model_dump(exclude={"place_size"})
    return fields | {"place_size": keys.place_size} if keys.place_size else fields


def build_knowledge_base(
    clips: Sequence[Clip],
    folder: Path,
    keys: KeyMaker,
    settings: IndexSettings | None = None,
    by_position: bool = False,
) -> KnowledgeBase:
    index = _index_settings(settings or IndexSettings(), keys)
    recorded = keys.settings() | ({"by_position": True} if by_position else {})
    embed = partial(_entries, clips, keys, by_position, index)
    return write_entries(folder, embed, keys.fingerprint, index_files, recorded)


def _embedded_again(base: KnowledgeBase, keys: KeyMaker) -> KnowledgeBase:
    notices.warning("%s: has the keys of an earlier release. They are being replaced by new ones.", base.folder)
    made = keys.all_keys(clips_of(base))
    index = _index_settings(index_settings_of(base), keys)
    on_main_process(lambda: base.replace_keys(made, keys.fingerprint, index, index_files, keys.settings()))
    return KnowledgeBase(base.folder)


def add_to_knowledge_base(base: KnowledgeBase, clips: Sequence[Clip], keys: KeyMaker) -> KnowledgeBase:
    """Add the clips that `base` does not hold yet, and return its new state."""
    retriever = Retriever(base, keys)

    def differs(clip: Clip) -> bool:
        return clip.id in base.rows and abs(retriever.clip(base.rows[clip.id]).history - clip.history).max() > 1e-6

    fresh = not_yet_in(base, with_stored_names(base.manifest, clips, differs), differs, "clip")
    entries = _entries(fresh, keys, retriever.by_position, {}) if fresh else None
    if retriever.has_retired_keys:
        base = _embedded_again(base, keys)
    # The index holds the whitening, which should know the new drive's appearance as soon as that is cheap.
    return add_entries(base, entries, index_files, reindex=bool(keys.place_size) and len(base) <= _REINDEX_UP_TO)
