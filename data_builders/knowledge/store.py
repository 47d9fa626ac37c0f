"""A folder of rows and the frames that they name: the form of prepared datasets and knowledge bases."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from filelock import FileLock

from data_builders.errors import InputError
from data_builders.files.frames import Frame, as_frame
from data_builders.files.outputs import clear_abandoned, require_vacant, staged_folder
from data_builders.geometry import FloatArray
from data_builders.knowledge.manifest import (
    MANIFEST,
    PARTS,
    Conventions,
    Kind,
    Manifest,
    commit_manifest,
    digest,
    is_stored,
    mend_card,
    read_manifest,
    sweep,
)
from data_builders.knowledge.shards import FrameShards, FrameWriter, ShardWriter, StoredFrame, open_shard, read_columns
from data_builders.knowledge.token_files import TOKENS_FOLDER, drop_tokens_of_other_frames

if TYPE_CHECKING:
    from datasets import Dataset

Row = dict[str, Any]

_KNOWN_FOLDERS: dict[Path, None] = {}
_OWNERS = {"clips": "KEPT", "control windows": "memDCCP", "agent samples": "RAG-TP"}


@dataclass(frozen=True)
class Samples:
    """Rows to be stored, in blocks. `blocks` is given the writer that turns a frame into the id that a row holds."""

    name: str
    schema: pa.Schema
    blocks: Callable[[FrameWriter], Iterable[pa.Table]]
    drives: dict[str, list[str]] = field(default_factory=dict)
    conventions: Conventions | None = None
    """Both are for the manifest. A folder that has conventions keeps them."""

    def with_vectors(self, name: str, vectors: FloatArray) -> "Samples":
        """The same rows with one more column, from (rows, size)."""
        column = pa.field(name, pa.list_(pa.float32()))

        def blocks(frames: FrameWriter) -> Iterator[pa.Table]:
            start = 0
            for block in self.blocks(frames):
                theirs = vectors[start : start + len(block)].astype(np.float32)
                yield block.append_column(column, pa.array(list(theirs), column.type))
                start += len(block)

        return replace(self, schema=self.schema.append(column), blocks=blocks)


def _stamp_of(folder: Path) -> tuple[int, int, int] | None:
    try:
        status = (folder / MANIFEST).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size


class Store:
    """One state of a stored folder. Later changes to the folder do not show in it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        look_for_frames_in(folder)
        while True:
            self._stamp, self.manifest = _stamp_of(folder), read_manifest(folder)
            try:
                self._files = {
                    folder / "rows" / name: open_shard(folder / "rows" / name) for name in self.manifest.rows
                }
                self.frames = FrameShards(folder / "frames", self.manifest.frames)
                return
            except InputError:
                if read_manifest(folder) == self.manifest:  # else a writer came between: read its state
                    raise

    def is_outdated(self) -> bool:
        """Whether the folder has changed since. It costs one `stat`."""
        return _stamp_of(self.folder) not in (self._stamp, None)

    def __fspath__(self) -> str:
        return str(self.folder)

    def __len__(self) -> int:
        return sum(self.shard_sizes)

    @property
    def shard_sizes(self) -> list[int]:
        return [file.metadata.num_rows for file in self._files.values()]

    @property
    def column_names(self) -> list[str] | None:
        """None if there are no rows."""
        return next((file.schema_arrow.names for file in self._files.values()), None)

    def column(self, name: str) -> pa.ChunkedArray:
        """One column, without reading the others."""
        parts = [read_columns(file, path, [name])[name] for path, file in self._files.items()]
        return pa.chunked_array(
            [chunk for part in parts for chunk in part.chunks], parts[0].type if parts else pa.string()
        )

    @cached_property
    def table(self) -> pa.Table:
        shards = [read_columns(file, path) for path, file in self._files.items()]
        try:
            return pa.concat_tables(shards) if shards else pa.table({"id": pa.array([], pa.string())})
        except pa.ArrowException as error:
            raise InputError(f"{self.folder}: its shards have different columns. Build the folder again.") from error

    @cached_property
    def dataset(self) -> "Dataset":
        from datasets import Dataset

        return Dataset(self.table, fingerprint=digest("".join(self.manifest.rows).encode()))

    @cached_property
    def conventions(self) -> Conventions:
        """Earlier releases recorded none, and took the angle of a tub or of the Donkeycar part for a yaw rate."""
        if self.manifest.conventions is not None:
            return self.manifest.conventions
        origins = self.column("origin").unique().to_pylist() if "origin" in (self.column_names or ()) else []
        return Conventions(steering="yaw-rate" if {"donkey", "taught"} & set(origins) else "curvature")

    def require(self, samples: str) -> None:
        require_samples(self.manifest, samples, self.folder)


