"""KnowledgeBase: stored samples with a key each, an index over the keys, and the encoder's fingerprint."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from data_builders.arguments import for_caller
from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.files.outputs import staged
from data_builders.geometry import FloatArray
from data_builders.knowledge.manifest import FORMAT_VERSION, Conventions, Manifest, commit_manifest, digest
from data_builders.knowledge.shards import (
    FRAME_GROUP_BYTES,
    FrameShards,
    FrameWriter,
    ShardWriter,
    StoredFrame,
    merged_tail,
    open_shard,
    read_columns,
)
from data_builders.knowledge.store import Samples, Store, append_samples, locked, replacing
from data_builders.sources import PathName

IndexBuilder = Callable[[FloatArray, dict[str, Any]], dict[str, bytes]]
"""Makes an index's files, by name, from all keys and the index settings."""

_UNINDEXED_SHARE = 0.25
_FRAME_COLUMNS = "frames", "end_frames"


class KnowledgeBase(Store):
    """Rows have at least `id` and `key`. They are the truth: an index can always be made again from them."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        if self.manifest.kind != "knowledge base":
            raise InputError(f"{folder}: is a prepared dataset, with no keys. Give it to `kb build` as a source.")

    @classmethod
    def open(cls, name: PathName, **hub_options: Any) -> "KnowledgeBase":
        """Open a folder or a Hub dataset id."""
        return cls(locate(os.fspath(name), "dataset", **hub_options))

    @classmethod
    def build(
        cls,
        folder: Path,
        samples: Samples,
        keys: FloatArray,
        encoder: str,
        index_settings: dict[str, Any],
        build_index: IndexBuilder,
        key_settings: dict[str, Any] | None = None,
    ) -> "KnowledgeBase":
        """Write a new knowledge base, in place of the one in `folder` if there is one."""
        empty = Manifest(kind="knowledge base", samples=samples.name, **_keyed(encoder, index_settings, key_settings))
        with replacing(folder, empty.kind) as place:
            _commit(place, append_samples(place, empty, samples.with_vectors("key", keys)), build_index)
        return cls(folder)

    @cached_property
    def ids(self) -> list[str]:
        return self.column("id").to_pylist()

    @cached_property
    def rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.ids)}

    @cached_property
    def keys(self) -> FloatArray:
        return self.vectors("key")

    def vectors(self, column: str, size: int | None = None) -> FloatArray:
        """(entries, size): a column whose rows are lists of one length."""
        try:
            vectors = _vectors_of(self.column(column).chunks)
            return vectors if size is None else vectors.reshape(len(self), size)
        except InputError:
            raise
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{self.folder}: its `{column}` column is damaged. Build the folder again.") from error

    def rebuilding(self, command: str, with_model: bool = False) -> str:
        """How the caller would embed these rows again."""
        line = f"{command} kb build {self.folder} --out NEW"
        call = f"{command.replace('-', '_')}.build_knowledge_base({str(self.folder)!r}, NEW"
        return for_caller(f"{line} --model MODEL", f"{call}, MODEL)") if with_model else for_caller(line, f"{call})")

    def require_encoder(self, fingerprint: str, command: str) -> None:
        if self.manifest.encoder != fingerprint:
            raise InputError(
                f"{self.folder}: was made by the encoder {self.manifest.encoder}, and this model's is "
                f"{fingerprint}. Embed it again: {self.rebuilding(command, with_model=True)}"
            )

    def info(self) -> dict[str, Any]:
        return {
            "entries": len(self),
            "samples": self.manifest.samples,
            "frames": sum(1 for _ in self.frames),
            "format_version": self.manifest.format_version,
            "encoder": self.manifest.encoder,
            **({"keys": self.manifest.keys} if self.manifest.keys else {}),
            **({"conventions": self.conventions.model_dump()} if self.conventions != Conventions() else {}),
            "index": {name: v for name, v in self.manifest.index_settings.items() if not isinstance(v, list)},
        }

    def stored_index(self) -> dict[str, Path] | None:
        """The index's files by name, or None if any is missing, altered or made for other rows."""
        files = {name: self.folder / "index" / file for name, file in self.manifest.index.items()}
        try:
            whole = all(digest(path.read_bytes()) == path.stem for path in files.values())
        except OSError:
            return None
        return files if files and whole and self.indexed else None

    @property
    def indexed(self) -> int:
        """How many rows, from the first, the stored index covers. Later ones were added since it was built."""
        covered = self.manifest.indexed_rows
        return sum(self.shard_sizes[: len(covered)]) if self.manifest.rows[: len(covered)] == covered else 0

    def add(
        self,
        samples: Samples,
        keys: FloatArray,
        build_index: IndexBuilder,
        reindex: bool = False,
        replacing: Collection[str] = (),
    ) -> "KnowledgeBase":
        """Add the samples whose ids are new, and return the new state.

        Of the old rows only the ids are read. The index is rebuilt once a quarter as many rows again have come, so
        over time its cost too is in proportion to what is added. `reindex` rebuilds it in any case.
        The entries with the ids `replacing` go in the same step.
        """
        with locked(self.folder):
            current = KnowledgeBase(self.folder)
            if current.manifest.encoder != self.manifest.encoder:
                raise InputError(f"{self.folder}: was rebuilt with another encoder meanwhile. Add the data again.")
            keyed, known = samples.with_vectors("key", keys), set(current.ids) - set(replacing)
            start = current._without(set(replacing)) if replacing else current.manifest
            frames_there = FrameShards(self.folder / "frames", start.frames) if replacing else current.frames
            added: list[int] = []

            def fresh(frames: FrameWriter) -> Iterator[pa.Table]:
                for block in keyed.blocks(frames):
                    is_new = [name not in known for name in block["id"].to_pylist()]
                    added.append(sum(is_new))
                    yield block.filter(pa.array(is_new, pa.bool_()))

            new_rows = replace(keyed, blocks=fresh, conventions=current.conventions)
            manifest = append_samples(self.folder, start, new_rows, frames_there)
            if manifest.rows == current.manifest.rows:
                return current
            tail = len(current) - current.indexed + sum(added)
            shards = {
                "rows": merged_tail(self.folder / "rows", manifest.rows, len(manifest.indexed_rows)),
                "frames": merged_tail(self.folder / "frames", manifest.frames, 0, FRAME_GROUP_BYTES),
            }
            if reindex or replacing or tail > _UNINDEXED_SHARE * current.indexed:
                _commit(self.folder, manifest.model_copy(update=shards), build_index)
            else:
                commit_manifest(self.folder, manifest.model_copy(update=shards))
            return KnowledgeBase(self.folder)

    def replace_keys(
        self,
        keys: FloatArray,
        encoder: str,
        index_settings: dict[str, Any],
        build_index: IndexBuilder,
        key_settings: dict[str, Any] | None = None,
        column: str = "key",
    ) -> "KnowledgeBase":
        """Give every row a new key in `column`, and return the new state. All else stays."""
        with locked(self.folder):
            if KnowledgeBase(self.folder).manifest != self.manifest:
                raise InputError(f"{self.folder}: was changed by another process meanwhile. Try again.")
            manifest = self.manifest.model_copy(update=_keyed(encoder, index_settings, key_settings) | {"rows": []})
            if len(self):
                vectors = pa.array(list(keys.astype(np.float32)), pa.list_(pa.float32()))
                table = self.table.set_column(self.table.column_names.index(column), column, vectors)
                blocks = [table.slice(start, 1000) for start in range(0, len(table), 1000)]
                samples = Samples(manifest.samples, table.schema, lambda frames: blocks)
                manifest = append_samples(self.folder, manifest, samples)
            _commit(self.folder, manifest, build_index)
            return KnowledgeBase(self.folder)

    def remove(self, ids: Sequence[str], build_index: IndexBuilder) -> "KnowledgeBase":
        """Remove entries, and the frames that no other entry shows. Returns the new state."""
        with locked(self.folder):
            current, unwanted = KnowledgeBase(self.folder), set(ids)
            if unknown := sorted(unwanted - set(current.ids)):
                raise InputError(f"{self.folder}: has no entry {unknown[0]!r}, so nothing was removed. Check the id.")
            _commit(self.folder, current._without(unwanted), build_index)
            return KnowledgeBase(self.folder)

    def _without(self, unwanted: set[str]) -> Manifest:
        """Write the shards of all other entries. The caller holds the lock."""
        remaining = self.table.filter(pa.array([name not in unwanted for name in self.ids], pa.bool_()))
        rows, frames = ShardWriter(self.folder / "rows", remaining.schema), FrameWriter(self.folder / "frames")
        for batch in remaining.to_batches(1000):
            rows.write_table(pa.Table.from_batches([batch]))
            for column in (column for column in _FRAME_COLUMNS if column in batch.schema.names):
                for name in batch[column].flatten().drop_null().to_pylist():
                    frames.store(StoredFrame(self.frames, name))
        left = set(remaining["drive"].to_pylist()) if self.manifest.drives and len(remaining) else set()
        drives = {name: marks for name, marks in self.manifest.drives.items() if name in left}
        shards = {"rows": rows.close(), "frames": frames.close(), "indexed_rows": []}
        return self.manifest.model_copy(update=shards | {"drives": drives})


