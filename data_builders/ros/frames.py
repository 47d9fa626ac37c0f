"""ROS's coordinate frames: from the pose of any sensor to that of the robot's base, on the ground."""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

Z_DOWN = re.compile(r"(^|[/_])(ned|frd)$")
"""The names of frames that are north-east-down, or forward-right-down."""
_BASE = re.compile(r"(|.*[/_])base(_link|_footprint)?")
_UPSIDE_DOWN = np.diag([1.0, -1.0, -1.0, 1.0])
_EAST_AND_NORTH_IN_NED = np.array([[0.0, 1.0], [1.0, 0.0], [0.0, 0.0]])
NEARLY_AN_AXIS = 0.98  # the cosine of 11 degrees, which is steeper than most ramps


def plain_name(frame_id: str) -> str:
    return frame_id.lower().strip("/")


def frames_of(message: Any) -> tuple[str, str]:
    """Return the frame that a message is given in, and the frame that it describes. Either may be empty."""
    parent = getattr(getattr(message, "header", None), "frame_id", "")
    return plain_name(parent), plain_name(getattr(message, "child_frame_id", ""))


def seconds_of(stamp: Any) -> float:
    return stamp.sec + stamp.nanosec / 1e9


def innermost(message: Any, name: str) -> Any:
    """Unwrap a pose or a twist from its stamp and its covariance."""
    while hasattr(message, name):
        message = getattr(message, name)
    return message


def numbers_of_pose(message: Any) -> tuple[float, ...]:
    """Return the position (x, y, z) and the quaternion (x, y, z, w) of a pose or a transform."""
    if hasattr(message, "transform"):
        place, turn = message.transform.translation, message.transform.rotation
    else:
        place, turn = innermost(message, "pose").position, innermost(message, "pose").orientation
    return place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w


def as_matrices(poses: np.ndarray) -> np.ndarray:
    """Turn rows (n, 7) of `numbers_of_pose` into (n, 4, 4). One whose quaternion is not a rotation holds NaN."""
    lengths = np.linalg.norm(poses[:, 3:], axis=1, keepdims=True)
    x, y, z, w = (poses[:, 3:] / np.where(abs(lengths - 1) < 0.1, lengths, np.nan)).T
    rotations = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = np.moveaxis(np.array(rotations), 2, 0)
    matrices[:, :3, 3] = poses[:, :3]
    return matrices


class Base(NamedTuple):
    """The robot's base, as seen from one of its sensors."""

    name: str
    pose: np.ndarray
    """(4, 4), in the sensor's frame."""


class Mounts:
    """The fixed transforms between a robot's frames, as /tf_static gives them."""

    def __init__(self) -> None:
        self._neighbours: dict[str, dict[str, np.ndarray]] = defaultdict(dict)

    def add(self, transform: Any) -> None:
        parent, child = frames_of(transform)
        matrix = as_matrices(np.array([numbers_of_pose(transform)], float))[0]
        if np.isfinite(matrix).all():
            self._neighbours[parent][child] = matrix
            self._neighbours[child][parent] = np.linalg.inv(matrix)

    def _fixed_to(self, frame: str) -> dict[str, np.ndarray]:
        """Return the pose in `frame` of each frame that is fixed to it, the nearest first."""
        poses, waiting = {frame: np.eye(4)}, [frame]
        for name in waiting:
            for other, pose in self._neighbours.get(name, {}).items():
                if other not in poses:
                    poses[other] = poses[name] @ pose
                    waiting.append(other)
        return poses

    def base_of(self, frame: str) -> Base | None:
        """Return the base that `frame` is fixed to, or None if that is not known.

        An arm or a camera may have a base too, so the one with the shortest prefix is the robot's.
        """
        poses = self._fixed_to(frame)
        prefixes = {name: len(match[1]) for name in poses if (match := _BASE.fullmatch(name))}
        if prefixes:
            name = min(prefixes, key=prefixes.__getitem__)
            return Base(name, poses[name])
        return Base(frame, _UPSIDE_DOWN) if Z_DOWN.search(frame) else None

    def base_in(self, world: str, frame: str) -> Base | None:
        """As `base_of`, for a frame whose pose is given in `world`. A north-east-down world implies the body's axes."""
        return self.base_of(frame) or (Base(frame, _UPSIDE_DOWN) if Z_DOWN.search(world) else None)


def plane_below(up: np.ndarray, nearly_an_axis: float = NEARLY_AN_AXIS) -> np.ndarray:
    """Return the x and y axes (3, 2) of the ground, given the direction in which the vehicle's top points."""
    up = up / np.linalg.norm(up)
    if abs(up).max() > nearly_an_axis:  # the world has an axis of its own for up, which all its drives share
        up = up.round()
    east = np.eye(3)[int(abs(up[0]) > 0.9)]
    east = east - up * (east @ up)
    return np.column_stack([east, np.cross(up, east)]) / np.linalg.norm(east)


def ground_of(world: str, poses: np.ndarray) -> np.ndarray:
    """Return the x and y axes (3, 2) of the ground in `world`, on which a base had the `poses` (n, 4, 4)."""
    return _EAST_AND_NORTH_IN_NED if Z_DOWN.search(world) else plane_below(np.nanmean(poses[:, :3, 2], axis=0))


def on_the_ground(poses: np.ndarray, ground: np.ndarray) -> np.ndarray:
    """Return x, y and yaw (n, 3) for a base's `poses` (n, 4, 4)."""
    facing = poses[:, :3, 0] @ ground
    return np.column_stack([poses[:, :3, 3] @ ground, np.arctan2(facing[:, 1], facing[:, 0])])
