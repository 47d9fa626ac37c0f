"""From the SOURCE arguments of a command to drives with distinct names, and samples that were cut before."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.drives.formats import READERS, TRACK_FORMATS, ReaderOptions, find_recordings
from data_builders.drives.joining import join_drives
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.frames import FileFrame
from data_builders.files.hub import is_local
from data_builders.knowledge.drive_names import Provenance
from data_builders.progress import track
from data_builders.reading.offsets import with_offset
from data_builders.simulator.seeds import ROOM_GOALS, ROOMS, is_route, road_kind, simulated_passes, simulated_seeds
from data_builders.sources import found_in

Recording = tuple[str, Path | None, Drive | list[Any]]
"""A format, a path, and what was there."""


def _found(sources: Sequence[str]) -> Iterator[tuple[str, Any, Path | None]]:
    """Each recording's format and path or seed, and the repository that it came in, if it is from the Hub."""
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
        for name, path, root in track(found, "Reading", "recording"):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                yield name, path, None if is_local(source) else root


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


def _with_provenance(drive: Drive, path: Path | None) -> Drive:
    if path is None or drive.ids is not None:
        return drive
    content = hashlib.sha256(drive.poses.round(2).tobytes()).hexdigest()[:12]
    return replace(drive, provenance=Provenance(_folder_above(drive, path).parts[1:], content))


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


def read_recordings(
    sources: Sequence[str],
    options: ReaderOptions,
    skipped: Counter[str],
    simulate: Callable[[int], Drive],
    read_stored: Callable[[Path], list[Any]],
) -> list[Recording]:
    """What `sim:<seed>` and a prepared dataset hold depends on the model, so the caller supplies both."""
    found: list[Recording] = []
    for name, where, download in _found(sources):
        if options.split and name != "nuscenes":
            raise InputError(f"{', '.join(sources)}: {setting('split')} selects nuScenes scenes, but this is {name}.")
        if name == "simulator":
            found.append((name, None, _simulate_pass(*where) if isinstance(where, tuple) else simulate(where)))
        else:
            items = [read_stored(where)] if name == "dataset" else READERS[name](where, options, skipped)
            found += [(name, where, _confined(item, download, where)) for item in items]
    found = [
        (name, path, with_offset(item, options.video_offset) if path and isinstance(item, Drive) else item)
        for name, path, item in _with_parts_joined(found)
    ]
    drives = _distinct_names(
        [(path, _with_provenance(item, path)) for _, path, item in found if isinstance(item, Drive)]
    )
    for drive in drives:
        skipped.update(drive.skipped)
    named = iter(drives)
    return [
        (name, path, replace(next(named), origin=name) if isinstance(item, Drive) else item)
        for name, path, item in found
    ]


def drives_among(recordings: Sequence[Recording]) -> tuple[Drive, ...]:
    return tuple(item for _, _, item in recordings if isinstance(item, Drive))
