"""Telling which format a file or folder is in, and which reader it goes to."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.readers.donkey import is_donkey_tub, read_donkey_tub
from data_builders.drives.readers.drive_csv import read_drive_csv
from data_builders.drives.readers.jderobot import is_jderobot, read_jderobot
from data_builders.drives.readers.kept_json import is_kept_json, read_kept_json
from data_builders.drives.readers.kitti_odometry import is_kitti_odometry, poses_file, read_kitti_odometry
from data_builders.drives.readers.kitti_raw import is_kitti_raw, read_kitti_raw
from data_builders.drives.readers.nuscenes import is_nuscenes_tables, read_nuscenes
from data_builders.drives.readers.udacity import DEFAULT_WHEELBASE_M, read_udacity
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.text import read_start
from data_builders.knowledge.manifest import is_stored
from data_builders.sources import optional_path

_IMAGE_FOLDERS_OF_NUSCENES = {"samples", "sweeps", "maps", "can_bus", "lidarseg", "panoptic"}


@dataclass(frozen=True)
class ReaderOptions:
    split: str | None = None
    """An official nuScenes split."""
    image_root: Path | None = None
    """Where the images of the KEPT authors' files are."""
    wheelbase: float = DEFAULT_WHEELBASE_M
    """Metres, for logs that hold a steering angle."""
    throttle_scale: float = 3.0
    angle_scale: float = 2.0
    """The m/s and rad/s that DonkeyCar's throttle and angle of 1 stand for."""
    frame_rate: float = 10.0
    """For recordings that hold no times."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "image_root", optional_path(self.image_root))
        for name in ("wheelbase", "throttle_scale", "angle_scale", "frame_rate"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{setting(name)} is {getattr(self, name)}. Give a number above 0.")


class ReaderKeywords(TypedDict, total=False):
    """The fields of `ReaderOptions`, as functions take them."""

    split: str | None
    image_root: Any
    wheelbase: float
    throttle_scale: float
    angle_scale: float
    frame_rate: float


def _read_odometry(path: Path, options: ReaderOptions, skipped: Counter[str]) -> list[Drive]:
    if poses_file(path).exists():
        return [read_kitti_odometry(path)]
    skipped["sequence without poses"] += 1
    return []


READERS: dict[str, Callable[[Path, ReaderOptions, Counter[str]], Iterable[Drive | list[Clip]]]] = {
    "drive-csv": lambda path, options, skipped: [read_drive_csv(path)],
    "nuscenes": lambda path, options, skipped: read_nuscenes(path, options.split),
    "kitti-raw": lambda path, options, skipped: [read_kitti_raw(path)],
    "kitti-odometry": _read_odometry,
    "udacity": lambda path, options, skipped: [read_udacity(path, options.wheelbase)],
    "kept-json": lambda path, options, skipped: [read_kept_json(path, options.image_root, skipped)],
    "jderobot": lambda path, options, skipped: [read_jderobot(path, options.frame_rate)],
    "donkey": lambda path, o, skipped: [read_donkey_tub(path, o.throttle_scale, o.angle_scale, o.frame_rate)],
}
_FOLDER_FORMATS = {
    "dataset": is_stored,
    "nuscenes": is_nuscenes_tables,
    "kitti-raw": is_kitti_raw,
    "kitti-odometry": is_kitti_odometry,
    "donkey": is_donkey_tub,
}
_FILE_NAMES = {"drive.csv": "drive-csv", "driving_log.csv": "udacity"}


def _format_of_file(path: Path) -> str | None:
    if path.suffix.lower() in (".json", ".csv") and is_jderobot(path):
        return "jderobot"
    if path.suffix.lower() == ".json":
        return "kept-json"
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        steering_log = re.search(r"center_[\d_]+\.\w+\W.*left_[\d_]+\.", read_start(path), re.IGNORECASE)
        return _FILE_NAMES.get(path.name.lower(), "udacity" if steering_log else "drive-csv")
    return None


def find_recordings(path: Path, visited: set[Path] | None = None) -> Iterator[tuple[str, Path]]:
    """(format, path) of a file, or of everything that we can read in and under a folder."""
    if not path.is_dir():
        if name := _format_of_file(path):
            yield name, path
        return
    visited = set() if visited is None else visited
    if path.resolve() in visited:  # links can form a loop
        return
    visited.add(path.resolve())
    for name, matches in _FOLDER_FORMATS.items():
        if matches(path):
            yield name, path
            return
    entries = sorted((entry for entry in os.scandir(path) if not entry.name.startswith(".")), key=lambda e: e.name)
    folders = [Path(entry) for entry in entries if entry.is_dir()]
    if any(is_nuscenes_tables(folder) for folder in folders):
        folders = [folder for folder in folders if folder.name not in _IMAGE_FOLDERS_OF_NUSCENES]
        if is_nuscenes_tables(path / "v1.0-trainval"):  # which holds the mini release's scenes as well
            folders = [path / "v1.0-trainval"]
    else:
        for entry in entries:
            if entry.name.lower() in _FILE_NAMES and entry.is_file():
                yield _FILE_NAMES[entry.name.lower()], Path(entry)
            elif entry.name.lower() in ("data.csv", "data.json") and entry.is_file() and is_jderobot(Path(entry)):
                yield "jderobot", Path(entry)
            elif entry.name.lower().endswith(".json") and entry.is_file() and is_kept_json(Path(entry)):
                yield "kept-json", Path(entry)
    for folder in folders:
        yield from find_recordings(folder, visited)
