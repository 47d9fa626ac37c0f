"""Control windows: three frames, four apart, and the command at the last. Cutting them, and their stored form."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from data_builders.drives.cutting import rows_in_part, stretches
from data_builders.drives.record import FRONT, Camera, Drive, nearest_rows, usual_interval
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.knowledge.drive_names import Provenance, marks_of
from data_builders.knowledge.shards import FrameWriter, StoredFrame
from data_builders.knowledge.store import Samples, Store
from data_builders.progress import track

WINDOWS = "control windows"
FRAMES, SPACING = 3, 4
SPAN = (FRAMES - 1) * SPACING
_NOT_OF_A_CIRCUIT = re.compile(r"\d+|(anti|counter)?clockwise|opencv|reversed?|lap\d*")
_SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "drive": pa.string(),
        "origin": pa.string(),
        "circuit": pa.string(),
        "frame": pa.int64(),
        "frames": pa.list_(pa.string()),
        "target": pa.list_(pa.float64()),
        "time": pa.float64(),
    }
)


@dataclass(frozen=True, eq=False, slots=True)
class Window:
    id: str
    frames: tuple[Frame, ...]
    target: tuple[float, float]
    """Speed v and yaw rate w at the last frame."""
    drive: str
    frame: int
    """The last frame's row in its drive."""
    origin: str = ""
    provenance: Provenance | None = None
    when_and_where: tuple[float, float, float] | None = None
    """Seconds, x and y in its drive, for a report. A stored window has none."""
    time: float | None = None
    """On its drive's clock. Earlier releases did not store it."""


@cache
def circuit_of(drive: str) -> str:
    """A drive's name less its numbers, dates and direction: monaco_01_04_2022_clockwise_1 is on `monaco`."""
    name = drive.rsplit("/", 1)[-1].lower()
    return "-".join(word for word in re.split(r"[\s_-]+", name) if not _NOT_OF_A_CIRCUIT.fullmatch(word)) or name


def _with_a_frame_a_row(drive: Drive) -> Drive:
    """Where the camera and the poses run at different rates, the rows become the camera's."""
    camera = drive.cameras[FRONT]
    if camera.time is None:
        return drive
    interval = usual_interval(drive.time)
    if abs(usual_interval(camera.time) - interval) <= 0.3 * interval:
        return replace(drive, cameras={FRONT: Camera(drive.frames_at(FRONT, drive.time))})
    time, rows = np.unique(camera.time, return_index=True)
    speed, yaw_rate = (np.interp(time, drive.time, values) for values in (drive.speed, drive.yaw_rate))
    speed[abs(drive.time[nearest_rows(drive.time, time)] - time) > max(interval, 0.1)] = np.nan
    cameras = {FRONT: Camera([camera.frames[row] for row in rows.tolist()])}
    return Drive.from_motion(
        drive.name, time, speed, yaw_rate, cameras=cameras, origin=drive.origin, provenance=drive.provenance
    )


def cut_windows(drive: Drive, part: tuple[float, float], every: int, skipped: Counter[str]) -> list[Window]:
    """One window every `every` frames. None crosses a gap in time, a hole or the ends of `part`."""
    if FRONT not in drive.cameras:
        skipped["drive without frames"] += 1
        return []
    drive, windows = _with_a_frame_a_row(drive), []
    frames = drive.cameras[FRONT].frames
    known = np.isfinite(drive.speed) & np.isfinite(drive.yaw_rate)
    for run in stretches(drive, rows_in_part(drive, part)):
        skipped.update("v or w is missing" for row in run[~known[run]] if frames[row])
        for row in run[known[run] & (run % every == 0)].tolist():
            if row - SPAN < run[0] or not known[row - SPAN : row].all():
                skipped["too soon after a start or a gap"] += 1
            elif len(shown := tuple(filter(None, frames[row - SPAN : row + 1 : SPACING]))) < FRAMES:
                skipped["missing image"] += 1
            else:
                target = float(drive.speed[row]), float(drive.yaw_rate[row])
                x, y = drive.poses[row, :2].tolist()
                source = drive.origin, drive.provenance, (float(drive.time[row]), x, y), float(drive.time[row])
                windows.append(Window(f"{drive.name}/{row}", shown, target, drive.name, row, *source))
    return windows


def window_samples(windows: Sequence[Window], with_time: bool = True) -> Samples:
    """Without time, they can be added to a knowledge base of an earlier release."""
    schema = _SCHEMA if with_time else _SCHEMA.remove(_SCHEMA.get_field_index("time"))

    def blocks(frames: FrameWriter) -> Iterator[pa.Table]:
        for start in track(range(0, len(windows), 256), "Writing", "batch"):
            rows = [
                (
                    w.id,
                    w.drive,
                    w.origin,
                    circuit_of(w.drive),
                    w.frame,
                    [frames.store(frame) for frame in w.frames],
                    w.target,
                    w.time,
                )
                for w in windows[start : start + 256]
            ]
            yield pa.table(list(zip(*rows, strict=True)), schema=_SCHEMA).select(schema.names)

    return Samples(WINDOWS, schema, blocks, marks_of(windows))


def windows_of(store: Store, rows: pa.Table | None = None) -> list[Window]:
    """The windows of a prepared dataset or a memory, or of some of its `rows`. Their frames stay on disk."""
    store.require(WINDOWS)
    try:
        table = store.table if rows is None else rows
        columns = table.select(["id", "frames", "target", "drive", "frame", "origin"]).to_pydict().values()
        times = table["time"].to_pylist() if "time" in table.column_names else [None] * len(table)
        return [
            Window(name, tuple(StoredFrame(store.frames, f) for f in frames), (v, w), drive, number, origin, time=time)
            for name, frames, (v, w), drive, number, origin, time in zip(*columns, times, strict=True)
        ]
    except (KeyError, TypeError, ValueError) as error:
        if not len(store):
            return []
        raise InputError(f"{store.folder}: a row is not a window ({error}). Build the folder again.") from error


def read_stored_windows(folder: Path) -> list[Window]:
    return windows_of(Store(folder))
