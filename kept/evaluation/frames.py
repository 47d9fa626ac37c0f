"""Paths of the ego pose (x forward, y left) and of nuScenes' LIDAR_TOP (x right, y forward)."""

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction, to_ego_frame, to_world_frame

# For drives with no lidar: where nuScenes has it.
NOMINAL_MOUNT = np.array([0.986, 0.0, -np.pi / 2])
_TURNS_FROM_M = 0.5


def headings(path: FloatArray) -> FloatArray:
    """The direction of the last step of at least 0.5 m, at each point of `path` (6, 2); at first, straight ahead."""
    yaw, result = 0.0, []
    for step in np.diff(path, axis=0, prepend=np.zeros((1, 2))):
        if np.hypot(*step) >= _TURNS_FROM_M:
            yaw = np.arctan2(step[1], step[0])
        result.append(yaw)
    return np.array(result)


def _lever(path: FloatArray, mount: FloatArray) -> FloatArray:
    """From the ego pose to the lidar at each point. A plan has no yaw, so the path's tangent stands in."""
    chords = np.unwrap(headings(path), period=np.pi)  # reversing does not turn the car round
    chords -= np.pi * np.round(chords[0] / np.pi)
    yaw = chords + np.append(np.diff(chords), chords[-1] - chords[-2]) / 2
    return direction(yaw) * mount[0] + direction(yaw + np.pi / 2) * mount[1]


def ego_to_lidar(path: FloatArray, mount: FloatArray) -> FloatArray:
    """Where the lidar goes, in its present frame, if the ego pose follows `path` (6, 2)."""
    return to_ego_frame(path + _lever(path, mount), mount)


def lidar_to_ego(path: FloatArray, mount: FloatArray) -> FloatArray:
    """The inverse of `ego_to_lidar`."""
    lidar = to_world_frame(path, mount)
    ego = lidar - mount[:2]
    for _ in range(8):  # the lever depends on the path that we are after; damped steps settle on both
        ego = (ego + lidar - _lever(ego, mount)) / 2
    return ego


def require_lidar(clip: Clip) -> FloatArray:
    if clip.lidar_mount is None:
        raise InputError(
            f"{clip.id}: has no lidar, so it has no lidar frame. Use {setting('frame', 'ego')}, or nuScenes tables."
        )
    return clip.lidar_mount
