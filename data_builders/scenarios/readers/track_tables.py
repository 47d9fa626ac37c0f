"""Tracks in a table: INTERACTION's recordings, Argoverse 1, and the plain `track_id,time,x,y`."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from data_builders.errors import InputError
from data_builders.files.tables import Table, read_table
from data_builders.files.text import with_or_without_gzip
from data_builders.geometry import FloatArray, first_true
from data_builders.progress import notices
from data_builders.scenarios.readers.lanelet import read_lanelets
from data_builders.scenarios.record import MAX_STEPS, TRACK_STEP_S, Scenario, Track, require_ten_hertz

_LONGEST_BRIDGED_S = 1.0
_VEHICLES = {
    "vehicle",
    "veh",
    "car",
    "auto",
    "automobile",
    "sedan",
    "suv",
    "van",
    "minivan",
    "pickup",
    "taxi",
    "ego",
    "av",
}
_VEHICLES |= {
    "truck",
    "lorry",
    "trailer",
    "bus",
    "coach",
    "tram",
    "tractor",
    "motorcycle",
    "motorcyclist",
    "motorbike",
    "agent",
}
_NOT_VEHICLES = {
    "pedestrian",
    "ped",
    "person",
    "people",
    "human",
    "walker",
    "child",
    "animal",
    "dog",
    "cone",
    "barrier",
}
_NOT_VEHICLES |= {
    "bicycle",
    "bicyclist",
    "bike",
    "biker",
    "cyclist",
    "cyc",
    "scooter",
    "skater",
    "stroller",
    "wheelchair",
    "static",
}
_SYNONYMS = {
    "track_id": ("trackid", "track", "agent_id", "object_id", "vehicle_id", "id"),
    "time": ("timestamp", "t"),
    "x": ("pos_x", "position_x"),
    "y": ("pos_y", "position_y"),
    "yaw": ("theta", "psi"),
    "agent_type": ("object_type", "type", "class", "category", "label"),
    "place": ("city_name",),
}
_FRAME_NUMBERS = "time looks like frame numbers (head it with their rate, as `time [25 Hz]`, or else `time [s]`)"
_ARGOVERSE_PRESENT = 19
_SAME_MOMENT_S = 1e-3


def _at_ten_hertz(time: FloatArray, values: FloatArray, grid: FloatArray) -> FloatArray:
    """Rows of `values` at the `grid` times. NaN inside a gap: more than 1.5 usual intervals, or a second."""
    after = np.searchsorted(time, grid - _SAME_MOMENT_S).clip(0, len(time) - 1)
    usual = np.median(np.diff(time)) if len(time) > 1 else 0.0
    bridged = (
        time[after] - time[(after - 1).clip(0)] <= min(max(1.5 * usual, 1.5 * TRACK_STEP_S), _LONGEST_BRIDGED_S) + 1e-6
    )
    between = np.column_stack([np.interp(grid, time, column) for column in values.T])
    exact = abs(time[after] - grid) <= _SAME_MOMENT_S
    return np.where(exact[:, None], values[after], np.where(bridged[:, None], between, np.nan))


def _is_vehicle(kind: str) -> bool | None:
    """None for a label that we do not know. TYPE_VEHICLE, human.pedestrian.adult and so on go by their words."""
    words = set(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", kind).lower()))
    words |= {word.removesuffix("s") for word in words}
    if words & _NOT_VEHICLES:
        return False
    return True if not kind or words & _VEHICLES else None


def _tracks(table: Table, time: FloatArray, heading: str, skipped: Counter[str]) -> list[Track]:
    members = table.groups("track_id")
    if "" in members:
        raise InputError(f"{table.place(members[''][0])}: track_id is empty. Fill it in or delete the row.")
    yaw = table.numbers(heading, "angle") if heading in table else np.full(len(time), np.nan)
    if (wrong := first_true(abs(yaw) > 4 * np.pi)) is not None:
        remedy = f"Head it `{heading} [deg]`."
        raise InputError(f"{table.place(wrong)}: {heading} is {yaw[wrong]:g}, which looks like degrees. {remedy}")
    states = np.column_stack([table.numbers("x", "length"), table.numbers("y", "length"), np.cos(yaw), np.sin(yaw)])
    states[~np.isfinite(states[:, :2]).all(axis=1)] = np.nan
    time, tracks = time - time.min(), []
    for name, listed in members.items():
        rows = listed[np.argsort(time[listed], kind="stable")]
        is_copy = (np.diff(time[rows]) == 0) & (np.diff(states[rows, :2], axis=0) == 0).all(axis=1)
        skipped.update(["repeated row"] * int(is_copy.sum()))
        rows = rows[np.append(True, ~is_copy)]
        if (repeat := first_true(np.diff(time[rows]) < 1e-6)) is not None:
            place = table.place(rows[repeat + 1])
            raise InputError(f"{place}: track {name[:40]} has this time twice. Give each agent its own id.")
        start, end = time[rows[0]], time[rows[-1]]
        if end - start > MAX_STEPS * TRACK_STEP_S:
            raise InputError(f"{table.path}: track {name[:40]} lasts {end - start:.3g} s. Give the time in seconds.")
        grid = start + TRACK_STEP_S * np.arange(int((end - start + _SAME_MOMENT_S) / TRACK_STEP_S) + 1)
        values = _at_ten_hertz(time[rows], states[rows], grid)
        kind = table.cell("agent_type", rows[0]) if "agent_type" in table.cells else ""
        is_vehicle = _is_vehicle(kind)
        if is_vehicle is None:
            skipped[f"unknown agent type {kind[:40]}"] += 1
            continue
        tracks.append(
            Track(name, values[:, :2], np.arctan2(values[:, 3], values[:, 2]), is_vehicle, round(start / TRACK_STEP_S))
        )
    return tracks


def _name(path: Path) -> str:
    return f"{path.absolute().parent.resolve().name}/{Path(path.name.removesuffix('.gz')).stem}"


def _counts_frames(table: Table, time: FloatArray, steps: FloatArray) -> bool:
    """Whole numbers in turn, in each of which the vehicles move as little as they do in a frame."""
    if "time" in table.units or len(steps) < 100 or (time % 1).any() or time.min() > 1e8 or np.isnan(steps).all():
        return False
    return bool(0 < np.nanquantile(steps, 0.95) / TRACK_STEP_S < 3.0)


def read_tracks_csv(path: Path) -> Scenario:
    """Rows may come in any order and at any rate from 1 Hz. `yaw`, `agent_type` and `place` are optional."""
    table = read_table(path, ["track_id", "time", "x", "y"], _SYNONYMS)
    time, skipped = table.moments("time"), table.unused(*_SYNONYMS)
    tracks = _tracks(table, time, "yaw", skipped)
    moves = (np.hypot(*np.diff(track.positions, axis=0).T) for track in tracks if track.is_vehicle)
    steps = np.concatenate([np.empty(0), *moves])
    if _counts_frames(table, time, steps):
        return Scenario(_name(path), [], skipped=skipped + Counter({_FRAME_NUMBERS: len(tracks)}))
    if len(steps) > 10 and np.isnan(steps).all():
        raise InputError(f"{path}: no track has two rows within a second. Give the time in seconds, at 1 Hz or more.")
    x, y = table.numbers("x"), table.numbers("y")
    if 0 < np.nanmax(steps, initial=0) < 1e-4 and np.nanmax(abs(x)) <= 180 and np.nanmax(abs(y)) <= 180:
        raise InputError(f"{path}: x and y look like latitude and longitude. Project them to metres.")
    return Scenario(_name(path), tracks, place=table.cell("place", 0) if "place" in table else "", skipped=skipped)


def read_argoverse_1(path: Path) -> Scenario:
    """5 s, whose AGENT is forecast from 2 s. Its OTHERS, of no recorded kind, are counted."""
    table = read_table(path, ["track_id", "time", "x", "y", "agent_type"], _SYNONYMS)
    stamps, steps = np.unique(table.moments("time"), return_inverse=True)
    require_ten_hertz(stamps, path)
    skipped: Counter[str] = Counter()
    tracks = _tracks(table, steps * TRACK_STEP_S, "yaw", skipped)
    focal = tuple(table.cell("track_id", row) for row in table.groups("agent_type").get("AGENT", [])[:1])
    return Scenario(
        _name(path), tracks, (), table.cell("place", 0) if "place" in table else "", focal, _ARGOVERSE_PRESENT, skipped
    )


def read_interaction(path: Path) -> Scenario:
    """`recorded_trackfiles/<place>/vehicle_tracks_*.csv`, with `maps/<place>.osm` in a folder above."""
    table = read_table(path, required=["track_id", "timestamp_ms", "x", "y"])
    if "case_id" in table.cells:
        raise InputError(f"{path}: holds the challenge's 4 s cases. Give the dataset's recorded_trackfiles.")
    folder = path.absolute().parent.resolve()
    maps = (with_or_without_gzip(parent / "maps" / f"{folder.name}.osm") for parent in folder.parents[:3])
    lanelets = next(filter(None, maps), None)
    if lanelets is None:
        notices.warning("%s: there is no maps/%s.osm above it, so it has no lanes.", path, folder.name)
    skipped: Counter[str] = Counter()
    tracks = _tracks(table, table.finite("timestamp_ms") / 1000, "psi_rad", skipped)
    return Scenario(_name(path), tracks, read_lanelets(lanelets) if lanelets else (), folder.name, skipped=skipped)
