"""Clips as rows of a stored Dataset, and back."""

from collections.abc import Collection, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_builders.drives.boxes import Column
from data_builders.drives.clip import Clip, EndMoment, View
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.drive_names import marks_of
from data_builders.knowledge.shards import FrameWriter, StoredFrame
from data_builders.knowledge.store import Row, Samples, Store
from data_builders.progress import track

CLIPS = "clips"
_VECTOR = pa.list_(pa.float64())
_MATRIX = pa.list_(_VECTOR)
_SHAPES = {
    "history": (7, 3),
    "future": (6, 3),
    "status": (4,),
    "waypoint": (2,),
    "pose": (3,),
    "lidar_mount": (3,),
    "lidar_future": (6, 2),
}
_SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "drive": pa.string(),
        "origin": pa.string(),
        "time": pa.float64(),
        "frames": pa.list_(pa.string()),
        **{name: _VECTOR if len(shape) == 1 else _MATRIX for name, shape in _SHAPES.items()},
        "views": pa.list_(pa.struct({"camera": pa.string(), "frame": pa.string(), "projection": _VECTOR})),
        "boxes": _MATRIX,  # a flattened box array for each step
    }
)
_WHOLE_DRIVE = pa.schema({"headings": _VECTOR, "ends": _MATRIX, "end_frames": pa.list_(pa.string())})
"""A row of `ends` is a time, x, y and yaw. Earlier releases stored none of these columns."""


def _listed(array: FloatArray | None) -> Any:
    return None if array is None else array.tolist()


def _to_row(clip: Clip, frames: FrameWriter, with_ends: bool) -> Row:
    ends = clip.ends if with_ends else ()
    return {
        "id": clip.id,
        "drive": clip.drive,
        "origin": clip.origin,
        "time": clip.time,
        "frames": [frames.store(frame) for frame in clip.frames],
        **{name: _listed(getattr(clip, name)) for name in _SHAPES},
        "views": [
            {
                "camera": camera,
                "frame": frames.store(view.frame),
                "projection": None if view.projection is None else view.projection.ravel(),
            }
            for camera, view in clip.views.items()
            if view.frame.exists()
        ],
        "lidar_pose": _listed(clip.lidar_pose),
        "command": clip.command,
        "headings": _listed(clip.headings),
        "ends": [[moment.time, *moment.pose] for moment in ends],
        "end_frames": [frames.store(each.frame) if each.frame and each.frame.exists() else None for each in ends],
        "lenses": [_listed(view.lens) for view in clip.views.values() if view.frame.exists()],
        "boxes": None if clip.boxes is None else [step.ravel() for step in clip.boxes],
    }


def _shaped(values: Any, *shape: int) -> Any:
    return None if values is None else np.array(values, dtype=float).reshape(shape)


def _ends_of(row: Row, store: Store) -> tuple[EndMoment, ...]:
    pairs = zip(row.get("ends", ()), row.get("end_frames", ()), strict=True)
    return tuple(
        EndMoment(time, _shaped(pose, 3), StoredFrame(store.frames, name) if name in store.frames else None)
        for (time, *pose), name in pairs
    )


def clip_from_row(row: Row, store: Store) -> Clip:
    try:
        return Clip(
            id=row["id"],
            drive=row["drive"],
            origin=row["origin"],
            time=row["time"],
            frames=tuple(StoredFrame(store.frames, name) for name in row["frames"]),
            **{name: _shaped(row[name], *shape) for name, shape in _SHAPES.items()},
            lidar_pose=_shaped(row.get("lidar_pose"), 4, 4),
            command=row.get("command"),
            headings=_shaped(row.get("headings"), 6),
            ends=_ends_of(row, store),
            views={
                view["camera"]: View(
                    StoredFrame(store.frames, view["frame"]), _shaped(view["projection"], 3, 4), _shaped(lens, 9)
                )
                for view, lens in zip_longest(row["views"], row.get("lenses", ()))
            },
            boxes=None if row["boxes"] is None else tuple(_shaped(step, -1, len(Column)) for step in row["boxes"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{store.folder}: a row is not a clip ({error}). Build the folder again.") from error


def clip_samples(clips: Sequence[Clip], columns: Collection[str] | None = None) -> Samples:
    """`columns` are those of the knowledge base that the clips are added to, which keeps its own."""
    with_ends = columns is None or "ends" in columns
    schema = pa.unify_schemas([_SCHEMA, _WHOLE_DRIVE]) if with_ends else _SCHEMA
    # The other columns are there only where they hold something.
    if any(clip.lidar_pose is not None and clip.boxes is not None for clip in clips):
        schema = schema.append(pa.field("lidar_pose", _MATRIX))
    if any(clip.command for clip in clips):
        schema = schema.append(pa.field("command", pa.string()))
    if any(view.lens is not None for clip in clips for view in clip.views.values()):
        schema = schema.append(pa.field("lenses", _MATRIX))

    def blocks(frames: FrameWriter) -> Iterator[pa.Table]:
        for clip in track(clips, "Writing", "clip"):
            yield pa.Table.from_pylist([_to_row(clip, frames, with_ends)], schema)

    return Samples(CLIPS, schema, blocks, marks_of(clips))


def clips_of(store: Store) -> list[Clip]:
    """The clips of a prepared dataset or a knowledge base. Their frames stay on disk."""
    store.require(CLIPS)
    table = store.table.drop_columns("key") if "key" in store.table.column_names else store.table
    return [clip_from_row(row, store) for batch in table.to_batches(256) for row in batch.to_pylist()]


def _arrays(store: Store, name: str) -> FloatArray:
    try:
        return pc.list_flatten(store.column(name), recursive=True).to_numpy().reshape(len(store), *_SHAPES[name])
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{store.folder}: its `{name}` column is damaged. Build the folder again.") from error


def paths_of(store: Store) -> FloatArray:
    """(clips, 13, 2): the past and future positions of a knowledge base's clips."""
    return np.concatenate([_arrays(store, "history"), _arrays(store, "future")], axis=1)[..., :2]


def outlines_of(store: Store) -> list[Clip]:
    """As `clips_of` with their paths, poses and present frames alone, which is many times quicker."""
    arrays = [_arrays(store, name) for name in ("history", "future", "pose")]
    columns = [store.column(name).to_pylist() for name in ("id", "drive", "origin", "time", "frames")]
    clips = []
    for name, drive, origin, time, frames, history, future, pose in zip(*columns, *arrays, strict=True):
        present = tuple(StoredFrame(store.frames, frame) for frame in frames[-1:])
        clips.append(Clip(name, history, present, future, drive, time, pose=pose, origin=origin))
    return clips


def read_stored_clips(folder: Path) -> list[Clip]:
    return clips_of(Store(folder))
