"""Telling which format a file or folder is in, and which reader it goes to."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypedDict

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.readers.donkey import is_donkey_tub, read_donkey_tub
from data_builders.drives.readers.drive_csv import is_track_table, read_drive_csv
from data_builders.drives.readers.gps import is_nmea, read_gopro, read_gpx, read_nmea
from data_builders.drives.readers.jderobot import is_jderobot, read_jderobot
from data_builders.drives.readers.kept_json import is_kept_json, read_kept_json
from data_builders.drives.readers.kitti_odometry import is_kitti_odometry, poses_file, read_kitti_odometry
from data_builders.drives.readers.kitti_raw import is_kitti_raw, read_kitti_raw
from data_builders.drives.readers.navsim import is_navsim_log, read_navsim
from data_builders.drives.readers.nuscenes import is_nuscenes_tables, read_nuscenes
from data_builders.drives.readers.ros import bag_with_poses_for, read_bag
from data_builders.drives.readers.tum import is_tum, read_tum
from data_builders.drives.readers.udacity import DEFAULT_WHEELBASE_M, read_udacity
from data_builders.drives.record import Drive
from data_builders.drives.videos import with_video
from data_builders.errors import InputError, UnknownOptionError
from data_builders.files.bag_files import BAG_SUFFIXES, is_bag_file, is_ros2_bag
from data_builders.files.frames import require_rotation
from data_builders.files.gpmf import has_gpmf, is_bare_gpmf
from data_builders.files.text import read_start
from data_builders.files.video import VIDEO_SUFFIXES, is_video
from data_builders.knowledge.manifest import Conventions, is_stored
from data_builders.sources import optional_path

_COUNTERPARTS = {"stride": "memDCCP thins its windows with `every`.", "every": "KEPT spaces its clips with `stride`."}
_IMAGE_FOLDERS_OF_NUSCENES = {"samples", "sweeps", "maps", "can_bus", "lidarseg", "panoptic"}


def _seconds(offset: Any) -> float:
    with suppress(TypeError, ValueError):
        if math.isfinite(float(offset)):
            return float(offset)
    raise InputError(f"{setting('video_offset')} is {offset}. Give seconds, or auto.")


@dataclass(frozen=True)
class ReaderOptions:
    split: str | None = None
    """An official nuScenes split."""
    image_root: Path | None = None
    """Where the images of the KEPT authors' files, or of NAVSIM's logs, are."""
    wheelbase: float = DEFAULT_WHEELBASE_M
    """Metres, for logs that hold a steering angle."""
    throttle_scale: float = 3.0
    angle_scale: float = 2.0
    """The m/s that DonkeyCar's full throttle stands for, and the curvature of its full lock in 1/m."""
    frame_rate: float = 10.0
    """For recordings that hold no times."""
    video_offset: float | str | None = None
    """Seconds from a drive's first pose to its first frame. "auto" measures them."""
    pose_topic: str | None = None
    image_topic: str | None = None
    """For a ROS bag in which several fit."""
    utm_zone: int | None = None
    """For latitude and longitude. None takes the zone of each drive's first fix."""
    tokens: Path | None = None
    """One of NAVSIM's scene filters. Only the scenes that it lists become clips."""
    rotate: int | None = None
    """The degrees by which to turn the front camera's frames clockwise. 180 is for one that hangs upside down."""
    steering: str | None = None
    """What DonkeyCar's angle stands for: "curvature", or "yaw-rate" as in earlier releases."""
    defaults: Conventions = field(default_factory=Conventions, compare=False)
    """For the last two, where they are None."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "image_root", optional_path(self.image_root))
        object.__setattr__(self, "tokens", optional_path(self.tokens))
        for name in ("wheelbase", "throttle_scale", "angle_scale", "frame_rate"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{setting(name)} is {getattr(self, name)}. Give a number above 0.")
        if self.video_offset not in (None, "auto"):
            object.__setattr__(self, "video_offset", _seconds(self.video_offset))
        if self.utm_zone not in (None, *range(1, 61)):
            raise InputError(f"{setting('utm_zone')} is {self.utm_zone}. Give a whole number from 1 to 60.")
        require_rotation(self.rotate)
        if self.steering not in (None, "curvature", "yaw-rate"):
            raise InputError(f"{setting('steering')} is {self.steering!r}. Choose curvature or yaw-rate.")

    @property
    def conventions(self) -> Conventions:
        given = {name: value for name in ("rotate", "steering") if (value := getattr(self, name)) is not None}
        return Conventions.model_validate(self.defaults.model_dump() | given)

    @property
    def given_offset(self) -> float | None:
        return None if isinstance(self.video_offset, str) else self.video_offset


class ReaderKeywords(TypedDict, total=False):
    """The fields of `ReaderOptions`, as functions take them."""

    split: str | None
    image_root: Any
    wheelbase: float
    throttle_scale: float
    angle_scale: float
    frame_rate: float
    video_offset: float | str | None
    pose_topic: str | None
    image_topic: str | None
    utm_zone: int | None
    tokens: Any
    rotate: int | None
    steering: str | None
    defaults: Conventions


def reader_options(keywords: ReaderKeywords) -> ReaderOptions:
    """Return the options for the keywords that a function has left over, and refuse any that is not one of them."""
    known = [name for name in ReaderKeywords.__annotations__ if name != "defaults"]
    if unknown := sorted(keywords.keys() - ReaderKeywords.__annotations__.keys()):
        other = _COUNTERPARTS.get(unknown[0], f"The options for reading are {', '.join(known)}.")
        raise UnknownOptionError(f"{setting(unknown[0])} is not an option of this function. {other}")
    return ReaderOptions(**keywords)


def _read_odometry(path: Path, options: ReaderOptions, skipped: Counter[str]) -> list[Drive]:
    if poses_file(path).exists():
        return [read_kitti_odometry(path)]
    skipped["sequence without poses"] += 1
    return []


def _read_bag(path: Path, options: ReaderOptions, skipped: Counter[str]) -> list[Drive]:
    """A camera's own bag is read with the one that holds the poses."""
    poses = bag_with_poses_for(path)
    return [] if poses else [read_bag(path, options.pose_topic, options.image_topic, options.utm_zone)]


