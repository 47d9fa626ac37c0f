"""Opening generated nuScenes tables of trainval size and cutting clips, against nuscenes-devkit."""

import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, peak_gb

SCENES, SAMPLES, BOXES = 850, 40, 34
_CAMERAS = [f"CAM_{name}" for name in ("FRONT", "FRONT_LEFT", "FRONT_RIGHT", "BACK_LEFT", "BACK_RIGHT", "BACK")]
_READINGS = dict.fromkeys(_CAMERAS, 6) | {"LIDAR_TOP": 10} | {f"RADAR_{n}": 6 for n in range(5)}  # in half a second
_TURNED = [0.7071067811865476, 0.0012345678901234, -0.0023456789012345, 0.7071018150000001]


def _token(number):
    return f"{number:032x}"


def _records():
    """(table, record), with the fields and about the bytes of the real ones."""
    yield "category", {"token": _token(0), "name": "vehicle.car"}
    yield "log", {"token": _token(0)}
    yield "map", {"token": _token(0), "log_tokens": [_token(0)], "filename": "map.png"}
    for number, channel in enumerate(_READINGS):
        yield "sensor", {"token": _token(number), "channel": channel, "modality": channel[:3]}
        mount = {"translation": [1, 0, 1.5], "rotation": _TURNED, "camera_intrinsic": np.eye(3).tolist()}
        yield "calibrated_sensor", {"token": _token(number), "sensor_token": _token(number)} | mount
    reading, links = 0, {"prev": _token(0), "next": _token(0)}
    for scene in range(SCENES):
        yield (
            "scene",
            {"token": _token(scene), "name": f"scene-{scene:04d}", "first_sample_token": _token(scene * SAMPLES)},
        )
        for box in range(BOXES):
            yield "instance", {"token": _token(scene * BOXES + box), "category_token": _token(0)}
        for step, sample in enumerate(range(scene * SAMPLES, (scene + 1) * SAMPLES)):
            stamp, after = 1_533_000_000_000_000 + sample * 500_000, _token(sample + 1) * (step < SAMPLES - 1)
            yield "sample", {"token": _token(sample), "scene_token": _token(scene), "timestamp": stamp, "next": after}
            pose = {
                "timestamp": stamp,
                "rotation": _TURNED,
                "translation": [411.3039349319818, 1180.8903791765 + step * scene / 150, 0.0],
            }
            for number, (channel, count) in enumerate(_READINGS.items()):
                file = f"sweeps/{channel}/n015-2018-07-24-11-22-45+0800__{channel}__{stamp}.jpg"
                about = {"sample_token": _token(sample), "calibrated_sensor_token": _token(number), "timestamp": stamp}
                about |= {"fileformat": "jpg", "height": 900, "width": 1600, "filename": file} | links
                for sweep in range(count):
                    token, reading = _token(reading), reading + 1
                    yield "ego_pose", {"token": token} | pose
                    yield "sample_data", {"token": token, "ego_pose_token": token, "is_key_frame": not sweep} | about
            for box in range(BOXES):
                names = {
                    "token": _token(sample * BOXES + box),
                    "sample_token": _token(sample),
                    "instance_token": _token(scene * BOXES + box),
                }
                seen = {
                    "visibility_token": "4",
                    "attribute_tokens": [_token(0)],
                    "num_lidar_pts": 5,
                    "num_radar_pts": 0,
                }
                yield (
                    "sample_annotation",
                    names
                    | seen
                    | links
                    | {"translation": [373.256, 1130.419, 0.8], "size": [1.9, 4.6, 1.7], "rotation": _TURNED},
                )


def _write(root):
    (root / "v1.0-trainval").mkdir()
    (root / "map.png").touch()
    files = {}
    with ExitStack() as stack:
        for table, record in _records():
            if is_first := table not in files:
                files[table] = stack.enter_context((root / f"v1.0-trainval/{table}.json").open("w"))
            files[table].write(("[\n" if is_first else ",\n") + json.dumps(record))
        for file in files.values():
            file.write("\n]")
    for table in ("attribute", "visibility"):
        (root / f"v1.0-trainval/{table}.json").write_text("[]")


def _ours():
    from data_builders.reading.clips import read_clips

    return lambda root: {clip.id: clip.history[0, :2] for clip in read_clips([root]).clips}


def _devkit():
    from nuscenes import NuScenes
    from pyquaternion import Quaternion

    def cut(root):
        """Poses, front frames and boxes, which is less than our clips hold."""
        tables, clips = NuScenes("v1.0-trainval", str(root), verbose=False), {}
        for scene in tables.scene:
            samples = [tables.get("sample", scene["first_sample_token"])]
            while samples[-1]["next"]:
                samples.append(tables.get("sample", samples[-1]["next"]))
            poses = [
                tables.get("ego_pose", tables.get("sample_data", s["data"]["LIDAR_TOP"])["ego_pose_token"])
                for s in samples
            ]
            frames = [tables.get_sample_data_path(sample["data"]["CAM_FRONT"]) for sample in samples]
            boxes = [[tables.get("sample_annotation", token) for token in sample["anns"]] for sample in samples]
            places = np.array([pose["translation"] for pose in poses])
            for now in range(6, len(samples)):
                path = (places[now - 6 : now + 7] - places[now]) @ Quaternion(poses[now]["rotation"]).rotation_matrix
                clips[samples[now]["token"]] = path, frames[now - 6 : now + 1], boxes[now : now + 7]
        return {token: path[0, :2] for token, (path, _, _) in clips.items()}

    return cut


def _measure(imports, root):
    cut, start = imports(), time.perf_counter()
    oldest = cut(root)
    return time.perf_counter() - start, peak_gb(), oldest


def opening():
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name))
        size = sum(file.stat().st_size for file in Path(name).rglob("*.json")) / 1e9
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            theirs, ours = (pool.submit(_measure, imports, Path(name)).result() for imports in (_devkit, _ours))
    agrees = theirs[2].keys() == ours[2].keys() and all(abs(ours[2][t] - theirs[2][t]).max() < 0.01 for t in ours[2])
    notes = {
        "tables_gb": round(size, 2),
        "clips": len(ours[2]),
        "baseline_gb": round(theirs[1], 2),
        "ours_gb": round(ours[1], 2),
    }
    return [Row("opening nuScenes tables of trainval size and cutting clips", [theirs[0]], [ours[0]], agrees, notes)]
