"""ScenarioNet and UniTraj scenario descriptions: `sd_*.pkl`."""

from pathlib import Path

import numpy as np

from data_builders.files.pickles import read_pickle
from data_builders.scenarios.record import Scenario, Track, expecting, require_ten_hertz

_LANES = ("LANE_SURFACE_STREET", "LANE_SURFACE_UNSTRUCTURE", "LANE_FREEWAY", "LANE_UNKNOWN")


def read_scenarionet(path: Path) -> Scenario:
    with expecting("a ScenarioNet scenario", path):
        scene = read_pickle(path)
        about = scene["metadata"]
        require_ten_hertz(about.get("ts", ()), path)
        tracks = [
            Track.masked(name, state["position"], state["heading"], state["valid"], kind == "VEHICLE")
            for name, state, kind in ((name, t["state"], t["type"]) for name, t in scene["tracks"].items())
        ]
        lines = (
            np.asarray(f["polyline"], dtype=float) for f in scene["map_features"].values() if f.get("type") in _LANES
        )
        return Scenario(
            name=str(scene["id"]),
            tracks=tracks,
            lanes=[line[:, :2] for line in lines if len(line)],
            place=str(about.get("map", "")),
            focal=tuple(map(str, about.get("tracks_to_predict", ()))),
            present=int(about.get("current_time_index", 20)),  # UniTraj's nuScenes samples begin 2 s before it
        )