def _read_gopro(path: Path, options: ReaderOptions, skipped: Counter[str]) -> list[Drive]:
    drive = read_gopro(path, options.utm_zone)
    return [with_video(drive, path, options.given_offset) if is_video(path) else drive]


def _read_tub(path: Path, options: ReaderOptions, skipped: Counter[str]) -> list[Drive]:
    by_yaw_rate = options.conventions.steering == "yaw-rate"
    return [read_donkey_tub(path, options.throttle_scale, options.angle_scale, options.frame_rate, by_yaw_rate)]


TRACK_FORMATS = ("drive-csv", "gpx", "nmea", "gopro", "rosbag")
"""Those whose recorders may split a drive among files."""
READERS: dict[str, Callable[[Path, ReaderOptions, Counter[str]], Iterable[Drive | list[Clip]]]] = {
    "drive-csv": lambda path, o, skipped: [read_drive_csv(path, o.given_offset, o.utm_zone)],
    "gpx": lambda path, o, skipped: [with_video(read_gpx(path, o.utm_zone), path, o.given_offset)],
    "nmea": lambda path, o, skipped: [with_video(read_nmea(path, o.utm_zone), path, o.given_offset)],
    "tum": lambda path, o, skipped: [with_video(read_tum(path), path, o.given_offset)],
    "gopro": _read_gopro,
    "rosbag": _read_bag,
    "nuscenes": lambda path, options, skipped: read_nuscenes(path, options.split),
    "navsim": lambda path, options, skipped: [read_navsim(path, options.image_root)],
    "kitti-raw": lambda path, options, skipped: [read_kitti_raw(path)],
    "kitti-odometry": _read_odometry,
    "udacity": lambda path, options, skipped: [read_udacity(path, options.wheelbase)],
    "kept-json": lambda path, options, skipped: [read_kept_json(path, options.image_root, skipped)],
    "jderobot": lambda path, options, skipped: [read_jderobot(path, options.frame_rate)],
    "donkey": _read_tub,
}
_FOLDER_FORMATS = {
    "dataset": is_stored,
    "nuscenes": is_nuscenes_tables,
    "kitti-raw": is_kitti_raw,
    "kitti-odometry": is_kitti_odometry,
    "donkey": is_donkey_tub,
    "rosbag": is_ros2_bag,
}
_FILE_NAMES = {"drive.csv": "drive-csv", "driving_log.csv": "udacity"}
_SUFFIXES = {".gpx": "gpx", ".nmea": "nmea", ".nma": "nmea", ".tum": "tum"} | dict.fromkeys(BAG_SUFFIXES, "rosbag")
PICTURES = (".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", ".ppm", ".gif")
_OTHER_FILES = (".npy", ".pcd", ".parquet", ".html", ".md", ".py", ".yaml", ".jsonl", ".safetensors")
_NO_TRACKS = (*PICTURES, *_OTHER_FILES, *VIDEO_SUFFIXES)


def _format_of_track(path: Path) -> str | None:
    """Of a file that is a drive under whatever name. Its content decides, and its suffix only if that tells nothing."""
    suffix = path.suffix.lower()
    if is_video(path):
        return "gopro" if has_gpmf(path) else None
    if suffix in (".pkl", ".json"):
        return "navsim" if suffix == ".pkl" and is_navsim_log(path) else None
    if is_bag_file(path):
        return "rosbag"
    if is_bare_gpmf(path):
        return "gopro"
    if suffix in (".bin", ".gz"):  # a dataset may hold a million lidar sweeps
        return None
    if re.match(r"\s*(<\?.*?>\s*|<!--.*?-->\s*){0,4}<(\w+:)?gpx\b", read_start(path), re.DOTALL):
        return "gpx"
    if is_nmea(path):
        return "nmea"
    if suffix == ".txt" and is_tum(path):
        return "tum"
    if suffix in (".csv", ".tsv", ".txt", ".log") and is_track_table(path):
        return "drive-csv"
    return _SUFFIXES.get(suffix)


def _files_of(entries: list[os.DirEntry[str]]) -> list[tuple[str, Path]]:
    """A folder with a file of a known name is one recording, and any track beside that is the same drive again."""
    files = [Path(entry) for entry in entries if not entry.name.lower().endswith(_NO_TRACKS) and entry.is_file()]
    found = []
    for file in files:
        if file.name.lower() in _FILE_NAMES:
            found.append((_FILE_NAMES[file.name.lower()], file))
        elif file.name.lower() in ("data.csv", "data.json") and is_jderobot(file):
            found.append(("jderobot", file))
        elif file.suffix.lower() == ".json" and is_kept_json(file):
            found.append(("kept-json", file))
    found = found or [(name, file) for file in files if (name := _format_of_track(file))]
    return found or [("gopro", video) for video in map(Path, entries) if is_video(video) and has_gpmf(video)]


def _format_of_file(path: Path) -> str | None:
    if name := _format_of_track(path):
        return name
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
        if (path / "navsim_logs").is_dir():  # its other folders hold millions of images
            folders = [path / "navsim_logs"]
        yield from _files_of(entries)
    for folder in folders:
        yield from find_recordings(folder, visited)
