"""The video that lies beside a track, perhaps in parts, on the track's clock."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.record import FRONT, Camera, Drive, usual_interval
from data_builders.errors import InputError
from data_builders.files.clocks import is_epoch
from data_builders.files.video import Video, VideoFrames, is_video
from data_builders.geometry import FloatArray
from data_builders.progress import notices

_CAMERA_NAME = re.compile(r"(?i)(front|rear|back|interior|inside|cabin)|(?<=[\d_-])[NEPM]?([FRBI])$")
_CAMERA_FOLDER = re.compile(r"(?i)(front|rear|back|interior|inside|cabin)|([FR])")
_FAR_FROM_ZERO = 10  # times a track's length
_SEAM_S = 1.5  # a file's creation time has whole seconds
_ZONE_S, _FURTHEST_ZONE_S = 1800, 14 * 3600
_LONGEST_WAIT_S = 900  # for a first fix. An earlier time is that of a clock which was not set yet.


def videos_beside(path: Path) -> list[Path]:
    return sorted(file for file in path.parent.glob("[!.]*") if is_video(file))


def looks_ahead(video: Path) -> bool:
    named = _CAMERA_NAME.search(video.stem) or _CAMERA_FOLDER.fullmatch(video.parent.name)
    return named is None or (named[1] or named[2]).lower().startswith("f")


def _belongs_to(video: Path, stem: str) -> bool:
    """A dashcam adds the camera's letter to the name of its GPS file."""
    return re.fullmatch(rf"{re.escape(stem)}(_?[A-Za-z]{{1,2}})?", video.stem) is not None


def times_in_names(files: Sequence[Path], drive: Drive) -> FloatArray | None:
    """Return the seconds that files are named by, if those are times on the track's clock, in any unit."""
    numbers = [max(re.findall(r"\d+(?:\.\d+)?", file.stem), key=len, default=None) for file in files]
    start, end = drive.time[[0, -1]]
    if None in numbers or start < _FAR_FROM_ZERO * (end - start):  # else they may as well count the files
        return None
    for unit in (1, 1e3, 1e6, 1e9):
        times = np.array(numbers, float) / unit
        if times.min() <= end and times.max() >= start - (end - start):
            return times
    return None


def _starts(path: Path, parts: list[Video], tracked: float) -> FloatArray:
    """When each begins, from the first. They go by their creation times, or else must last as long as the track."""
    starts, created = [0.0], [part.created for part in parts if part.created is not None]
    are_dated = len(set(created)) == len(parts)
    pauses = np.diff(created) - [part.duration for part in parts[:-1]] if are_dated else np.zeros(len(parts) - 1)
    are_alike = len({re.sub(r"\d", "", part.path.name) for part in parts}) == 1
    add_up = abs(sum(part.duration for part in parts) - tracked) < 0.1 * tracked + 2 * _SEAM_S
    if len(parts) > 1 and not (are_alike and (pauses > -2 * _SEAM_S).all() and (are_dated or add_up)):
        raise InputError(f"{path.parent}: holds {len(parts)} videos. Name the front camera's {path.stem}.mp4.")
    for (part, _), pause in zip(pairwise(parts), pauses.tolist(), strict=True):
        starts.append(starts[-1] + part.duration + (pause if abs(pause) > _SEAM_S else 0.0))
    return np.array(starts)


def _by_own_clock(video: Video, own: float, drive: Drive, started: float) -> float | None:
    """When it starts, if its creation time puts most of it within the track. A camera may keep local time."""
    if video.created is None or abs(video.created - started) > _FURTHEST_ZONE_S + drive.time[-1] - started:
        return None
    for start in (video.created, video.created - round((video.created - started) / _ZONE_S) * _ZONE_S):
        if min(start + own, drive.time[-1]) - max(start, started) >= min(own, drive.time[-1] - started) / 2:
            return start
    return None


