"""The frames that a logger keeps apart from its track: in a video, in pictures named by time, or in a list.

They are taken only on evidence that they belong to the track. Whatever is seen and not taken is named.
"""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_builders.drives.columns import FRAME_COLUMNS
from data_builders.drives.formats import PICTURES
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.drives.videos import looks_ahead, times_in_names, with_video
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, Frame, named_frame
from data_builders.files.tables import has_columns, read_table
from data_builders.files.video import VideoFrames, is_video
from data_builders.geometry import FloatArray
from data_builders.progress import notices

_DEEPEST = 3  # folders below a recording's own
_TABLES = (".csv", ".tsv", ".txt")
_NO_PICTURES = re.compile(r"(?i)depth|confidence|mask|seg|label|thumb|infra")
_MOST_NAMED = 20


@dataclass
class _Nearby:
    """The files in a recording's folder and below it."""

    videos: list[Path] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)
    pictures: dict[Path, list[Path]] = field(default_factory=dict)
    """By their folder."""

    def colour_pictures(self) -> list[Path]:
        """Return the folders that may hold the front camera's."""
        folders = [folder for folder in self.pictures if not _NO_PICTURES.search(folder.name)]
        return [folder for folder in folders if looks_ahead(folder)] or folders


def folder_of_its_own(path: Path, source: Path, holders: Counter[Path]) -> Path:
    """Return the highest folder within `source` that holds the recording `path` and no other folder's.

    `holders` counts, for each folder, the folders of recordings that are in it or are itself.
    """
    folder = path.parent
    while source in folder.parents and holders[folder.parent] == 1:
        folder = folder.parent
    return folder


def _look_around(folder: Path, holders: Collection[Path], path: Path) -> _Nearby:
    """Other recordings' folders are left out."""
    nearby = _Nearby()
    for name, folders, names in os.walk(folder):
        here = Path(name)
        is_deepest = len(here.parts) - len(folder.parts) >= _DEEPEST
        visible = [each for each in sorted(folders) if not is_deepest and not each.startswith(".")]
        folders[:] = [each for each in visible if here / each not in holders or here / each in path.parents]
        files = [here / each for each in sorted(names) if not each.startswith(".")]
        nearby.videos += filter(is_video, files)
        nearby.tables += [file for file in files if file.suffix.lower() in _TABLES]
        if len(pictures := [file for file in files if file.suffix.lower() in PICTURES]) > 1:
            nearby.pictures[here] = pictures
    return nearby


def _camera_within(drive: Drive, frames: Sequence[Frame | None], times: FloatArray, source: str) -> Camera | None:
    """Return those frames as a camera, if they are on the track's clock and most of them are there."""
    rows = [row for row in np.unique(times, return_index=True)[1].tolist() if frames[row] is not None]
    if len(rows) < max(2, len(frames) / 2):
        return None
    shared = min(times[rows[-1]], drive.time[-1]) - max(times[rows[0]], drive.time[0])
    if shared < min(np.ptp(times[rows]), np.ptp(drive.time)) / 2:
        return None
    return Camera([frames[row] for row in rows], time=times[rows], source=source)


def _by_number(pictures: list[Path]) -> dict[int, Frame]:
    """A picture's number is that part of its name which differs most from the others'."""
    runs = [re.findall(r"\d+", file.stem) for file in pictures]
    columns = list(zip(*(each for each in runs if each), strict=False))
    numbers = max(columns, key=lambda column: len(set(column)), default=())
    numbered = [file for file, each in zip(pictures, runs, strict=True) if each]
    return {int(number): FileFrame(file) for number, file in zip(numbers, numbered, strict=False)}


def _listed_frames(drive: Drive, listing: Path, nearby: _Nearby) -> Iterator[tuple[Path, Camera | None]]:
    """Yield each place in which the frames of that table may be, and the camera that it would make."""
    table = read_table(listing, list(FRAME_COLUMNS), FRAME_COLUMNS)
    times, cells = table.moments("time"), table.texts("frame")
    are_numbers = all(cell.isdecimal() for cell in cells)
    frames: list[Frame | None]
    for folder in nearby.colour_pictures():
        if are_numbers:
            frames = list(map(_by_number(nearby.pictures[folder]).get, map(int, cells)))
        else:
            named = (named_frame(folder, re.split(r"[/\\]", cell)[-1]) for cell in cells)
            frames = [frame if frame.exists() else None for frame in named]
        yield folder, _camera_within(drive, frames, times, folder.name)
    video = drive.cameras[FRONT].frames if drive.cameras else None
    if are_numbers and isinstance(video, VideoFrames) and len(video) == len(cells):
        yield video.video.path, _camera_within(drive, video, times, video.video.path.name)


def _cameras_nearby(drive: Drive, nearby: _Nearby) -> dict[Path, tuple[Camera, Path | None]]:
    """Return each camera that fits the track, by its folder or video, with the table that lists it."""
    cameras: dict[Path, tuple[Camera, Path | None]] = {}
    for folder in nearby.colour_pictures():
        pictures = nearby.pictures[folder]
        times = times_in_names(pictures, drive)
        if times is not None and (camera := _camera_within(drive, list(map(FileFrame, pictures)), times, folder.name)):
            cameras[folder] = camera, None
    for listing in nearby.tables:
        if has_columns(listing, list(FRAME_COLUMNS), FRAME_COLUMNS) and not _NO_PICTURES.search(listing.stem):
            with suppress(InputError):  # it is then named as unused
                found = _listed_frames(drive, listing, nearby)
                cameras |= {place: (camera, listing) for place, camera in found if camera is not None}
    return cameras


def with_frames_nearby(
    drive: Drive,
    path: Path,
    folder: Path,
    offset: float | None,
    recordings: Collection[Path],
    holders: Collection[Path],
) -> Drive:
    """Return `drive`, which was read from `path`, with the frames that lie in `folder` or below it.

    `recordings` are the paths of all that are being read, and `holders` the folders above them.
    """
    own = drive.cameras.get(FRONT)
    if own is not None and not isinstance(own.frames, VideoFrames):
        return drive
    nearby = _look_around(folder, holders, path)
    if own is None and nearby.videos:
        drive = with_video(drive, path, offset, nearby.videos)
    used = set(recordings)
    cameras = _cameras_nearby(drive, nearby)
    if len(cameras) > 1:
        listed = ", ".join(str(place.relative_to(folder)) for place in cameras)
        notices.warning("%s: the frames of %s all fit it. It has those of the first.", path, listed)
    for place, (camera, listing) in list(cameras.items())[:1]:
        drive = replace(drive, cameras={FRONT: camera})
        used |= {place, listing or place}
    unused = [f"unused pictures in {each.name}" for each in nearby.pictures if each not in used]
    unused += [f"unused table {each.name}" for each in nearby.tables if each not in used and each.suffix != ".txt"]
    return replace(drive, skipped=drive.skipped + Counter(unused[:_MOST_NAMED]))
