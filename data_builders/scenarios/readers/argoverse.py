"""Argoverse 2 motion forecasting: `scenario_<id>.parquet` with `log_map_archive_<id>.json` beside it."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from data_builders.files.text import read_json, read_unzipped, with_or_without_gzip
from data_builders.progress import notices
from data_builders.scenarios.record import MAX_STEPS, Scenario, Track, expecting, polyline

_VEHICLES = ("vehicle", "bus", "motorcyclist")


def read_argoverse(path: Path) -> Scenario:
    with expecting("an Argoverse 2 scenario", path):
        table = pq.ParquetFile(pa.BufferReader(read_unzipped(path))).read(use_threads=False)
        column = {name: table[name].to_numpy() for name in table.column_names}
        steps, name = column["timestep"].astype(int), str(column["scenario_id"][0])
        if steps.min() < 0 or steps.max() >= MAX_STEPS:
            raise ValueError("a timestep is out of range")
        states = np.column_stack([column["position_x"], column["position_y"], column["heading"]])
        tracks = []
        for track_id in dict.fromkeys(column["track_id"]):
            rows = np.flatnonzero(column["track_id"] == track_id)
            whole = np.full((steps.max() + 1, 3), np.nan)
            whole[steps[rows]] = states[rows]
            is_vehicle = column["object_type"][rows[0]] in _VEHICLES
            tracks.append(Track.masked(track_id, whole, whole[:, 2], np.ones(len(whole)), is_vehicle))
        place, focal, present = (
            str(column["city"][0]),
            str(column["focal_track_id"][0]),
            steps[column["observed"]].max(),
        )

    archive = with_or_without_gzip(
        path.with_name(path.name.replace("scenario_", "log_map_archive_").split(".")[0] + ".json")
    )
    if archive is None:
        notices.warning("%s: has no log_map_archive beside it, so it has no lanes.", path)
        return Scenario(name, tracks, (), place, (focal,), int(present))
    with expecting("an Argoverse 2 map", archive):
        segments = read_json(archive)["lane_segments"].values()
        lanes = [polyline(segment["centerline"]) for segment in segments if segment["lane_type"] != "BIKE"]
    return Scenario(name, tracks, lanes, place, (focal,), int(present))
