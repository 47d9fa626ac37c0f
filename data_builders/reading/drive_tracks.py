"""A drive's annotated road users as a Scenario, so that they can be forecast."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_builders.drives.boxes import CATEGORIES, VEHICLES, Column
from data_builders.drives.formats import READERS, ReaderOptions, find_recordings
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, along_arcs
from data_builders.scenarios.record import MAX_STEPS, TRACK_STEP_S, Scenario, Track

WITH_BOXES = ("nuscenes", "navsim")
_LONGEST_GAP_STEPS = 15


def _track(name: str, steps: list[int], boxes: FloatArray) -> Track:
    """Between two annotations it moves on an arc, so only an annotated step is known from the past alone."""
    every = np.arange(steps[0], steps[-1] + 1)
    yaw = np.unwrap(boxes[:, Column.YAW])
    annotated = np.column_stack([boxes[:, Column.X], boxes[:, Column.Y], yaw])
    positions = along_arcs(np.array(steps, float), annotated, every.astype(float))
    poses = np.column_stack([positions, np.interp(every, steps, yaw)])
    is_measured = np.isin(every, steps)
    gaps = np.diff(steps, append=steps[-1])[np.searchsorted(steps, every, side="right") - 1]
    poses[(gaps > _LONGEST_GAP_STEPS) & ~is_measured] = np.nan
    is_vehicle, size = CATEGORIES[int(boxes[0, Column.CATEGORY])] in VEHICLES, boxes[0, [Column.LENGTH, Column.WIDTH]]
    return Track(name, poses[:, :2], poses[:, 2], is_vehicle, steps[0], is_measured, (float(size[0]), float(size[1])))


def scenario_of(drive: Drive) -> Scenario:
    """Steps count from the drive's start, and a track is named by its number."""
    if drive.boxes is None:
        raise InputError(f"{drive.name}: has no boxes, so there is nobody to forecast. Give an annotated drive.")
    steps = np.rint((drive.time - drive.time[0]) / TRACK_STEP_S).astype(int).tolist()
    if steps[-1] > MAX_STEPS:
        raise InputError(f"{drive.name}: lasts over {MAX_STEPS * TRACK_STEP_S:.0f} s. Split it.")
    seen: dict[int, dict[int, FloatArray]] = defaultdict(dict)
    for step, boxes in zip(steps, drive.boxes, strict=True):
        for box in boxes:
            seen[int(box[Column.TRACK])][step] = box
    tracks = [_track(str(number), list(at), np.array(list(at.values()))) for number, at in seen.items()]
    return Scenario(drive.name, tracks)


def find_annotated_drives(path: Path) -> Iterator[tuple[str, Path]]:
    return ((name, place) for name, place in find_recordings(path) if name in WITH_BOXES)


def read_annotated_drives(name: str, path: Path) -> Iterator[Scenario]:
    return (scenario_of(drive) for drive in READERS[name](path, ReaderOptions(), Counter()) if isinstance(drive, Drive))