def _camera(path: Path, parts: list[Video], drive: Drive, offset: float | None, is_beside: bool) -> Camera:
    """A video that is not beside the track must have its name, its time or its length."""
    has_waited = drive.started is not None and 0 < drive.time[0] - drive.started <= _LONGEST_WAIT_S
    started = float(drive.started or 0.0) if has_waited or path == parts[0].path else float(drive.time[0])
    tracked, video = float(drive.time[-1] - started), parts[0]
    time = np.concatenate([start + part.time for start, part in zip(_starts(path, parts, tracked), parts, strict=True)])
    frames = VideoFrames(video) if len(parts) == 1 else [frame for part in parts for frame in VideoFrames(part)]
    is_later = time > np.maximum.accumulate(np.append(-1, time[:-1]))
    if len(parts) > 1:  # a dashcam's files may overlap
        frames, time = [frame for frame, later in zip(frames, is_later, strict=True) if later], time[is_later]
    name, own, rows = video.path.name + (f" and {len(parts) - 1} more" if parts[1:] else ""), time[-1], len(drive.time)
    if offset is not None:
        return Camera(frames, time=drive.time[0] + offset + time, source=name)
    if is_epoch(started) and (named := times_in_names([video.path], drive)) is not None:
        return Camera(frames, time=named[0] + time, source=name)

    is_as_long = abs(own - tracked) <= max(0.05 * tracked, usual_interval(time), usual_interval(drive.time)) + 1e-3
    is_its_own = path == video.path or (is_as_long and _belongs_to(video.path, path.stem))
    remedy = f"give {setting('video_offset')}: the seconds from the track's start to the video's, or auto"
    if not is_its_own and (start := _by_own_clock(video, own, drive, started)) is not None:
        if abs(start - started) >= 1:
            after = f"{video.path}: by its own clock, it starts {start - drive.time[0]:.1f} s after its track."
            notices.warning("%s If that clock is wrong, %s.", after, remedy)
            started = start
    elif not is_its_own and not is_as_long:
        if len(frames) == rows:  # written a frame a row, at some nominal rate
            return Camera(frames, source=name)
        lengths = f"{video.path}: lasts {own:.1f} s, and its track {tracked:.1f} s."
        if not is_beside and not _belongs_to(video.path, path.stem):
            raise InputError(f"{lengths} If they belong together, put them in one folder.")
        if abs(len(frames) - rows) <= 0.1 * rows + 1:
            raise InputError(
                f"{lengths} Its {len(frames)} frames for {rows} rows suggest that its frame rate is wrong. "
                f"Export it at its true rate or, if that is right, {remedy}."
            )
        notices.warning("%s They are taken to start together. If they do not, %s.", lengths, remedy)
    return Camera(frames, time=started + time, source=name)


def with_video(drive: Drive, path: Path, offset: float | None, elsewhere: list[Path] | None = None) -> Drive:
    """Return `drive`, which was read from `path`, with the frames of the video beside that, if there is one.

    With `elsewhere`, it is one of those videos instead. One that does not fit is then only named.
    """
    videos = elsewhere or videos_beside(path)
    tracks = {file.stem for file in path.parent.glob("[!.]*") if file.suffix == path.suffix} - {path.stem}
    own = [file for file in videos if file.stem == path.stem]
    free = [file for file in videos if file in own or not any(_belongs_to(file, track) for track in tracks)]
    fitting = [path] if path in videos else own or [file for file in free if _belongs_to(file, path.stem)] or free
    chosen = [file for file in fitting if looks_ahead(file)] or fitting
    cameras = {}
    try:
        if chosen:
            cameras[FRONT] = _camera(path, list(map(Video, chosen)), drive, offset, is_beside=not elsewhere)
    except InputError as error:
        if not elsewhere:
            raise
        notices.warning("%s", error)
    unused = Counter(f"unused video {file.name}" for file in free if not cameras or file not in chosen)
    return replace(drive, cameras=cameras, skipped=drive.skipped + unused)
