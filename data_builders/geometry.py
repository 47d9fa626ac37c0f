"""Frames and rotations. Metres and radians; x forward, y left, yaw positive to the left."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]


def wrap_angle(angle: ArrayLike) -> FloatArray:
    """The same angle in [-pi, pi)."""
    return (np.asarray(angle, dtype=float) + np.pi) % (2 * np.pi) - np.pi


def direction(yaw: ArrayLike) -> FloatArray:
    """Unit vectors (..., 2) that point along `yaw`."""
    return np.stack([np.cos(yaw), np.sin(yaw)], axis=-1)


def signed_lengths(steps: FloatArray, yaw: ArrayLike) -> FloatArray:
    """Return the lengths of `steps` (..., 2). They are negative where a vehicle that faces `yaw` has gone backwards."""
    lengths = np.linalg.norm(steps, axis=-1)
    # A step that is mostly sideways is noise, or the swing of a sensor that is mounted off the axle.
    return np.where((steps * direction(yaw)).sum(axis=-1) < -0.5 * lengths, -lengths, lengths)


def rotation(yaw: float) -> FloatArray:
    """The (2, 2) matrix that turns column vectors left by `yaw`."""
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.array([[cos, -sin], [sin, cos]])


def to_ego_frame(points_world: FloatArray, pose: FloatArray) -> FloatArray:
    """Express points (..., 2) in the frame of `pose` (x, y, yaw)."""
    # Subtract in float64 first: map coordinates reach 1e6 m, where float32 steps are 6 cm.
    return (np.asarray(points_world, dtype=float) - pose[:2]) @ rotation(pose[2])


def to_world_frame(points_ego: FloatArray, pose: FloatArray) -> FloatArray:
    """The inverse of `to_ego_frame`."""
    return points_ego @ rotation(pose[2]).T + pose[:2]


def pursuit_curvature(aim: FloatArray) -> float:
    """Pure pursuit: the curvature of the arc that starts straight ahead and reaches `aim` (forward, left)."""
    forward, left = aim
    return float(2 * left / (forward**2 + left**2))


def rectangle_corners(centre: FloatArray, yaw: ArrayLike, length: ArrayLike, width: ArrayLike) -> FloatArray:
    """Corners (..., 4, 2) of rectangles, anticlockwise from the front left."""
    along = direction(yaw) * np.asarray(length)[..., None] / 2
    across = direction(np.asarray(yaw) + np.pi / 2) * np.asarray(width)[..., None] / 2
    return centre[..., None, :] + np.stack([along + across, across - along, -along - across, along - across], axis=-2)


def rigid_transform(rotations: FloatArray, translations: ArrayLike) -> FloatArray:
    """Homogeneous matrices (..., 4, 4) from rotations (..., 3, 3) and translations (..., 3)."""
    transform = np.zeros((*rotations.shape[:-2], 4, 4))
    transform[..., :3, :3] = rotations
    transform[..., :3, 3] = translations
    transform[..., 3, 3] = 1.0
    return transform


def pose_to_transform(poses: FloatArray) -> FloatArray:
    """World-from-ego matrices (..., 4, 4) of poses (..., 3) on level ground."""
    rotations = np.zeros((*poses.shape[:-1], 3, 3))
    rotations[..., :2, 0] = direction(poses[..., 2])
    rotations[..., :2, 1] = direction(poses[..., 2] + np.pi / 2)
    rotations[..., 2, 2] = 1.0
    return rigid_transform(rotations, poses * [1.0, 1.0, 0.0])


def transform_to_pose(transforms: FloatArray) -> FloatArray:
    """Poses (..., 3) of world-from-ego matrices (..., 4, 4), seen from above."""
    yaw = np.arctan2(transforms[..., 1, 0], transforms[..., 0, 0])
    return np.stack([transforms[..., 0, 3], transforms[..., 1, 3], yaw], axis=-1)


def first_true(mask: ArrayLike) -> int | None:
    rows = np.flatnonzero(mask)
    return int(rows[0]) if len(rows) else None


def yaw_of_quaternion(x: float, y: float, z: float, w: float) -> float:
    """The heading of a body's x axis, about a z axis that points up."""
    return float(np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z))


def along_arcs(times: FloatArray, poses: FloatArray, moments: FloatArray, longer_than: float = 0.0) -> FloatArray:
    """Positions (moments, 2) between `poses`: on an arc where two are over that many seconds apart, else on a line."""
    positions = np.column_stack([np.interp(moments, times, poses[:, axis]) for axis in (0, 1)])
    if len(times) < 2:
        return positions
    after = np.searchsorted(times, moments).clip(1, len(times) - 1)
    seconds, change = times[after] - times[after - 1], poses[after] - poses[after - 1]
    share, turn = ((moments - times[after - 1]) / seconds).clip(0, 1), wrap_angle(change[:, 2])
    is_arc = (seconds > longer_than) & (abs(turn) < np.pi / 2)
    return positions + np.where(is_arc, turn * share * (1 - share) / 2, 0.0)[:, None] * change[:, 1::-1] * [1, -1]


def unit_rows(vectors: FloatArray) -> FloatArray:
    """Scale each row to length 1. A row of zeros stays a row of zeros."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)