def _keyed(encoder: str, index_settings: dict[str, Any], key_settings: dict[str, Any] | None) -> dict[str, Any]:
    """The fields of a manifest that describe its keys."""
    fields = {"encoder": encoder, "index_settings": index_settings}
    return fields | {"keys": key_settings, "format_version": FORMAT_VERSION} if key_settings else fields


def _vectors_of(chunks: Sequence[pa.Array]) -> FloatArray:
    blocks = [chunk.flatten().to_numpy().reshape(len(chunk), -1) for chunk in chunks if len(chunk)]
    return np.concatenate(blocks) if blocks else np.empty((0, 0), np.float32)


def _commit(folder: Path, manifest: Manifest, build_index: IndexBuilder) -> None:
    shards = (read_columns(open_shard(path), path, ["key"]) for path in (folder / "rows" / n for n in manifest.rows))
    keys, index = _vectors_of([chunk for shard in shards for chunk in shard["key"].chunks]), {}
    for name, data in (build_index(keys, manifest.index_settings) if len(keys) else {}).items():
        index[name] = f"{digest(data)}.bin"
        with staged(folder / "index" / index[name]) as scratch:
            scratch.write_bytes(data)
    commit_manifest(folder, manifest.model_copy(update={"index": index, "indexed_rows": manifest.rows}))
