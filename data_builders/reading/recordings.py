"""From the SOURCE arguments of a command to drives with distinct names, and samples that were cut before."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.drives.formats import READERS, TRACK_FORMATS, ReaderOptions, find_recordings
from data_builders.drives.joining import join_drives
from data_builders.drives.nearby_frames import folder_of_its_own, with_frames_nearby
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.bags import BrokenBagError
from data_builders.files.frames import FileFrame
from data_builders.files.hub import is_local
from data_builders.knowledge.drive_names import Provenance
from data_builders.progress import notices, track
from data_builders.reading.conventions import with_upright_frames
from data_builders.reading.offsets import with_offset
from data_builders.simulator.seeds import ROOM_GOALS, ROOMS, is_route, road_kind, simulated_passes, simulated_seeds
from data_builders.sources import found_in

Recording = tuple[str, Path | None, Drive | list[Any]]
"""A format, a path, and what was there."""


@dataclass(frozen=True)
class _Source:
    """A file or folder that the user named, and the recordings in it."""

    root: Path
    paths: frozenset[Path]
    is_download: bool

    @cached_property
    def holders(self) -> Counter[Path]:
        """For each folder, how many folders of recordings are in it or are itself."""
        folders = {path if path.is_dir() else path.parent for path in self.paths}
        return Counter(holder for folder in folders for holder in (folder, *folder.parents))


def _found(sources: Sequence[str]) -> Iterator[tuple[str, Any, _Source | None]]:
    """Each recording's format and path or seed, and the source that it lies in."""
    seen: set[Path] = set()
    for source in dict.fromkeys(sources):
        if source.startswith("sim:"):
            seeds: Sequence[Any]
            if source.startswith(ROOMS):
                seeds = [(source, seed, goal) for seed in simulated_seeds(source, ROOMS) for goal in ROOM_GOALS]
            elif is_route(source):
                seeds = [(source, route, number) for route, number in simulated_passes(source)]
            else:
                seeds = simulated_seeds(source)
            yield from (("simulator", seed, None) for seed in track(seeds, "Simulating", "drive"))
            continue
        found = list(found_in(source, find_recordings, "drive", READERS))
        within = _Source(found[0][2], frozenset(path for _, path, _ in found), not is_local(source))
        for name, path, _ in track(found, "Reading", "recording"):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                yield name, path, within


def _simulate_pass(source: str, seed: int, which: int | str) -> Drive:
    """`which` is the number of a road's pass, or a robot's goal."""
    from data_builders.simulator.episodes import simulate_road
    from data_builders.simulator.robot import simulate_robot

    return simulate_robot(seed, which) if isinstance(which, str) else simulate_road(road_kind(source), seed, which)


def _confined(item: Drive | list[Any], download: Path | None, path: Path) -> Drive | list[Any]:
    """A stranger's labels may not name files of this machine as their images."""
    if download is not None:
        groups = [c.frames for c in (item.cameras.values() if isinstance(item, Drive) else item)]
        for frame in (frame for frames in groups for frame in frames if isinstance(frame, FileFrame)):
            if not Path(os.path.normpath(frame.path)).is_relative_to(download):
                raise InputError(f"{path}: names the image {frame.path}, outside its repository. It was not read.")
    return item


def _folder_above(drive: Drive, path: Path) -> Path:
    """The folder that holds the file or folder that `drive` is named after."""
    place = path.absolute().parent.resolve()
    return place.parent if place.name == drive.name and path.is_file() else place


def _storable(name: str) -> str:
    """Return a name that came from the file system, with any bytes that are not UTF-8 written as in %E9."""
    return re.sub("[\udc80-\udcff]", lambda escaped: f"%{ord(escaped[0]) - 0xDC00:02X}", name)


def _with_provenance(drive: Drive, path: Path | None) -> Drive:
    if path is None or drive.ids is not None:
        return drive
    content = hashlib.sha256(drive.poses.round(2).tobytes()).hexdigest()[:12]
    return replace(drive, provenance=Provenance(tuple(map(_storable, _folder_above(drive, path).parts[1:])), content))


