"""Building and growing KEPT's knowledge base."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import clip_samples
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples, require_replaceable
from data_builders.models.sharding import on_main_process
from kept.index import IndexSettings, index_files
from kept.keys import KeyMaker
from kept.retrieval import Retriever


def _entries(clips: Sequence[Clip], keys: KeyMaker) -> tuple[Samples, FloatArray]:
    made = keys.all_keys(clips)
    for clip, key in zip(clips, made, strict=True):
        if clip.future is None:
            raise InputError(f"{clip.id}: has no recorded future, so it cannot be an exemplar. Leave it out.")
        if not key.any():
            raise InputError(f"{clip.id}: has no frames, and this encoder's motion_weight is 0. Use another encoder.")
    return clip_samples([replace(clip, views={}, boxes=None) for clip in clips]), made


def build_knowledge_base(
    clips: Sequence[Clip], folder: Path, keys: KeyMaker, settings: IndexSettings | None = None
) -> KnowledgeBase:
    require_replaceable(folder, "knowledge base")  # before the long part
    samples, made = _entries(clips, keys)
    index = (settings or IndexSettings()).model_dump()
    on_main_process(lambda: KnowledgeBase.build(folder, samples, made, keys.fingerprint, index, index_files))
    return KnowledgeBase(folder)


def add_to_knowledge_base(base: KnowledgeBase, clips: Sequence[Clip], keys: KeyMaker) -> KnowledgeBase:
    """Add the clips that `base` does not hold yet, and return its new state."""
    retriever = Retriever(base, keys)
    fresh = []
    for clip in clips:
        if clip.id not in retriever.base.rows:
            fresh.append(clip)
        elif abs(retriever.clip(retriever.base.rows[clip.id]).history - clip.history).max() > 1e-6:
            raise InputError(f"{base.folder}: holds a different clip called {clip.id}. Rename the new drive.")
    if fresh:
        samples, made = _entries(fresh, keys)
        on_main_process(lambda: base.add(samples, made, index_files))
    return KnowledgeBase(base.folder)
