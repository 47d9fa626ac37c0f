"""The knowledge base that users hold: an object that follows its folder, and changes it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

from data_builders.arguments import for_caller, setting
from data_builders.control.envelope import Envelope
from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.files.hub import is_local, locate
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.shards import FrameShards, StoredFrame
from data_builders.knowledge.store import locked
from data_builders.report.files import ReportFiles
from data_builders.sources import PathName

if TYPE_CHECKING:
    from datasets import Dataset

    from data_builders.report.content import Report

Names = str | Iterable[str]


class _Searcher(Protocol):
    @property
    def base(self) -> KnowledgeBase: ...


Searcher = TypeVar("Searcher", bound=_Searcher)


def up_to_date(searcher: Searcher | None, reopen: Callable[[KnowledgeBase], Searcher | None]) -> Searcher | None:
    """`searcher`, or a new one if its knowledge base's folder has changed. Asking costs one `stat`."""
    if searcher is None or not searcher.base.is_outdated():
        return searcher
    return reopen(KnowledgeBase(searcher.base.folder))


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _with_images(frames: FrameShards, batch: dict[str, list[Any]]) -> dict[str, list[Any]]:
    if "frames" not in batch:
        return batch
    return batch | {"frames": [[decode(StoredFrame(frames, name)) for name in names] for names in batch["frames"]]}


class LiveKnowledgeBase(ABC):
    """A knowledge base always sees its folder as that is now. It can stand wherever its name can.

    Args:
        name: a folder or a Hub dataset id.
        model, device: the model that embeds what is added, and where it runs.
        hub_options: such as `token`, `revision` and `cache_dir`.
    """

    samples: ClassVar[str]
    """What a row is, as its manifest says."""
    group: ClassVar[str]
    """The column that names a row's recording."""

    def __init__(self, name: PathName, model: Any = None, device: str | None = None, **hub_options: Any) -> None:
        self._name, self._model, self._device = os.fspath(name), model, device
        self.folder: Path = locate(self._name, "dataset", **hub_options).absolute()
        self._stored = KnowledgeBase(self.folder)
        self._stored.require(self.samples)
        self._is_download = not is_local(self._name)
        self.skipped: dict[str, int] = {}
        """What was left out when it was built, by reason. It is empty for one that was opened."""
        self.distinctness: float | None = None
        """From 0 to 1: how well it told its own places apart when it was built. None for one that was opened."""

    @abstractmethod
    def _index_files(self, keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]: ...

    @abstractmethod
    def _report(self) -> "Report": ...

    def _describe_index(self) -> dict[str, Any]:
        return {}

    def _envelope(self) -> Envelope | None:
        return None

    @property
    def stored(self) -> KnowledgeBase:
        """Give the folder's present state, which later changes do not show in."""
        if self._stored.is_outdated():
            self._stored = KnowledgeBase(self.folder)
        return self._stored

    @property
    def ids(self) -> list[str]:
        """List the ids of all entries, by which results name their exemplars."""
        return list(self.stored.ids)

    def __fspath__(self) -> str:
        return str(self.folder)

    def __len__(self) -> int:
        return len(self.stored)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._name!r}, entries={len(self)})"

    def _for_writing(self) -> KnowledgeBase:
        if self._is_download:
            copy = for_caller("kb build", "`build_knowledge_base`")
            raise InputError(f"{self._name}: is on the Hub. To change it, first give it to {copy} as a source.")
        return self.stored

    def _add(self, add: Callable[[KnowledgeBase], KnowledgeBase], skipped: dict[str, int]) -> dict[str, Any]:
        from data_builders.hub.embedding import sole_writer

        with sole_writer(self._for_writing()) as before:
            entries = len(add(before))
        return {"added": entries - len(before), "entries": entries, "skipped": dict(skipped)}

    def _remove(self, ids: Names, groups: Names) -> dict[str, int]:
        with locked(self._for_writing().folder):
            return self._remove_now(ids, groups)

    def _remove_now(self, ids: Names, groups: Names) -> dict[str, int]:
        stored, unwanted, wanted_groups = self._for_writing(), set(listed(ids)), set(listed(groups))
        if not unwanted and not wanted_groups:
            raise InputError(f"{self._name}: nothing was named to remove. Give ids, or {setting(self.group)}.")
        if wanted_groups:
            column = stored.column(self.group).to_pylist()
            if unknown := sorted(wanted_groups - set(column)):
                known = ", ".join(sorted(set(column))[:10]) or "none"
                raise InputError(
                    f"{self._name}: has no {self.group} {unknown[0]!r}, so nothing was removed. Among its own: {known}."
                )
            unwanted |= {name for name, group in zip(stored.ids, column, strict=True) if group in wanted_groups}
        return {"removed": len(unwanted), "entries": len(stored.remove(list(unwanted), self._index_files))}

    def info(self, report: PathName | None = None) -> dict[str, Any]:
        """Return what `kb info --json` prints. `report` names an HTML page to write, which shows the entries."""
        files = ReportFiles.named(report)
        files.check(self.folder)
        if report and not len(self):
            raise InputError(f"{self._name}: is empty, so there is nothing to show.")
        envelope = self._envelope() if len(self) else None
        shown = {} if envelope is None else envelope.to_json()
        return self.stored.info() | self._describe_index() | shown | files.write(self._report)

    def to_dataset(self) -> "Dataset":
        """Return the entries as a Dataset for a pipeline. `frames` become PIL images when a row is read."""
        stored = self.stored
        return stored.dataset.with_transform(partial(_with_images, stored.frames))

    def push_to_hub(self, repo_id: str, **options: Any) -> str:
        """Upload it to `repo_id` with a card, and return the commit's address. The `options` are those of `push`."""
        from data_builders.hub.publishing import push_folder

        return push_folder(self.folder, repo_id, **options)["url"]
