"""Agent-centred samples, held column by column, and their stored form."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_world_frame

AGENT_SAMPLES = "agent samples"
LANE_POINTS = 20
NAME_COLUMNS = np.dtype([(name, object) for name in ("id", "scenario", "track", "place", "origin")])
_POINTS = pa.list_(pa.list_(pa.float32(), 2))
SCHEMA = pa.schema(
    {
        **dict.fromkeys(NAME_COLUMNS.names or (), pa.string()),
        "pose": pa.list_(pa.float64(), 3),
        "history": _POINTS,
        "future": _POINTS,
        "lanes": pa.list_(pa.list_(pa.list_(pa.float16(), 2), LANE_POINTS)),
    }
)


@dataclass(frozen=True)
class Shape:
    """How much a sample holds: steps up to and with the present, steps after it, and lane segments at most."""

    history: int = 40
    future: int = 50
    lanes: int = 64

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(
            [
                ("pose", "f8", 3),
                ("history", "f4", (self.history, 2)),
                ("future", "f4", (self.future, 2)),
                ("lanes", "f2", (self.lanes, LANE_POINTS, 2)),
                ("lane_count", "i4"),
                ("size", "f4", 2),
            ]
        )


@dataclass(frozen=True, eq=False)
class AgentSamples:
    """`samples["history"]` is a column. All positions are in the frame of `pose`, the agent's present in the world.

    `future` is NaN where it was not recorded. `lanes` come nearest first, and are zero after `lane_count`.
    `size` is zero where it is unknown, and is not stored.
    """

    names: np.ndarray
    numbers: np.ndarray

    @classmethod
    def empty(cls, shape: Shape, count: int = 0) -> "AgentSamples":
        return cls(np.empty(count, NAME_COLUMNS), np.zeros(count, shape.dtype))

    @classmethod
    def joined(cls, parts: Iterable["AgentSamples"]) -> "AgentSamples":
        names, numbers = zip(*((part.names, part.numbers) for part in parts), strict=True)
        return cls(np.concatenate(names), np.concatenate(numbers))

    @classmethod
    def spooled(cls, parts: Iterable["AgentSamples"], shape: Shape) -> "AgentSamples":
        """As `joined`, with the numbers mapped from a temporary file, so that a dataset need not fit in memory."""
        names = [np.empty(0, NAME_COLUMNS)]
        try:
            with tempfile.TemporaryFile() as file:
                for part in parts:
                    names.append(part.names)
                    file.write(part.numbers.tobytes())
                file.flush()
                numbers = (
                    np.asarray(np.memmap(file, shape.dtype, mode="r")) if file.tell() else np.zeros(0, shape.dtype)
                )
        except OSError as error:
            raise InputError(
                f"The samples cannot be held in a temporary file ({error.strerror or error}). Make room, or name "
                "another folder in TMPDIR."
            ) from error
        return cls(np.concatenate(names), numbers)

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...

    @overload
    def __getitem__(self, key: int | slice) -> "AgentSamples": ...

    def __getitem__(self, key: str | int | slice) -> "np.ndarray | AgentSamples":
        """A column by its name, or some of the samples."""
        if isinstance(key, str):
            return (self.names if key in (NAME_COLUMNS.names or ()) else self.numbers)[key]
        return self.take(key if isinstance(key, slice) else [key])

    def __iter__(self) -> Iterator["AgentSamples"]:
        return self.batches(1)

    def __repr__(self) -> str:
        return f"AgentSamples({len(self)} of {self.shape})"

    @property
    def shape(self) -> Shape:
        return Shape(*(self[name].shape[1] for name in ("history", "future", "lanes")))

    def take(self, rows: Any) -> "AgentSamples":
        return AgentSamples(self.names[rows], self.numbers[rows])

    def batches(self, size: int, rows: np.ndarray | None = None) -> Iterator["AgentSamples"]:
        chosen = np.arange(len(self)) if rows is None else rows
        return (self.take(chosen[start : start + size]) for start in range(0, len(chosen), size))

    def fitted_to(self, shape: Shape) -> "AgentSamples":
        """With room for as many lanes as `shape` has; the nearest stay. Other horizons are refused."""
        if (self.shape.history, self.shape.future) != (shape.history, shape.future):
            raise InputError(f"The samples have {self.shape}, where {shape} is needed. Read them with those seconds.")
        return self if self.shape == shape else AgentSamples.from_table(self.to_table(), shape)

    def has_future(self) -> np.ndarray:
        return np.isfinite(self["future"][:, -1, 0])

    def in_world(self, row: int, points: FloatArray) -> FloatArray:
        return to_world_frame(points.astype(float), self["pose"][row])

    def to_table(self) -> pa.Table:
        """Rows with no padding: as many lanes as there are, and an empty future if there is none."""
        shape = self.shape
        counts = {"history": shape.history, "future": self.has_future() * shape.future, "lanes": self["lane_count"]}
        columns = {name: pa.array(self[name], pa.string()) for name in NAME_COLUMNS.names or ()}
        columns["pose"] = _nested(self["pose"])
        for name, count in counts.items():
            lengths = np.broadcast_to(count, len(self))
            used = self[name][np.arange(self[name].shape[1]) < lengths[:, None]]
            columns[name] = pa.ListArray.from_arrays(np.append(0, lengths.cumsum()).astype(np.int32), _nested(used))
        return pa.table(columns, SCHEMA)

    @classmethod
    def from_table(cls, table: pa.Table | pa.RecordBatch, shape: Shape) -> "AgentSamples":
        """The inverse of `to_table`. Lanes beyond `shape.lanes` are left out; other horizons raise a ValueError."""
        samples = cls.empty(shape, len(table))
        for name in NAME_COLUMNS.names or ():
            samples[name][:] = table[name].to_pylist()
        samples["pose"][:] = _flat(table["pose"]).reshape(-1, 3)
        samples["future"][:] = np.nan
        for name, allowed in (("history", {shape.history}), ("future", {0, shape.future}), ("lanes", None)):
            lengths = np.array(pc.list_value_length(table[name]), dtype=int)
            if allowed and (wrong := set(lengths.tolist()) - allowed):
                raise ValueError(f"its {name} has {min(wrong)} steps, where {max(allowed)} are needed")
            values = _flat(table[name]).reshape(-1, *samples[name].shape[2:])
            if not np.isfinite(values).all():
                raise ValueError(f"its {name} holds a number that is not finite")
            rows = np.repeat(np.arange(len(table)), lengths)
            places = np.arange(len(rows)) - np.repeat(lengths.cumsum() - lengths, lengths)
            fits = places < samples[name].shape[1]
            samples[name][rows[fits], places[fits]] = values[fits]
        samples["lane_count"][:] = lengths.clip(max=shape.lanes)
        return samples


def _nested(values: np.ndarray) -> pa.Array:
    array = pa.array(values.ravel())
    for size in reversed(values.shape[1:]):
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def _flat(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return np.asarray(pc.list_flatten(column, recursive=True))
