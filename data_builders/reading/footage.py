"""The front frames of any recording in order, and of a bare video or folder of pictures, which has no poses."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.drives.clip_rows import read_stored_clips
from data_builders.drives.formats import PICTURES, ReaderOptions, find_recordings
from data_builders.drives.record import FRONT, Drive
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, Frame, upright
from data_builders.files.video import Video, VideoFrames, is_video
from data_builders.reading.recordings import read_recordings
from data_builders.simulator.recording import simulate_drive

_LEAST_INTERVAL_S = 0.19  # a faster camera's other frames add nothing


@dataclass(frozen=True, eq=False)
class Footage:
    """One drive's frames, five a second at most."""

    name: str
    moments: list[tuple[Frame, float, float | None]]
    """Each frame, its time, and the metres since the frame before if they are known."""


def _thinned(name: str, frames: Sequence[Frame | None], times: np.ndarray, along: np.ndarray | None = None) -> Footage:
    """`along` is the odometer's reading at each frame."""
    kept: dict[int, Frame] = {}
    due = -np.inf
    for row, time in enumerate(times.tolist()):
        if time >= due and (frame := frames[row]) is not None and frame.exists():
            kept[row], due = frame, time + _LEAST_INTERVAL_S
    rows = list(kept)
    steps = [None] * len(rows) if along is None or not rows else np.diff(along[rows], prepend=along[rows[0]]).tolist()
    return Footage(name, list(zip(kept.values(), times[rows].tolist(), steps, strict=True)))


def _odometer(positions: np.ndarray) -> np.ndarray:
    return np.append(0, np.nan_to_num(np.linalg.norm(np.diff(positions, axis=0), axis=1)).cumsum())


def _of_drive(drive: Drive) -> Footage:
    if FRONT not in drive.cameras:
        return Footage(drive.name, [])
    camera = drive.cameras[FRONT]
    times = drive.time if camera.time is None else camera.time
    return _thinned(drive.name, camera.frames, times, np.interp(times, drive.time, _odometer(drive.poses[:, :2])))


def _of_clips(clips: Sequence[Clip]) -> Iterator[Footage]:
    for name, members in groupby(sorted(clips, key=lambda clip: (clip.drive, clip.time)), lambda clip: clip.drive):
        seen = [clip for clip in members if clip.frames]
        yield _thinned(name, [clip.frames[-1] for clip in seen], np.array([clip.time for clip in seen]))


def _with_padded_numbers(file: Path) -> str:
    """So that 9.jpg comes before 10.jpg."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), file.name)


def _without_poses(path: Path, options: ReaderOptions) -> Footage | None:
    """Return the frames of a video or of a folder of pictures, unless a track goes with them."""
    if not path.exists() or next(find_recordings(path), None) is not None:
        return None
    frames: Sequence[Frame]
    if is_video(path):
        video = Video(path)
        name, frames, times = path.stem, VideoFrames(video), video.time
    else:
        files = [file for file in path.glob("[!.]*") if file.suffix.lower() in PICTURES]
        frames = [FileFrame(file) for file in sorted(files, key=_with_padded_numbers)]
        name, times = path.resolve().name, np.arange(len(frames)) / options.frame_rate
    return _thinned(name, [upright(frame, options.conventions.rotate) for frame in frames], times) if frames else None


def read_footage(sources: Sequence[str], options: ReaderOptions) -> list[Footage]:
    """Return the footage of each drive that has any. Pictures are taken in the order of their names."""
    bare = {source: _without_poses(Path(source).expanduser(), options) for source in sources}
    found, others = [each for each in bare.values() if each], [source for source, each in bare.items() if not each]
    for _, _, item in read_recordings(others, options, Counter(), simulate_drive, read_stored_clips):
        found += [_of_drive(item)] if isinstance(item, Drive) else _of_clips(item)
    if not (found := [footage for footage in found if footage.moments]):
        raise InputError(f"{', '.join(sources)}: holds no frame of a front camera. Give a recording with its images.")
    return found