def _distinct_names(drives: list[tuple[Path | None, Drive]]) -> list[Drive]:
    """Drives that share a folder's name get as many parent folders in front as tell them apart."""
    groups: dict[str, dict[int, Path]] = defaultdict(dict)
    for position, (path, drive) in enumerate(drives):
        if path is not None and drive.ids is None:
            groups[drive.name][position] = _folder_above(drive, path)
    renamed = [drive for _, drive in drives]
    for name, places in groups.items():
        for depth in range(1, max(len(place.parts) for place in places.values()) if len(places) > 1 else 0):
            prefixes = {position: "/".join(place.parts[-depth:]) for position, place in places.items()}
            if len(set(prefixes.values())) == len(places):
                for position, prefix in prefixes.items():
                    renamed[position] = replace(renamed[position], name=f"{prefix}/{name}")
                break
    return renamed


def _with_parts_joined(found: list[Recording]) -> list[Recording]:
    folders: dict[Path, dict[int, Drive]] = defaultdict(dict)
    for place, (name, path, item) in enumerate(found):
        if name in TRACK_FORMATS and path is not None and isinstance(item, Drive):
            folders[path.absolute().parent][place] = item
    joined = dict(enumerate(found))
    for drives in folders.values():
        whole = join_drives(list(drives.values()))
        for number, place in enumerate(drives):
            if number in whole:
                joined[place] = (*found[place][:2], whole[number])
            else:
                del joined[place]
    return list(joined.values())


def _read(name: str, path: Path, source: _Source, options: ReaderOptions, skipped: Counter[str]) -> Iterator[Any]:
    for item in READERS[name](path, options, skipped):
        if isinstance(item, Drive) and name in (*TRACK_FORMATS, "tum") and path.is_file():
            folder, offset = folder_of_its_own(path, source.root, source.holders), options.given_offset
            item = with_frames_nearby(item, path, folder, offset, source.paths, source.holders)
            if offset is not None and not item.cameras:
                raise InputError(f"{path}: has no video beside it, so {setting('video_offset')} cannot apply.")
        yield item


def _count_broken_parts(broken: dict[Path, InputError], found: list[Recording], skipped: Counter[str]) -> None:
    """A recorder that loses its power leaves its last file unfinished, which is no reason to refuse the others."""
    for path, error in broken.items():
        if not any(name == "rosbag" and other is not None and other.parent == path.parent for name, other, _ in found):
            raise error
        notices.warning("%s It is left out.", error)
        skipped[f"{path.name} is not whole"] += 1


def read_recordings(
    sources: Sequence[str],
    options: ReaderOptions,
    skipped: Counter[str],
    simulate: Callable[[int], Drive],
    read_stored: Callable[[Path], list[Any]],
) -> list[Recording]:
    """What `sim:<seed>` and a prepared dataset hold depends on the model, so the caller supplies both."""
    found: list[Recording] = []
    broken: dict[Path, InputError] = {}
    for name, where, source in _found(sources):
        if options.split and name != "nuscenes":
            raise InputError(f"{', '.join(sources)}: {setting('split')} selects nuScenes scenes, but this is {name}.")
        if source is None:
            found.append((name, None, _simulate_pass(*where) if isinstance(where, tuple) else simulate(where)))
            continue
        try:
            items = [read_stored(where)] if name == "dataset" else list(_read(name, where, source, options, skipped))
        except BrokenBagError as error:
            broken[where] = error
            continue
        found += [(name, where, _confined(item, source.root if source.is_download else None, where)) for item in items]
    _count_broken_parts(broken, found, skipped)
    found = [(name, path, with_upright_frames(item, path, options)) for name, path, item in found]
    found = [
        (name, path, with_offset(item, options.video_offset) if path and isinstance(item, Drive) else item)
        for name, path, item in _with_parts_joined(found)
    ]
    drives = _distinct_names(
        [(path, _with_provenance(item, path)) for _, path, item in found if isinstance(item, Drive)]
    )
    for drive in drives:
        skipped.update(drive.skipped)
    named = (replace(drive, name=_storable(drive.name)) for drive in drives)
    return [
        (name, path, replace(next(named), origin=name) if isinstance(item, Drive) else item)
        for name, path, item in found
    ]


def drives_among(recordings: Sequence[Recording]) -> tuple[Drive, ...]:
    return tuple(item for _, _, item in recordings if isinstance(item, Drive))