def look_for_frames_in(folder: Path) -> None:
    _KNOWN_FOLDERS.setdefault(folder.absolute())


@lru_cache(maxsize=4)
def _frames_in(folder: Path, stamp: Any) -> FrameShards:
    return Store(folder).frames


def frame_from_input(image: Any) -> Frame:
    """As `as_frame`, or the id by which a stored row names a frame, if this process has opened its folder."""
    if not isinstance(image, str) or not re.fullmatch("[0-9a-f]{32}", image) or Path(image).exists():
        return as_frame(image)
    for folder in reversed(list(_KNOWN_FOLDERS)):
        with suppress(InputError):  # that folder has been deleted or damaged since
            if image in (frames := _frames_in(folder, _stamp_of(folder))):
                _KNOWN_FOLDERS[folder] = _KNOWN_FOLDERS.pop(folder)  # the next frame is likely to be there too
                return StoredFrame(frames, image)
    raise InputError(
        f"The frame {image} is stored in a knowledge base or prepared dataset that has not been opened. "
        "Take the rows from open_knowledge_base(name).to_dataset(), or the samples from read_clips or read_windows."
    )


def require_samples(manifest: Manifest, samples: str, folder: Path) -> None:
    if manifest.samples != samples:
        owner = f" It is {_OWNERS[manifest.samples]}'s." if manifest.samples in _OWNERS else ""
        raise InputError(f"{folder}: holds {manifest.samples}, and this model needs {samples}.{owner}")


def _agree_with_manifest(folder: Path) -> None:
    """Make all else in the folder agree with its manifest."""
    manifest = read_manifest(folder)
    mend_card(folder, manifest)
    sweep(folder, manifest)
    if (folder / TOKENS_FOLDER).is_dir():
        drop_tokens_of_other_frames(folder, FrameShards(folder / "frames", manifest.frames))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the right to change a stored folder; a second writer waits. Its holder may take it again."""
    if any((folder / name).is_symlink() for name in (*PARTS, MANIFEST, "README.md")):
        raise InputError(f"{folder}: holds links, as the Hub's cache does. Change a copy, made with `cp -rL`.")
    try:
        with FileLock(folder.resolve() / ".lock", is_singleton=True):
            try:
                yield
            finally:
                _agree_with_manifest(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be changed ({error.strerror or error}). It is as it was.") from error


def tidy(folder: Path) -> None:
    """Finish what a killed writer left undone."""
    with locked(folder):
        pass


def require_replaceable(folder: Path, kind: Kind) -> bool:
    """Whether `folder` holds an earlier `kind`; raises if it holds anything else."""
    if is_stored(folder) and read_manifest(folder).kind == kind:
        return True
    require_vacant(folder)
    return False


@contextmanager
def replacing(folder: Path, kind: Kind) -> Iterator[Path]:
    """Yield the place in which to write and commit the new `kind` that `folder` is to hold."""
    if require_replaceable(folder, kind):
        clear_abandoned(folder)
        with locked(folder):
            yield folder
    else:
        with staged_folder(folder) as scratch:
            scratch.mkdir()
            yield scratch


def save_dataset(samples: Samples, folder: Path) -> None:
    """Write a prepared dataset, in place of the one in `folder` if there is one."""
    with replacing(folder, "dataset") as place:
        commit_manifest(place, append_samples(place, Manifest(kind="dataset", samples=samples.name), samples))


def append_samples(folder: Path, manifest: Manifest, samples: Samples, stored_frames: Iterable[str] = ()) -> Manifest:
    """Write new shards, and return the manifest that would make them visible."""
    frames, rows = FrameWriter(folder / "frames", stored_frames), ShardWriter(folder / "rows", samples.schema)
    for block in samples.blocks(frames):
        if len(block):
            rows.write_table(block)
    shards: dict[str, Any] = {"rows": manifest.rows + rows.close(), "frames": manifest.frames + frames.close()}
    noted = {"drives": samples.drives | manifest.drives, "conventions": manifest.conventions or samples.conventions}
    return manifest.model_copy(update=shards | noted)
