"""A folder of rows and the frames that they name: the form of prepared datasets and knowledge bases."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from filelock import FileLock

from data_builders.errors import InputError
from data_builders.files.outputs import require_vacant, staged
from data_builders.knowledge.manifest import Kind, Manifest, digest, is_stored, read_manifest
from data_builders.knowledge.shards import FrameShards, FrameWriter, ShardWriter, read_shard

if TYPE_CHECKING:
    from datasets import Dataset

Row = dict[str, Any]


@dataclass(frozen=True)
class Samples:
    """Rows to be stored. `rows` is given the writer that turns each frame into the id that a row holds."""

    name: str
    schema: pa.Schema
    rows: Callable[[FrameWriter], Iterable[Row]]


class Store:
    """One state of a stored folder. Later changes to the folder do not show in it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        while True:
            self.manifest = read_manifest(folder)
            try:
                self.shards = [read_shard(folder / "rows" / name) for name in self.manifest.rows]
                self.frames = FrameShards(folder / "frames", self.manifest.frames)
                return
            except InputError:
                if read_manifest(folder) == self.manifest:  # else a writer came between: read its state
                    raise

    def __len__(self) -> int:
        return sum(shard.num_rows for shard in self.shards)

    @cached_property
    def table(self) -> pa.Table:
        return pa.concat_tables(self.shards) if self.shards else pa.table({"id": pa.array([], pa.string())})

    @cached_property
    def dataset(self) -> "Dataset":
        from datasets import Dataset

        return Dataset(self.table, fingerprint=digest("".join(self.manifest.rows).encode()))

    def require(self, samples: str) -> None:
        if self.manifest.samples != samples:
            raise InputError(f"{self.folder}: holds {self.manifest.samples}, and this model needs {samples}.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the right to change a stored folder; a second writer waits."""
    try:
        with FileLock(folder / ".lock"):
            yield
    except OSError as error:
        raise InputError(f"{folder}: cannot be changed ({error.strerror or error}). It is as it was.") from error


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
        with locked(folder):
            yield folder
    else:
        with staged(folder) as scratch:
            scratch.mkdir()
            yield scratch


def append_samples(folder: Path, manifest: Manifest, samples: Samples, stored_frames: Iterable[str] = ()) -> Manifest:
    """Write new shards, and return the manifest that would make them visible."""
    frames, rows = FrameWriter(folder / "frames", stored_frames), ShardWriter(folder / "rows", samples.schema)
    for row in samples.rows(frames):
        rows.write(row)
    shards = {"rows": manifest.rows + rows.close(), "frames": manifest.frames + frames.close()}
    return manifest.model_copy(update=shards)
