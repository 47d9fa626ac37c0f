"""Drives with known geometry, in each format that we read."""

import json
import math
from datetime import datetime, timedelta

import av
import numpy as np
from PIL import Image

from data_builders.drives.clip import Clip, future_from_positions, history_from_positions

RADIUS, SPEED = 20.0, 5.0
# After 3 s on a left circle, the car has turned by 0.75 rad.
CIRCLE_END = (RADIUS * math.sin(0.75), RADIUS * (1 - math.cos(0.75)))


def circle(time, start_yaw=0.0):
    """Poses (n, 3) on a left circle from the origin."""
    yaw = start_yaw + np.asarray(time) * SPEED / RADIUS
    x, y = RADIUS * (np.sin(yaw) - math.sin(start_yaw)), RADIUS * (math.cos(start_yaw) - np.cos(yaw))
    return np.column_stack([x, y, yaw])


def straight_clip(speed=10.0, name="straight", future_speed=None, **fields):
    past = np.column_stack([np.arange(-6, 1) * 0.5 * speed, np.zeros(7)])
    ahead = np.column_stack([np.arange(1, 7) * 0.5 * (speed if future_speed is None else future_speed), np.zeros(6)])
    return Clip(name, history_from_positions(past), future=future_from_positions(ahead), **fields)


def shade(index):
    """An image whose brightness tells its number."""
    return Image.new("RGB", (64, 32), (4 * index % 256,) * 3)


def save_shade(path, index):
    path.parent.mkdir(parents=True, exist_ok=True)
    shade(index).save(path)


def write_csv(folder, columns):
    folder.mkdir(parents=True, exist_ok=True)
    rows = [columns, *zip(*columns.values(), strict=True)]
    (folder / "drive.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return folder


def write_circle(folder, seconds=8.0, rate=2, images=False, yaw=True):
    time = np.arange(round(seconds * rate) + 1) / rate
    poses = circle(time, start_yaw=2.5)
    columns = {"time": time, "x": poses[:, 0] + 4e5, "y": poses[:, 1] + 5e6} | ({"yaw": poses[:, 2]} if yaw else {})
    if images:
        columns["image"] = [f"images/{index}.png" for index in range(len(time))]
        for index, name in enumerate(columns["image"]):
            save_shade(folder / name, index)
    return write_csv(folder, columns)


def write_circle_motion(folder):
    time = np.arange(81) / 10
    return write_csv(folder, {"time": time, "speed": [SPEED] * 81, "yaw_rate": [SPEED / RADIUS] * 81})


def write_video(path, count, rate):
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=rate, options={"bf": "2", "g": "9"})
        stream.width, stream.height, stream.bit_rate = 64, 32, 2_000_000
        for index in range(count):
            container.mux(stream.encode(av.VideoFrame.from_image(shade(index))))
        container.mux(stream.encode())


def _quaternion(yaw):
    return [math.cos(yaw / 2), 0.0, 0.0, math.sin(yaw / 2)]


