"""One car on a left circle, with its lane, in each scenario format that we read."""

import json
import math
import pickle
import struct

import google_crc32c
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.builders import circle

POSES = circle(np.arange(110) / 10, start_yaw=2.5) + np.array([1000.0, 900.0, 0.0])
LANE = POSES[::3, :2]


def _points(rows):
    return [{"x": x, "y": y} for x, y in rows[:, :2].tolist()]


def _write_table(path, columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*columns.values(), strict=True)]))
    return path


def write_tracks(folder, poses=POSES, rate=10):
    rows = {"track_id": ["car"] * len(poses), "time": np.arange(len(poses)) / rate, "x": poses[:, 0], "y": poses[:, 1]}
    return _write_table(folder / "tracks.csv", rows)


def write_interaction(folder):
    # Near (0, 0), 3 degrees off its zone's meridian, UTM stretches a degree's true length by 1.00098.
    metres_per_degree = np.array([111_319.49, 110_574.27]) * 1.00098
    aside = 1.8 * np.column_stack([-np.sin(POSES[::3, 2]), np.cos(POSES[::3, 2])])
    nodes, ways = [], []
    for way, bound in enumerate([(LANE + aside)[::-1], LANE - aside]):  # the left one is stored backwards
        nodes += [f'<node id="{way}{n}" lat="{y}" lon="{x}"/>' for n, (x, y) in enumerate(bound / metres_per_degree)]
        ways.append(f'<way id="{way}">' + "".join(f'<nd ref="{way}{n}"/>' for n in range(len(bound))) + "</way>")
    lanelet = (
        '<relation><member ref="0" role="left"/><member ref="1" role="right"/><tag k="type" v="lanelet"/></relation>'
    )
    (folder / "maps").mkdir()
    (folder / "maps/Ring.osm").write_text(f"<osm>{''.join(nodes + ways)}{lanelet}</osm>")
    rows = {"track_id": [1] * 110, "timestamp_ms": range(100, 11_100, 100), "agent_type": ["car"] * 110}
    rows |= dict(zip(("x", "y", "psi_rad"), POSES.T, strict=True))
    return _write_table(folder / "recorded_trackfiles/Ring/vehicle_tracks_000.csv", rows)


def write_argoverse(folder):
    same = {"track_id": "7", "object_type": "vehicle", "scenario_id": "ring", "focal_track_id": "7", "city": "miami"}
    rows = [
        same | {"timestep": step, "observed": step < 50, "position_x": x, "position_y": y, "heading": yaw}
        for step, (x, y, yaw) in enumerate(POSES.tolist())
    ]
    pq.write_table(pa.Table.from_pylist(rows), folder / "scenario_ring.parquet")
    lanes = {"1": {"lane_type": "VEHICLE", "centerline": _points(LANE)}}
    (folder / "log_map_archive_ring.json").write_text(json.dumps({"lane_segments": lanes}))
    return folder / "scenario_ring.parquet"


def write_waymo_json(folder, per_radian=1.0):
    car = {"position": _points(POSES), "heading": (POSES[:, 2] * per_radian).tolist(), "valid": [True] * 110}
    scene = {
        "name": "ring",
        "objects": [car | {"type": "vehicle"}],
        "roads": [{"type": "lane", "geometry": _points(LANE)}],
    }
    (folder / "ring.json").write_text(json.dumps(scene))
    return folder / "ring.json"


def write_scenarionet(folder, protocol=4):
    state = {
        "position": np.asfortranarray(POSES * [1, 1, 0]),
        "heading": POSES[:, 2].astype(">f4"),
        "valid": np.ones(110, bool),
    }
    scene = {
        "id": "ring",
        "metadata": {"ts": np.arange(110) / 10, "current_time_index": np.int64(10), "seen": {1, 2}},
        "tracks": {"7": {"type": "VEHICLE", "state": state}},
        "map_features": {"1": {"type": "LANE_SURFACE_STREET", "polyline": LANE}},
    }
    (folder / "sd_ring.pkl").write_bytes(pickle.dumps(scene, protocol))
    return folder / "sd_ring.pkl"


def _varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number, value):
    """Protocol buffers' wire format."""
    if isinstance(value, bytes):
        return _varint(number << 3 | 2) + _varint(len(value)) + value
    if isinstance(value, float):
        return _varint(number << 3 | 1) + struct.pack("<d", value)
    return _varint(number << 3) + _varint(value)


def write_tfrecord(folder):
    def checked(data):
        crc = google_crc32c.value(data)
        return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)

    states = b"".join(_field(3, _field(2, x) + _field(3, y) + _field(11, 1)) for x, y, _ in POSES.tolist())
    lane = b"".join(_field(8, _field(1, x) + _field(2, y)) for x, y in LANE.tolist())
    record = b"".join(_field(1, step / 10) for step in range(110)) + _field(5, b"ring")
    record += _field(2, _field(1, 7) + _field(2, 1) + states) + _field(8, _field(3, lane))
    path = folder / "training.tfrecord-00000-of-01000"
    path.write_bytes(checked(struct.pack("<Q", len(record))) + checked(record))
    return path


def circle_end(seconds):
    """Where the car is after that long, in the frame of the chord of its last metre, which lags by 0.0375 rad."""
    turn = seconds / 4
    chord = 40 * math.sin(turn / 2)
    return chord * math.cos(turn / 2 + 0.0375), chord * math.sin(turn / 2 + 0.0375)


WRITERS = [write_tracks, write_interaction, write_argoverse, write_waymo_json, write_scenarionet, write_tfrecord]
