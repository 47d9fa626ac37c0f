"""Parquet shards of rows and of frames."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.files.outputs import staged
from data_builders.knowledge.manifest import digest, file_digest

_SHARD_BYTES = 500_000_000
_SMALL_SHARD_BYTES, _MOST_SMALL_SHARDS = 32_000_000, 16
_ROW_GROUP_BYTES = 8_000_000
FRAME_GROUP_BYTES = 200_000  # a frame is fetched with its whole group
_FRAME_SCHEMA = pa.schema(
    [("id", pa.string()), ("image", pa.struct([("bytes", pa.binary()), ("path", pa.string())]))],
    metadata={"huggingface": '{"info": {"features": {"image": {"_type": "Image"}}}}'},
)


class ShardWriter:
    """Writes rows to as many shards as they need, holding one row group in memory."""

    def __init__(self, folder: Path, schema: pa.Schema, group_bytes: int = _ROW_GROUP_BYTES) -> None:
        self.folder, self.schema, self.group_bytes = folder, schema, group_bytes
        self.shards: list[str] = []
        self._group: list[pa.Table] = []
        self._held = 0
        self._writer: pq.ParquetWriter | None = None
        self._scratch = folder / f"{uuid.uuid4().hex}.tmp"

    def write(self, row: dict[str, Any]) -> None:
        self.write_table(pa.Table.from_pylist([row], self.schema))

    def write_table(self, table: pa.Table) -> None:
        self._group.append(table)
        self._held += table.nbytes + 1000  # a small table costs more than its values
        if self._held >= self.group_bytes:
            self._flush()
            if self._scratch.stat().st_size >= _SHARD_BYTES:
                self.close()

    def _flush(self) -> None:
        if self._writer is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._writer = pq.ParquetWriter(self._scratch, self.schema, compression="zstd", write_statistics=False)
        self._writer.write_table(pa.concat_tables(self._group).combine_chunks())
        self._group, self._held = [], 0

    def close(self) -> list[str]:
        """Finish the open shard, and return the names of all."""
        if self._group:
            self._flush()
        if self._writer is not None:
            self._writer.close()
            self._writer = None
            self.shards.append(f"{file_digest(self._scratch)}.parquet")
            with staged(self.folder / self.shards[-1]) as scratch:
                self._scratch.replace(scratch)
        return self.shards


class FrameWriter:
    """Stores each distinct image once, under the digest of its bytes."""

    def __init__(self, folder: Path, already_stored: Iterable[str] = ()) -> None:
        self._shards = ShardWriter(folder, _FRAME_SCHEMA, FRAME_GROUP_BYTES)
        self._stored = set(already_stored)
        self._ids: dict[Frame, str] = {}

    def store(self, frame: Frame) -> str:
        if frame not in self._ids:
            data = frame.read()
            self._ids[frame] = name = digest(data)
            if name not in self._stored:
                self._stored.add(name)
                self._shards.write({"id": name, "image": {"bytes": data, "path": None}})
        return self._ids[frame]

    def close(self) -> list[str]:
        return self._shards.close()


def _damaged(path: Path, error: Exception) -> InputError:
    cause = "is missing" if isinstance(error, FileNotFoundError) else "is not a whole Parquet file"
    return InputError(f"{path}: {cause}. Restore it from a copy, or build the folder again.")


def open_shard(path: Path) -> pq.ParquetFile:
    """Memory-mapped, so that it stays readable after a writer has replaced it."""
    try:
        return pq.ParquetFile(path, memory_map=True, pre_buffer=False)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(path, error) from error


def read_columns(file: pq.ParquetFile, path: Path, columns: list[str] | None = None) -> pa.Table:
    if missing := sorted(set(columns or ()) - set(file.schema_arrow.names)):
        raise InputError(f"{path}: has no column {missing[0]}. Build the folder again.")
    try:
        return file.read(columns, use_threads=False)
    except (OSError, ValueError, pa.ArrowException) as error:
        raise _damaged(path, error) from error


def merged_tail(folder: Path, names: list[str], keep: int = 0, group_bytes: int = _ROW_GROUP_BYTES) -> list[str]:
    """The same rows with a long run of small shards at the end made one, so that years of adding leave few files.

    The first `keep` shards stay as they are.
    """
    start = len(names)
    while start > keep and (folder / names[start - 1]).stat().st_size < _SMALL_SHARD_BYTES:
        start -= 1
    if len(names) - start <= _MOST_SMALL_SHARDS:
        return names
    files = [open_shard(folder / name) for name in names[start:]]
    writer = ShardWriter(folder, files[0].schema_arrow, group_bytes)
    for file in files:
        for group in range(file.num_row_groups):
            writer.write_table(file.read_row_group(group, use_threads=False))
    return names[:start] + writer.close()


def read_shard_in_batches(path: Path) -> Iterator[pa.RecordBatch]:
    try:
        yield from open_shard(path).iter_batches(1024, use_threads=False)
    except (OSError, pa.ArrowException) as error:
        raise _damaged(path, error) from error


class FrameShards:
    """Random access to stored frames."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self.folder, self.names = folder, names
        self._files = [open_shard(folder / name) for name in names]
        self._last: tuple[tuple[int, int], pa.ChunkedArray] | None = None
        self._reading = Lock()  # a Parquet file serves one thread at a time

    @cached_property
    def _places(self) -> dict[str, tuple[int, int, int]]:
        places: dict[str, tuple[int, int, int]] = {}
        for shard, (name, file) in enumerate(zip(self.names, self._files, strict=True)):
            sizes = (file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))
            spots = ((shard, group, row) for group, size in enumerate(sizes) for row in range(size))
            with self._reading:
                ids = read_columns(file, self.folder / name, ["id"])["id"].to_pylist()
            places.update(zip(ids, spots, strict=False))
        return places

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameShards, (self.folder, self.names)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def read(self, name: str) -> bytes:
        if name not in self._places:
            raise InputError(f"{self.folder}: lacks the frame {name}. Build the folder again.")
        shard, group, row = self._places[name]
        last = self._last
        if last is None or last[0] != (shard, group):
            try:
                with self._reading:
                    images = self._files[shard].read_row_group(group, ["image"], use_threads=False)["image"]
            except (OSError, pa.ArrowException) as error:
                raise _damaged(self.folder / self.names[shard], error) from error
            self._last = last = (shard, group), images
        return last[1][row]["bytes"].as_py()


@dataclass(frozen=True, slots=True)
class StoredFrame:
    shards: FrameShards = field(compare=False)
    id: str

    def exists(self) -> bool:
        return self.id in self.shards

    def read(self) -> bytes:
        return self.shards.read(self.id)

    def __str__(self) -> str:
        return f"{self.shards.folder}, frame {self.id}"