def write_nuscenes(root, scenes=("scene-0001",)):
    """Each scene is the circle, with a truck parked 20 m straight ahead of its seventh sample."""
    names = ("scene", "sample", "sample_data", "ego_pose", "sample_annotation")
    tables = {name: [] for name in names} | {
        "sensor": [{"token": channel, "channel": channel} for channel in ("LIDAR_TOP", "CAM_FRONT")],
        "calibrated_sensor": [
            {"token": "LIDAR_TOP", "translation": [1, 0, 1.8], "rotation": _quaternion(-math.pi / 2)},
            {
                "token": "CAM_FRONT",
                "translation": [0, 0, 1.5],
                "rotation": [0.5, -0.5, 0.5, -0.5],
                "camera_intrinsic": [[1000, 0, 800], [0, 1000, 450], [0, 0, 1]],
            },
        ],
        "category": [{"token": "truck", "name": "vehicle.truck"}],
        "instance": [{"token": "parked", "category_token": "truck"}],
    }
    for mount in tables["calibrated_sensor"]:
        mount["sensor_token"] = mount["token"]
    poses = circle(np.arange(14) / 2, start_yaw=1.0)
    x, y, yaw = poses[6]
    truck = {"translation": [x + 20 * math.cos(yaw), y + 20 * math.sin(yaw), 1.5], "rotation": _quaternion(yaw)}
    for scene in scenes:
        tables["scene"].append({"token": scene, "name": scene})
        for index, (x, y, yaw) in enumerate(poses):
            token = f"{scene}-{index}"
            stamp = 1_600_000_000_000_000 + index * 500_000 + (index % 3) * 30_000
            tables["sample"].insert(0, {"token": token, "scene_token": scene, "timestamp": stamp})
            tables["ego_pose"].append({"token": token, "translation": [x, y, 0], "rotation": _quaternion(yaw)})
            labels = {"token": token, "sample_token": token, "instance_token": "parked", "size": [2, 8, 3]}
            tables["sample_annotation"].append(truck | labels)
            for channel in ("LIDAR_TOP", "CAM_FRONT"):
                reading = {"sample_token": token, "ego_pose_token": token, "calibrated_sensor_token": channel}
                file = {"filename": f"samples/{channel}/{token}.png", "width": 1600, "height": 900}
                tables["sample_data"].append(reading | file | {"is_key_frame": True})
                tables["sample_data"].append(reading | {"is_key_frame": False, "ego_pose_token": "a sweep's"})
            save_shade(root / "samples" / "CAM_FRONT" / f"{token}.png", index)
    (root / "v1.0-mini").mkdir()
    for name, records in tables.items():
        (root / "v1.0-mini" / f"{name}.json").write_text(json.dumps(records))
    return root


def write_kitti_raw(root):
    oxts = root / "2011_09_26_drive_0001_sync" / "oxts"
    (oxts / "data").mkdir(parents=True)
    start = datetime(2011, 9, 26, 13, 0, 0)
    stamps = (start + timedelta(seconds=index / 10) for index in range(81))
    (oxts / "timestamps.txt").write_text("".join(f"{stamp:%Y-%m-%d %H:%M:%S.%f}123\n" for stamp in stamps))
    for index, (east, north, yaw) in enumerate(circle(np.arange(81) / 10, start_yaw=1.0)):
        lat, lon = 49 + north / 111_319.5, 8.4 + east / (111_319.5 * math.cos(math.radians(49)))
        row = [lat, lon, 100, 0, 0, yaw, 0, 0, SPEED, *[0] * 13, SPEED / RADIUS, *[0] * 7]
        (oxts / "data" / f"{index:010d}.txt").write_text(" ".join(map(str, row)))
    return root


def write_kitti_odometry(root):
    (root / "sequences" / "00").mkdir(parents=True)
    (root / "poses").mkdir()
    np.savetxt(root / "sequences" / "00" / "times.txt", np.arange(81) / 10)
    rows = []
    for x, y, yaw in circle(np.arange(81) / 10):
        cos, sin = math.cos(yaw), math.sin(yaw)
        rows.append([cos, 0, -sin, -(y + 1.08 * sin), 0, 1, 0, 0, sin, 0, cos, x + 1.08 * cos])
    np.savetxt(root / "poses" / "00.txt", rows)
    return root


def write_udacity(folder):
    steering = -math.degrees(math.atan(2.7 / RADIUS)) / 25
    lines = []
    for index in range(81):
        stamp = f"2020_01_02_03_04_{index // 10:02d}_{index % 10}00.jpg"
        save_shade(folder / "IMG" / f"center_{stamp}", index)
        images = (f"C:\\my data\\IMG\\{side}_{stamp}" for side in ("center", "left", "right"))
        lines.append(", ".join([*images, str(steering), "0.5", "0", str(SPEED * 3600 / 1609.344)]))
    (folder / "driving_log.csv").write_text("\n".join(lines))
    return folder


def write_jderobot(folder):
    for index in range(81):
        save_shade(folder / f"{index + 1}.png", index)
    rows = (f"{index + 1}.png,{SPEED},{SPEED / RADIUS}\n" for index in range(81))
    (folder / "data.csv").write_text("image_name,v,w\n" + "".join(rows))
    return folder


