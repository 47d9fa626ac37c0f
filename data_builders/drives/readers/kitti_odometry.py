"""KITTI odometry: `sequences/NN` with `times.txt` and images, and `poses/NN.txt` two folders up."""

from pathlib import Path

import numpy as np

from data_builders.drives.readers.kitti import numbered_frames, read_number_rows, require_rising
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError

_CAMERA_AHEAD_OF_AXLE_M = 1.08


def is_kitti_odometry(folder: Path) -> bool:
    return (folder / "times.txt").is_file() and folder.resolve().parent.name == "sequences"


def poses_file(folder: Path) -> Path:
    """Sequences 11 to 21 are released without one."""
    folder = folder.resolve()
    return folder.parent.parent / "poses" / f"{folder.name}.txt"


def read_kitti_odometry(folder: Path) -> Drive:
    time = require_rising(read_number_rows(folder / "times.txt", 1)[:, 0], folder / "times.txt")
    camera = read_number_rows(poses_file(folder), 12).reshape(-1, 3, 4)
    if len(camera) != len(time):
        raise InputError(f"{poses_file(folder)}: has {len(camera)} poses for {len(time)} times. Unpack both again.")
    # Poses are the left camera's, with x right and z forward. The rear axle, unlike it, does not slip sideways.
    forward, position = (camera[:, [2, 0], column] * [1, -1] for column in (2, 3))
    images = [folder / name for name in ("image_2", "image_0") if (folder / name).is_dir()]
    return Drive.from_poses(
        f"kitti-odometry-{folder.resolve().name}",
        time,
        position - _CAMERA_AHEAD_OF_AXLE_M * forward,
        np.arctan2(forward[:, 1], forward[:, 0]),
        cameras={FRONT: Camera(numbered_frames(images[0], len(time), digits=6))} if images else {},
    )
