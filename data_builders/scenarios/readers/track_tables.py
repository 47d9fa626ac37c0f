"""Tracks in a table: INTERACTION's recordings, and the plain `track_id,time,x,y`."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from data_builders.errors import InputError
from data_builders.files.tables import Table, read_table
from data_builders.files.text import with_or_without_gzip
from data_builders.geometry import FloatArray, first_true
from data_builders.progress import notices
from data_builders.scenarios.readers.lanelet import read_lanelets
from data_builders.scenarios.record import MAX_STEPS, TRACK_STEP_S, Scenario, Track

_LONGEST_BRIDGED_S = 1.0
_NOT_VEHICLES = {"pedestrian", "bicycle", "pedestrian/bicycle", "cyclist", "person"}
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


def _tracks(table: Table, time: FloatArray, heading: str) -> list[Track]:
    members = defaultdict(list)
    for row, name in enumerate(table.columns["track_id"]):
        if not name:
            raise InputError(f"{table.place(row)}: track_id is empty. Fill it in or delete the row.")
        members[name].append(row)
    yaw = table.numbers(heading) if heading in table.columns else np.full(len(time), np.nan)
    if (wrong := first_true(abs(yaw) > 4 * np.pi)) is not None:
        raise InputError(f"{table.place(wrong)}: {heading} is {yaw[wrong]:g}, which looks like degrees. Give radians.")
    states = np.column_stack([table.numbers("x"), table.numbers("y"), np.cos(yaw), np.sin(yaw)])
    states[~np.isfinite(states[:, :2]).all(axis=1)] = np.nan
    time, kinds, tracks = time - time.min(), table.columns.get("agent_type"), []
    for name, listed in members.items():
        rows = np.array(listed)[np.argsort(time[listed], kind="stable")]
        if (repeat := first_true(np.diff(time[rows]) < 1e-6)) is not None:
            place = table.place(rows[repeat + 1])
            raise InputError(f"{place}: track {name[:40]} has this time twice. Give each agent its own id.")
        start, end = time[rows[0]], time[rows[-1]]
        if end - start > MAX_STEPS * TRACK_STEP_S:
            raise InputError(f"{table.path}: track {name[:40]} lasts {end - start:.3g} s. Give the time in seconds.")
        grid = start + TRACK_STEP_S * np.arange(int((end - start + _SAME_MOMENT_S) / TRACK_STEP_S) + 1)
        values = _at_ten_hertz(time[rows], states[rows], grid)
        is_vehicle = kinds is None or kinds[rows[0]].lower() not in _NOT_VEHICLES
        tracks.append(
            Track(name, values[:, :2], np.arctan2(values[:, 3], values[:, 2]), is_vehicle, round(start / TRACK_STEP_S))
        )
    return tracks


def _name(path: Path) -> str:
    return f"{path.absolute().parent.resolve().name}/{Path(path.name.removesuffix('.gz')).stem}"


def read_tracks_csv(path: Path) -> Scenario:
    """Rows may come in any order and at any rate from 1 Hz. `yaw`, `agent_type` and `place` are optional."""
    table = read_table(path, required=["track_id", "time", "x", "y"])
    time = table.moments("time")
    tracks = _tracks(table, time, "yaw")
    steps = np.concatenate([np.hypot(*np.diff(track.positions, axis=0).T) for track in tracks])
    if len(steps) > 10 and np.isnan(steps).all():
        raise InputError(f"{path}: no track has two rows within a second. Give the time in seconds, at 1 Hz or more.")
    x, y = table.numbers("x"), table.numbers("y")
    if 0 < np.nanmax(steps, initial=0) < 1e-4 and np.nanmax(abs(x)) <= 180 and np.nanmax(abs(y)) <= 180:
        raise InputError(f"{path}: x and y look like latitude and longitude. Project them to metres.")
    return Scenario(_name(path), tracks, place=table.columns.get("place", [""])[0])


def read_interaction(path: Path) -> Scenario:
    """`recorded_trackfiles/<place>/vehicle_tracks_*.csv`, with `maps/<place>.osm` in a folder above."""
    table = read_table(path, required=["track_id", "timestamp_ms", "x", "y"])
    if "case_id" in table.columns:
        raise InputError(f"{path}: holds the challenge's 4 s cases. Give the dataset's recorded_trackfiles.")
    folder = path.absolute().parent.resolve()
    maps = (with_or_without_gzip(parent / "maps" / f"{folder.name}.osm") for parent in folder.parents[:3])
    lanelets = next(filter(None, maps), None)
    if lanelets is None:
        notices.warning("%s: there is no maps/%s.osm above it, so it has no lanes.", path, folder.name)
    tracks = _tracks(table, table.finite("timestamp_ms") / 1000, "psi_rad")
    return Scenario(_name(path), tracks, read_lanelets(lanelets) if lanelets else (), folder.name)
