"""Building and growing KEPT's knowledge base."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import clip_samples, clips_of
from data_builders.errors import InputError
from data_builders.files.frames import show_the_same
from data_builders.hub.embedding import Entries, add_entries, ids_of_groups, not_yet_in, sole_writer, write_entries
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import with_stored_names
from data_builders.knowledge.manifest import Conventions
from data_builders.progress import notices
from data_builders.runtime.sharding import on_main_process
from kept.retrieval.index import IndexSettings, index_files, index_settings_of
from kept.retrieval.keyframes import require_pose
from kept.retrieval.keys import KeyMaker
from kept.retrieval.stored_rows import StoredRows

_REINDEX_UP_TO = 10_000  # entries, which take a few seconds


def _entries(
    clips: Sequence[Clip], keys: KeyMaker, by_position: bool, index: dict[str, Any], columns: list[str] | None = None
) -> Entries:
    for clip in clips:
        if clip.future is None:
            raise InputError(f"{clip.id}: has no recorded future, so it cannot be an exemplar. Leave it out.")
        if by_position:
            require_pose(clip)
    made = keys.all_keys(clips)
    for clip, key in zip(clips, made, strict=True):
        if not key.any():
            raise InputError(f"{clip.id}: has no frames, and this encoder's motion_weight is 0. Use another encoder.")
    remembered = [replace(clip, views={}, boxes=None, command=None) for clip in clips]
    return Entries(clip_samples(remembered, columns), made, index)


def _index_settings(settings: IndexSettings, keys: KeyMaker) -> dict[str, Any]:
    fields = settings.model_dump(exclude={"place_size"})
    return fields | {"place_size": keys.place_size} if keys.place_size else fields


def build_knowledge_base(
    clips: Sequence[Clip],
    folder: Path,
    keys: KeyMaker,
    settings: IndexSettings | None = None,
    by_position: bool = False,
    conventions: Conventions | None = None,
) -> KnowledgeBase:
    index = _index_settings(settings or IndexSettings(), keys)
    recorded = keys.settings() | ({"by_position": True} if by_position else {})
    embed = partial(_entries, clips, keys, by_position, index)
    return write_entries(folder, embed, keys.fingerprint, index_files, recorded, conventions)


def _embedded_again(base: KnowledgeBase, keys: KeyMaker) -> KnowledgeBase:
    notices.warning("%s: has the keys of an earlier release. They are being replaced by new ones.", base.folder)
    made = keys.all_keys(clips_of(base))
    index = _index_settings(index_settings_of(base), keys)
    on_main_process(lambda: base.replace_keys(made, keys.fingerprint, index, index_files, keys.settings()))
    return KnowledgeBase(base.folder)


def add_to_knowledge_base(
    base: KnowledgeBase, clips: Sequence[Clip], keys: KeyMaker, replace: bool = False
) -> KnowledgeBase:
    """Add the clips that `base` does not hold yet, or with `replace` put their drives in. Returns its new state."""

    def collides(clip: Clip) -> bool:
        return clip.id in base.rows and abs(stored.clip(base.rows[clip.id]).history - clip.history).max() > 1e-6

    def differs(clip: Clip) -> bool:
        if clip.id not in base.rows:
            return False
        return collides(clip) or not show_the_same(stored.clip(base.rows[clip.id]).frames, clip.frames)

    with sole_writer(base) as base:
        stored = StoredRows(base, keys)
        named = with_stored_names(base.manifest, clips, (lambda _: False) if replace else collides)
        fresh = named if replace else not_yet_in(base, named, differs, "clip")
        replaced = ids_of_groups(base, "drive", {clip.drive for clip in named}) if replace else []
        entries = _entries(fresh, keys, stored.by_position, {}, base.column_names) if fresh else None
        if stored.has_retired_keys:
            base = _embedded_again(base, keys)
        # The index holds the whitening, which should know the new drive's appearance as soon as that is cheap.
        return add_entries(base, entries, index_files, bool(keys.place_size) and len(base) <= _REINDEX_UP_TO, replaced)
