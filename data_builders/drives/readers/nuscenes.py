"""nuScenes, read from its JSON tables: one Drive a scene, one row a key frame."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from data_builders.drives.boxes import CATEGORIES, Column
from data_builders.drives.clip import STEP_S
from data_builders.drives.readers.nuscenes_splits import in_split
from data_builders.drives.readers.nuscenes_tables import Annotation, Mount, Placement, SampleData, read_records
from data_builders.drives.record import SURROUND, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.text import read_json
from data_builders.geometry import FloatArray, first_true, rigid_transform, transform_to_pose

Record = dict[str, Any]

_CATEGORY_BY_PREFIX = {
    "vehicle.truck": "truck",
    "vehicle.emergency.ambulance": "truck",
    "vehicle.bus": "bus",
    "vehicle.trailer": "trailer",
    "vehicle.construction": "construction vehicle",
    "vehicle.motorcycle": "motorcycle",
    "vehicle.bicycle": "bicycle",
    "vehicle": "car",
    "human": "pedestrian",
    "animal": "animal",
    "movable_object.trafficcone": "traffic cone",
    "movable_object.barrier": "barrier",
    "movable_object": "movable object",
    "": "static object",
}
_CAN_FRESH_US = 200_000


def is_nuscenes_tables(folder: Path) -> bool:
    return (folder / "scene.json").is_file() and (folder / "sample.json").is_file()


def read_nuscenes(folder: Path, split: str | None = None) -> Iterator[Drive]:
    """Read the tables in `folder` (such as v1.0-trainval). Images and `can_bus` lie in its parent."""
    try:
        tables = _Tables(folder)
        for scene in tables.read("scene"):
            if (split is None or in_split(scene["name"], split)) and tables.samples[scene["token"]]:
                yield tables.drive(scene)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        cause = f"lack {error}" if isinstance(error, KeyError) else f"hold a malformed record ({error})"
        raise InputError(f"{folder}: the nuScenes tables {cause}. Unpack one whole release there.") from error


def _transforms(records: Sequence[Placement]) -> FloatArray:
    """(records, 4, 4); NaN for a record whose rotation is not one."""
    quaternions = np.array([record.rotation for record in records], dtype=float).reshape(-1, 4)
    sound = np.isfinite(quaternions).all(axis=1) & quaternions.any(axis=1)
    rotations = np.full((len(records), 3, 3), np.nan)
    if sound.any():
        rotations[sound] = Rotation.from_quat(quaternions[sound], scalar_first=True).as_matrix()
    translations = np.array([record.translation for record in records], dtype=float).reshape(-1, 3)
    return rigid_transform(rotations, translations)


def _times(folder: Path, samples: list[Record]) -> FloatArray:
    """Key frames at about 2 Hz count as exactly 0.5 s apart, as in every benchmark. Others keep their times."""
    time = np.array([sample["timestamp"] for sample in samples], dtype=float) / 1e6
    steps = np.diff(time)
    if not (steps > 0).all() or not np.isfinite(time).all():
        raise InputError(f"{folder / 'sample.json'}: two samples of a scene have one timestamp. Give microseconds.")
    if len(steps) and (abs(np.median(steps) - STEP_S) > 0.07 or steps.min() < STEP_S / 2):
        return time
    return round(time[0]) + np.append(0, np.cumsum(np.maximum(1, np.floor(steps / STEP_S + 0.2)))) * STEP_S


class _Tables:
    def __init__(self, folder: Path) -> None:
        # The tables may be a link to another disk, or lie with their images behind one.
        roots = [Path(os.path.normpath(folder.absolute())).parent, folder.resolve().parent]
        self.folder, self.root = folder, next((root for root in roots if (root / "samples").is_dir()), roots[0])
        self.samples: dict[str, list[Record]] = defaultdict(list)
        for sample in sorted(self.read("sample"), key=lambda sample: sample["timestamp"]):
            self.samples[sample["scene_token"]].append(sample)
        channels = {sensor["token"]: sensor["channel"] for sensor in self.read("sensor")}
        mounts = [mount for piece in read_records(folder / "calibrated_sensor.json", Mount) for mount in piece]
        self.mounts = {
            mount.token: (mount, transform) for mount, transform in zip(mounts, _transforms(mounts), strict=True)
        }
        self.readings = {
            (reading.sample_token, channel): reading
            for piece in read_records(folder / "sample_data.json", SampleData)
            for reading in piece
            if reading.is_key_frame
            and (channel := channels[self.mounts[reading.calibrated_sensor_token][0].sensor_token])
            .upper()
            .startswith(("CAM", "LIDAR"))
        }
        used = {reading.ego_pose_token for reading in self.readings.values()}
        poses = [
            pose for piece in read_records(folder / "ego_pose.json", Placement) for pose in piece if pose.token in used
        ]
        self.poses = dict(zip((pose.token for pose in poses), _transforms(poses), strict=True))
        lidars = sorted({channel for _, channel in self.readings if channel.upper().startswith("LIDAR")})
        self.lidar = next((name for name in ("LIDAR_TOP", "LIDAR_CONCAT", *lidars) if name in lidars), "LIDAR_TOP")
        self.boxes = self._read_boxes()
        ours = {f"CAM_{name.upper()}" for name in SURROUND}
        self.other_cameras = [name for name in channels.values() if name.upper().startswith("CAM") and name not in ours]

    def read(self, table: str) -> list[Record]:
        path = self.folder / f"{table}.json"
        records = read_json(path)
        if not isinstance(records, list):
            raise InputError(f"{path}: is not a list of records. Unpack the table again.")
        return records

    def _read_boxes(self) -> dict[str, FloatArray] | None:
        """Boxes by sample token; None for a release without annotations."""
        path = self.folder / "sample_annotation.json"
        pieces = filter(None, read_records(path, Annotation) if path.exists() else ())
        if (first := next(pieces, None)) is None:
            return None
        categories = {
            category["token"]: next(
                CATEGORIES.index(ours)
                for prefix, ours in _CATEGORY_BY_PREFIX.items()
                if category["name"].startswith(prefix)
            )
            for category in self.read("category")
        }
        labels = {
            instance["token"]: (categories[instance["category_token"]], track)
            for track, instance in enumerate(self.read("instance"))
        }
        blocks, owners = [], []
        numbers: dict[str, int] = {}
        for annotations in chain([first], pieces):
            places = np.array(
                [(*one.translation, *one.rotation, *one.size, *labels[one.instance_token]) for one in annotations]
            )
            w, x, y, z = places[:, 3:7].T
            yaw = np.where(
                places[:, 3:7].any(axis=1), np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z), np.nan
            )
            blocks.append(
                np.column_stack([places[:, :3], yaw, places[:, [8, 7, 9, 10, 11]]])
            )  # their size is width first
            if (row := first_true(~np.isfinite(blocks[-1]).all(axis=1))) is not None:
                raise InputError(f"{path}: {annotations[row].token} is not finite. Repair or delete it.")
            owners += [numbers.setdefault(one.sample_token, len(numbers)) for one in annotations]
        boxes = np.concatenate(blocks)[np.argsort(owners, kind="stable")]
        return dict(zip(numbers, np.split(boxes, np.bincount(owners).cumsum()[:-1]), strict=True))

    def _placements(self, readings: list[SampleData]) -> tuple[FloatArray, FloatArray]:
        """World from ego and world from sensor, at the moment of each reading."""
        world_from_ego = np.array([self.poses[reading.ego_pose_token] for reading in readings])
        mounts = np.array([self.mounts[reading.calibrated_sensor_token][1] for reading in readings])
        return world_from_ego, world_from_ego @ mounts

    def _camera(self, readings: list[SampleData | None]) -> Camera:
        present = [reading for reading in readings if reading]
        intrinsics = np.array([self.mounts[r.calibrated_sensor_token][0].camera_intrinsic for r in present])
        sizes = np.array([[reading.width, reading.height, 1] for reading in present])
        projections = np.full((len(readings), 3, 4), np.nan)
        camera_from_world = np.linalg.inv(self._placements(present)[1])[:, :3]
        projections[[bool(reading) for reading in readings]] = intrinsics / sizes[..., None] @ camera_from_world
        return Camera([named_frame(self.root, r.filename) if r else None for r in readings], projections)

    def drive(self, scene: Record) -> Drive:
        samples = self.samples[scene["token"]]
        tokens = [sample["token"] for sample in samples]
        world_from_ego, world_from_lidar = self._placements([self.readings[token, self.lidar] for token in tokens])
        poses = transform_to_pose(world_from_ego)
        cameras = {}
        for name in SURROUND:
            readings = [self.readings.get((token, f"CAM_{name.upper()}")) for token in tokens]
            if any(readings):
                cameras[name] = self._camera(readings)
        nothing = np.empty((0, len(Column)))
        drive = Drive.from_poses(
            scene["name"],
            _times(self.folder, samples),
            poses[:, :2],
            poses[:, 2],
            cameras=cameras,
            boxes=None if self.boxes is None else [self.boxes.get(token, nothing) for token in tokens],
            lidar=world_from_lidar,
            ids=tokens,
            skipped=Counter(
                f"unused camera {name}" for name in self.other_cameras if (tokens[0], name) in self.readings
            ),
        )
        return _with_can_bus(drive, self.root / "can_bus" / f"{scene['name']}_pose.json", samples)


def _with_can_bus(drive: Drive, path: Path, samples: list[Record]) -> Drive:
    """Take speed, yaw rate and acceleration from the last CAN message before each key frame, where there is one."""
    messages = read_json(path) if path.is_file() else []
    if not messages:
        return drive
    try:
        rows = [[m["utime"], m["vel"][0], m["rotation_rate"][2], m["accel"][0], m["accel"][1]] for m in messages]
        table = np.array(sorted(rows), dtype=float)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path}: a message lacks utime, vel, accel or rotation_rate. Unpack it again.") from error
    stamps = np.array([sample["timestamp"] for sample in samples])
    latest = np.searchsorted(table[:, 0], stamps, side="right") - 1
    fresh = (latest >= 0) & (stamps - table[latest, 0] < _CAN_FRESH_US)
    forward = np.diff(drive.speed, prepend=drive.speed[0]) / np.diff(drive.time, prepend=-np.inf)
    derived = np.column_stack([drive.speed, drive.yaw_rate, forward, drive.speed * drive.yaw_rate])
    motion = np.where(fresh[:, None], table[latest, 1:], derived)
    return replace(drive, speed=motion[:, 0], yaw_rate=motion[:, 1], acceleration=motion[:, 2:])
