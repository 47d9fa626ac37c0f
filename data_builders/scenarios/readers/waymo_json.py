"""Waymo scenes in the JSON of Nocturne and GPUDrive."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from data_builders.files.text import read_json, read_start
from data_builders.scenarios.record import Scenario, Track, expecting, polyline

_BIKE_LANE = 3
_PRESENT = 10  # Waymo's, which these files do not state


def is_waymo_json(path: Path) -> bool:
    start = read_start(path)
    return '"objects"' in start or ('"roads"' in start and '"geometry"' in start)


def _in_degrees(tracks: list[Track]) -> bool:
    """Files differ, and unwrapped radians can pass 2 pi. So ask which unit points the way that agents move."""
    headings = np.concatenate([track.headings[1:] for track in tracks if track.headings is not None])
    steps = np.concatenate([np.diff(track.positions, axis=0) for track in tracks])
    moving = (np.hypot(*steps.T) > 0.2) & np.isfinite(headings)
    if moving.sum() < 10:
        return bool((abs(headings) > 4 * np.pi).any())
    course = np.arctan2(steps[moving, 1], steps[moving, 0])
    return bool(np.cos(np.radians(headings[moving]) - course).sum() > np.cos(headings[moving] - course).sum())


def read_waymo_json(path: Path) -> Scenario:
    with expecting("a Nocturne or GPUDrive scene", path):
        scene = read_json(path)
        tracks = [
            Track.masked(o.get("id", index), polyline(o["position"]), o["heading"], o["valid"], o["type"] == "vehicle")
            for index, o in enumerate(scene["objects"])
        ]
        if tracks and _in_degrees(tracks):
            tracks = [replace(track, headings=np.radians(np.asarray(track.headings))) for track in tracks]
        roads = (road for road in scene["roads"] if road["type"] == "lane" and road.get("map_element_id") != _BIKE_LANE)
        required = (scene.get("metadata") or {}).get("tracks_to_predict", ())
        return Scenario(
            name=str(scene.get("scenario_id") or scene["name"]).removesuffix(".json"),
            tracks=tracks,
            lanes=[polyline(road["geometry"]) for road in roads],
            focal=tuple(tracks[entry["track_index"]].id for entry in required),
            present=_PRESENT,
        )
