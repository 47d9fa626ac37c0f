"""The video that lies beside a track."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.record import FRONT, Camera, Drive, usual_interval
from data_builders.errors import InputError
from data_builders.files.video import Video, VideoFrames, is_video
from data_builders.progress import notices


def videos_beside(path: Path) -> list[Path]:
    return sorted(file for file in path.parent.glob("[!.]*") if is_video(file))


def _camera(video: Video, drive: Drive, offset: float | None) -> Camera:
    frames, rows = VideoFrames(video), len(drive.time)
    own, tracked = float(video.time[-1]), float(drive.time[-1] - drive.time[0])
    slack = max(0.05 * tracked, usual_interval(video.time), usual_interval(drive.time)) + 1e-3
    if offset is None and abs(own - tracked) > slack:
        if len(frames) == rows:  # written a frame a row, at some nominal rate
            return Camera(frames, source=video.path.name)
        lengths = f"{video.path}: lasts {own:.1f} s, and its track {tracked:.1f} s."
        remedy = f"give {setting('video_offset')}: the seconds from the track's start to the video's"
        if abs(len(frames) - rows) <= 0.1 * rows + 1:
            raise InputError(
                f"{lengths} Its {len(frames)} frames for {rows} rows suggest that its frame rate is wrong. "
                f"Export it at its true rate or, if that is right, {remedy}."
            )
        notices.warning("%s They are taken to start together. If they do not, %s.", lengths, remedy)
    return Camera(frames, time=drive.time[0] + (offset or 0.0) + np.asarray(video.time), source=video.path.name)


def with_video(drive: Drive, path: Path, offset: float | None) -> Drive:
    """`drive`, which was read from `path`, with the frames of the video beside that, if there is one."""
    videos = videos_beside(path)
    named = [file for file in videos if file.stem == path.stem]
    tracks = {file.stem for file in path.parent.glob("[!.]*") if file.suffix == path.suffix}
    chosen = named or [file for file in videos if file.stem not in tracks]
    if len(chosen) > 1:
        raise InputError(f"{path.parent}: holds {len(chosen)} videos. Name the front camera's {path.stem}.mp4.")
    if not chosen and offset is not None:
        raise InputError(f"{path}: has no video beside it, so {setting('video_offset')} cannot apply.")
    skipped = drive.skipped.copy()
    skipped.update(f"unused video {file.name}" for file in videos if file not in chosen and file.stem not in tracks)
    cameras = {FRONT: _camera(Video(chosen[0]), drive, offset)} if chosen else {}
    return replace(drive, cameras=cameras, skipped=skipped)