def write_old_jderobot(folder):
    for index in range(81):
        save_shade(folder / "Images" / f"image{index + 1}.png", index)
    (folder / "data.json").write_text(f'{{"w": {SPEED / RADIUS}, "v": {SPEED}, "classification": left}}' * 81)
    return folder


def _donkey_record(index, image):
    """At the default scales of 3 m/s and 2 rad/s."""
    return {"cam/image_array": image, "user/throttle": SPEED / 3, "user/angle": -1 / RADIUS / 2, "_index": index}


def write_donkey_v1(folder):
    for index in range(81):
        save_shade(folder / f"{index}_cam.png", index)
        stamp = f"2019-04-12 19:33:{index / 10:09.6f}"
        record = _donkey_record(index, f"{index}_cam.png") | {"timestamp": stamp}
        (folder / f"record_{index}.json").write_text(json.dumps(record))
    (folder / "meta.json").write_text("{}")
    return folder


def write_donkey_v2(folder, deleted=()):
    for index in range(81):
        save_shade(folder / "images" / f"{index}_cam.png", index)
    records = (_donkey_record(n, f"{n}_cam.png") | {"_timestamp_ms": 1_603_101_605_000 + 100 * n} for n in range(81))
    (folder / "catalog_0.catalog").write_text("".join(json.dumps(record) + "\n" for record in records))
    (folder / "manifest.json").write_text("[]\n[]\n{}\n{}\n" + json.dumps({"deleted_indexes": list(deleted)}) + "\n")
    return folder


def authors_record(first_image=0, **changes):
    def points(times, suffix):
        rows = zip(times, circle(times), strict=True)
        return json.dumps({f"{abs(t)} seconds{suffix}": {"x": x, "y": y, "velocity": 18.0} for t, (x, y, _) in rows})

    return {
        "sample_token": f"token-{first_image}",
        "images": [f"/data/theirs/samples/CAM_FRONT/{first_image + index}.png" for index in range(7)],
        "navi": {"x": 19.9, "y": 18.6},
        "velocity": 18.0,
        "status": {"speed_mps": 18.0, "accel_mps2_xyz": [0.1, 1.2, 9.8], "yaw_rad": 0.4},
        "history_trajectories": points([-3.0, -2.0, -1.0], " ago"),
        "new_trajectories": points([0.5, 1.0, 1.5, 2.0, 2.5, 3.0], ""),
    } | changes


def write_authors_json(folder, count=2):
    for index in range(count + 6):
        save_shade(folder / "samples" / "CAM_FRONT" / f"{index}.png", index)
    (folder / "scenes.json").write_text(json.dumps([authors_record(index) for index in range(count)]))
    return folder


def tiny_encoder():
    """A TFSF encoder with random weights."""
    import torch
    from transformers import ResNetConfig

    from kept import TFSFConfig, TFSFModel

    torch.manual_seed(0)
    backbone = ResNetConfig(embedding_size=8, hidden_sizes=[8, 8], depths=[1, 1], out_features=["stage1", "stage2"])
    sizes = {"image_height": 32, "image_width": 64, "hidden_size": 16, "num_hidden_layers": 1, "embedding_size": 16}
    return TFSFModel(TFSFConfig(backbone_config=backbone, motion_weight=0.5, **sizes)).eval()


def write_tub_of(folder, records):
    """Write a Donkeycar tub of version 1, whose `records` each have a frame, its time, an angle and a throttle."""
    folder.mkdir()
    (folder / "meta.json").write_text("{}")
    for number, (frame, seconds, angle, throttle) in enumerate(records):
        Image.fromarray(np.asarray(frame)).save(folder / f"{number}.jpg", quality=90)
        record = {"cam/image_array": f"{number}.jpg", "user/angle": angle, "user/throttle": throttle}
        (folder / f"record_{number}.json").write_text(json.dumps(record | {"milliseconds": round(1000 * seconds)}))
    return folder


def as_of_an_earlier_release(folder):
    """Take the conventions out of a stored folder's manifest, which earlier releases did not record."""
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["conventions"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder
