"""KITTI raw: a `..._sync` folder with `oxts` and the left camera's images."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from data_builders.drives.readers.kitti import numbered_frames, read_number_rows, require_rising
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.tables import parse_iso_time
from data_builders.files.text import read_text
from data_builders.geometry import FloatArray, pose_to_transform, rigid_transform

_EARTH_RADIUS_M = 6378137.0
_IMU_HEIGHT_M = 0.93
_LAT, _LON, _ROLL, _PITCH, _YAW, _FORWARD_SPEED, _FORWARD_ACCEL, _LEFT_ACCEL, _YAW_RATE = 0, 1, 3, 4, 5, 8, 14, 15, 22


def is_kitti_raw(folder: Path) -> bool:
    return (folder / "oxts" / "timestamps.txt").is_file()


def _read_times(path: Path) -> FloatArray:
    lines = enumerate(read_text(path).split("\n"), start=1)
    time = np.array([parse_iso_time(line, f"{path}, line {number}") for number, line in lines if line.strip()])
    if not len(time):
        raise InputError(f"{path}: is empty. Unpack the drive again.")
    return require_rising(time, path)


def read_kitti_raw(folder: Path) -> Drive:
    folder = folder.resolve()
    if folder.name.endswith("_extract"):
        raise InputError(f"{folder}: is unsynced, so its images and poses do not pair up. Use the _sync download.")
    time = _read_times(folder / "oxts" / "timestamps.txt")
    files = [folder / "oxts" / "data" / f"{row:010d}.txt" for row in range(len(time))]
    width = _YAW_RATE + 1
    oxts = np.array([read_number_rows(file, width)[0] if file.exists() else np.full(width, np.nan) for file in files])
    lat, lon = np.radians(oxts[:, [_LAT, _LON]]).T
    first = int(np.isfinite(lat).argmax())
    # Mercator, scaled to be true at the drive's latitude, as KITTI's own tools do.
    positions = _EARTH_RADIUS_M * np.cos(lat[first]) * np.column_stack([lon, np.log(np.tan(np.pi / 4 + lat / 2))])
    poses = np.column_stack([positions - positions[first], oxts[:, _YAW]])
    acceleration = oxts[:, [_FORWARD_ACCEL, _LEFT_ACCEL]]
    drive = Drive(folder.name, time, poses, oxts[:, _FORWARD_SPEED], oxts[:, _YAW_RATE], acceleration=acceleration)
    for camera in ("02", "00"):  # colour if it was downloaded, else grey
        if (folder / f"image_{camera}" / "data").is_dir():
            return replace(drive, cameras={FRONT: _camera(folder, camera, poses, oxts)})
    return drive


def _read_calibration(path: Path, name: str, *shape: int) -> FloatArray:
    for line in read_text(path).split("\n"):
        key, _, values = line.partition(":")
        if key.strip() == name:
            try:
                return np.array(values.split(), dtype=float).reshape(shape)
            except ValueError:
                break
    raise InputError(f"{path}: has no {name} of {int(np.prod(shape))} numbers. Unpack the calibration again.")


def _read_transform(path: Path) -> FloatArray:
    return rigid_transform(_read_calibration(path, "R", 3, 3), _read_calibration(path, "T", 3))


def _camera(folder: Path, camera: str, poses: FloatArray, oxts: FloatArray) -> Camera:
    frames = numbered_frames(folder / f"image_{camera}" / "data", len(poses), digits=10)
    lenses, lidar, imu = (folder.parent / f"calib_{name}.txt" for name in ("cam_to_cam", "velo_to_cam", "imu_to_velo"))
    if not (lenses.exists() and lidar.exists() and imu.exists()):
        return Camera(frames)
    rectify = rigid_transform(_read_calibration(lenses, "R_rect_00", 3, 3), np.zeros(3))
    lens = _read_calibration(lenses, f"P_rect_{camera}", 3, 4)
    pixels_from_imu = lens @ rectify @ _read_transform(lidar) @ _read_transform(imu)
    tilt = Rotation.from_euler("xy", np.nan_to_num(oxts[:, [_ROLL, _PITCH]])).as_matrix()
    world_from_imu = pose_to_transform(poses) @ rigid_transform(tilt, [0.0, 0.0, _IMU_HEIGHT_M])
    size = _read_calibration(lenses, f"S_rect_{camera}", 2)
    return Camera(frames, pixels_from_imu @ np.linalg.inv(world_from_imu) / np.append(size, 1.0)[:, None])
