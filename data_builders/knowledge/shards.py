"""Parquet shards of rows and of frames."""

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.files.outputs import staged
from data_builders.knowledge.manifest import digest, file_digest

_SHARD_BYTES = 500_000_000
_ROW_GROUP_BYTES = 8_000_000
_FRAME_GROUP_BYTES = 200_000  # a frame is fetched with its whole group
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
        self._shards = ShardWriter(folder, _FRAME_SCHEMA, _FRAME_GROUP_BYTES)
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
    except (OSError, pa.ArrowException) as error:
        raise _damaged(path, error) from error


def read_shard(path: Path) -> pa.Table:
    try:
        return open_shard(path).read()
    except (OSError, pa.ArrowException) as error:
        raise _damaged(path, error) from error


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
        self._places: dict[str, tuple[int, int, int]] = {}
        for shard, file in enumerate(self._files):
            ids = iter(file.read(["id"], use_threads=False)["id"].to_pylist())
            for group in range(file.num_row_groups):
                for row in range(file.metadata.row_group(group).num_rows):
                    self._places[next(ids)] = shard, group, row
        self._last: tuple[tuple[int, int], pa.ChunkedArray] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FrameShards, (self.folder, self.names)

    def __contains__(self, name: str) -> bool:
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
