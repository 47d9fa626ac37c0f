"""Measuring by how much a drive's frames are off its track, and mending that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.record import FRONT, Drive
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.places.video_sync import Alignment, measure_alignment
from data_builders.progress import notices

MOST_MEASURED = 20


def _frame_times(drive: Drive) -> FloatArray:
    camera = drive.cameras[FRONT]
    return drive.time[: len(camera.frames)] if camera.time is None else camera.time


def alignment_of(drive: Drive) -> Alignment | None:
    """None if it has no frames of its own recorder's, or does not turn enough to tell."""
    known = np.isfinite(drive.poses).all(axis=1)
    if FRONT not in drive.cameras or drive.ids is not None or known.sum() < 2:
        return None
    times, frames, poses = _frame_times(drive), drive.cameras[FRONT].frames, drive.poses[known]
    rows = [row for row, frame in enumerate(frames) if frame is not None and frame.exists()]
    distances = np.linalg.norm(np.diff(poses[:, :2], axis=0, prepend=poses[:1, :2]), axis=1).cumsum()
    shown: list[Any] = [frames[row] for row in rows]
    return measure_alignment(times[rows], shown, drive.time[known], np.unwrap(poses[:, 2]), distances)


def mending_offset(drive: Drive, alignment: Alignment) -> float:
    """As `video_offset` takes it: the seconds from the first pose to the first frame."""
    return round(float(_frame_times(drive)[0] - drive.time[0]) + alignment.offset, 2) + 0.0


def with_offset(drive: Drive, offset: float | str | None) -> Drive:
    """With its first frame that many seconds after its first pose. "auto" measures them."""
    if offset is None or FRONT not in drive.cameras or drive.ids is not None:
        return drive
    if isinstance(offset, str):
        alignment = alignment_of(drive)
        if alignment is not None and alignment.is_telling and alignment.is_mirrored:
            raise InputError(f"{drive.name}: {alignment.fault}. No offset mends that: flip the one that is wrong.")
        if alignment is None or not alignment.is_telling:
            notices.warning("%s: turns too little to measure its frames' offset, so it is left as it is.", drive.name)
            return drive
        offset = mending_offset(drive, alignment)
        notices.info("%s: is read with %s.", drive.name, setting("video_offset", offset))
    times = _frame_times(drive)
    camera = replace(drive.cameras[FRONT], time=times - times[0] + drive.time[0] + offset)
    return replace(drive, cameras={FRONT: camera})


def check_alignments(drives: Sequence[Drive]) -> dict[str, Alignment]:
    """Of the first recorded drives, by name. It warns of each whose frames and track disagree."""
    measured = {}
    for drive in [drive for drive in drives if drive.origin != "simulator" and drive.cameras][:MOST_MEASURED]:
        try:
            alignment = alignment_of(drive)
        except InputError:  # a frame that cannot be decoded is named where it is needed
            continue
        if alignment is None:
            continue
        measured[drive.name] = alignment
        if alignment.is_shifted:
            remedy = setting("video_offset", mending_offset(drive, alignment))
            notices.warning("%s: %s. Give %s, or auto.", drive.name, alignment.fault, remedy)
        elif alignment.fault:
            notices.warning("%s: %s. Check the camera, and the sign of its yaw.", drive.name, alignment.fault)
    return measured
