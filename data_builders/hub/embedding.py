"""Writing embedded samples into a knowledge base, once, however many processes shared the embedding."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.outputs import require_vacant, staged_folder
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import IndexBuilder, KnowledgeBase
from data_builders.knowledge.drive_names import Sample
from data_builders.knowledge.manifest import Conventions, is_stored
from data_builders.knowledge.store import Samples, locked, require_replaceable, tidy
from data_builders.runtime.sharding import on_main_process


@dataclass(frozen=True, eq=False)
class Entries:
    samples: Samples
    keys: FloatArray
    index_settings: dict[str, Any] = field(default_factory=dict)


def write_entries(
    folder: Path,
    embed: Callable[[], Entries],
    encoder: str,
    build_index: IndexBuilder,
    key_settings: dict[str, Any] | None = None,
    conventions: Conventions | None = None,
) -> KnowledgeBase:
    """A new knowledge base. `embed` is the long part, so it runs only if `folder` may be written."""
    require_replaceable(folder, "knowledge base")
    entries = embed()
    samples = replace(entries.samples, conventions=conventions)
    arguments = samples, entries.keys, encoder, entries.index_settings, build_index, key_settings
    on_main_process(lambda: KnowledgeBase.build(folder, *arguments))
    return KnowledgeBase(folder)


@contextmanager
def sole_writer(base: KnowledgeBase) -> Iterator[KnowledgeBase]:
    """Its present state, which no one else changes during the block. What an addition decides, it decides here."""
    with ExitStack() as held:
        on_main_process(lambda: held.enter_context(locked(base.folder)))
        yield KnowledgeBase(base.folder) if base.is_outdated() else base


def build_or_add(
    folder: Path, build: Callable[[Path], Any], add: Callable[[KnowledgeBase], KnowledgeBase]
) -> KnowledgeBase:
    """Of two writers that find `folder` empty, one builds it and the other adds."""
    if not is_stored(folder):
        try:
            require_vacant(folder)
            with staged_folder(folder) as scratch:
                build(scratch)
            return KnowledgeBase(folder)
        except InputError:
            if not is_stored(folder):
                raise
    return add(KnowledgeBase(folder))


def not_yet_in(
    base: KnowledgeBase, samples: Sequence[Sample], differs: Callable[[Sample], bool], noun: str
) -> list[Sample]:
    """Those with a new `id`. `differs` tells one that has the id of another that is stored."""
    for sample in samples:
        if differs(sample):
            raise InputError(
                f"{base.folder}: holds a different {noun} called {sample.id}, so nothing was added. Rename the new "
                f"recording, or give {setting('replace')} if it is a mended copy that differs from the stored one."
            )
    return [sample for sample in samples if sample.id not in base.rows]


def ids_of_groups(base: KnowledgeBase, column: str, groups: Collection[str]) -> list[str]:
    """Of the entries from those recordings."""
    return [name for name, group in zip(base.ids, base.column(column).to_pylist(), strict=True) if group in groups]


def add_entries(
    base: KnowledgeBase,
    entries: Entries | None,
    build_index: IndexBuilder,
    reindex: bool = False,
    replacing: Collection[str] = (),
) -> KnowledgeBase:
    """`reindex` is for an index that other tools read, or that the new entries should shape."""
    if entries is None:
        on_main_process(lambda: tidy(base.folder))
    else:
        on_main_process(lambda: base.add(entries.samples, entries.keys, build_index, reindex, replacing))
    return KnowledgeBase(base.folder)
