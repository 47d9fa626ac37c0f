"""Flat world coordinates, from latitude and longitude or from poses in space."""

from pathlib import Path

import numpy as np
import utm
from scipy.spatial.transform import Rotation

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction
from data_builders.progress import notices
from data_builders.ros.frames import NEARLY_AN_AXIS, Z_DOWN, Base, as_matrices, ground_of, on_the_ground, plane_below

_ZONE_WIDTH_M = 1e6  # zones lie side by side, so that two regions never share a position
_NEAR_A_BORDER_DEG, _WILD_DEG, METRES_A_DEGREE = 0.25, 6.0, 111_200
_PITCHED_RAD = 0.05
_SWING_M = 0.5  # the furthest that a small robot's sensor is from the point that it turns about
_BODIES = (
    ((1, 0, 0), (0, 0, 1)),  # ROS: x forward, z up
    ((0, 0, 1), (0, -1, 0)),  # a camera: z forward, y down
    ((0, 0, -1), (0, 1, 0)),  # OpenGL and ARKit: z backward, y up
    ((0, 1, 0), (0, 0, 1)),  # y forward, z up
)


def from_latitudes(path: Path, latitude: FloatArray, longitude: FloatArray, zone: int | None) -> FloatArray:
    """(rows, 2) metres east and north in a UTM zone, which is the first fix's unless `zone` is given."""
    has_fix = np.isfinite(latitude) & np.isfinite(longitude)
    at_zero = (latitude == 0) & (longitude == 0)
    if (has_fix & (np.hypot(latitude, longitude) > 1)).any():  # a receiver with no fix writes zeros
        has_fix &= ~at_zero
    if has_fix.sum() > 2:  # a torn line or a cold start can put a few fixes anywhere
        degrees = np.array([latitude, longitude])
        away = abs(degrees - np.median(degrees[:, has_fix], axis=1, keepdims=True))
        is_wild = has_fix & (np.minimum(away, abs(360 - away)).max(axis=0) > _WILD_DEG)
        has_fix &= ~is_wild | (is_wild.sum() > 0.1 * has_fix.sum() + 1)
    if not has_fix.any():
        raise InputError(f"{path}: holds no latitude and longitude. Check that the receiver had a fix.")
    north, east = latitude[has_fix], longitude[has_fix]
    if north.min() < -80 or north.max() > 84 or abs(east).max() > 180:
        raise InputError(f"{path}: has latitudes beyond -80 to 84, or longitudes beyond 180. Give decimal degrees.")
    if zone is None:
        zone = int((east[0] + 180) // 6) % 60 + 1
        if abs((east[0] + 3) % 6 - 3) < _NEAR_A_BORDER_DEG:
            remedy = setting("utm_zone", zone)
            notices.warning(
                "%s: starts near a UTM zone's border. To recall by position, give all drives %s.", path, remedy
            )
    if abs((east - (6 * zone - 183) + 180) % 360 - 180).max() > 9:
        raise InputError(f"{path}: reaches far outside UTM zone {zone}. Split it, or check {setting('utm_zone')}.")
    positions = np.full((len(latitude), 2), np.nan)
    x, y = utm.from_latlon(north, east, zone, force_northern=True)[:2]
    positions[has_fix] = np.column_stack([x + zone * _ZONE_WIDTH_M, y])
    return positions


def resolution_of(latitude: FloatArray, longitude: FloatArray) -> float:
    """The metres of the last digit that they were written with."""
    degrees = np.concatenate([latitude, longitude])
    degrees = degrees[abs(degrees) <= 180]
    grids = (1e-4, 1e-3 / 60, 1e-5, 1e-4 / 60, 1e-6, 1e-5 / 60, 1e-7)  # of degrees, or of minutes
    fitting = (grid for grid in grids if (abs(degrees / grid - np.rint(degrees / grid)) < 0.01).all())
    return next(fitting, 0.0) * METRES_A_DEGREE


def _level_axes(steps: FloatArray) -> tuple[FloatArray, FloatArray, bool]:
    """The vehicle's forward and up in the body's frame, and whether the body is pitched, as a camera may be."""
    # It may mostly reverse, so the net direction only tells apart the two bodies that share an axis.
    fitting = max(_BODIES, key=lambda body: (abs(steps @ body[0]).sum(), steps.sum(axis=0) @ body[0]))
    forward, up = np.array(fitting, float)
    ahead = np.sign(steps @ forward) @ steps
    pitch = float(np.arctan2(ahead @ up, ahead @ forward))
    if abs(pitch) < _PITCHED_RAD:
        return forward, up, False
    return np.cos(pitch) * forward + np.sin(pitch) * up, np.cos(pitch) * up - np.sin(pitch) * forward, True


def from_ros_poses(path: Path, poses: FloatArray, world: str, base: Base | None) -> FloatArray:
    """Return the base's x, y and yaw (rows, 3) from a sensor's `poses` (rows, 7) in the frame called `world`.

    If it is not known where the base is, or the sensor gives no orientation, the motion tells as in `from_space`.
    """
    matrices = as_matrices(poses)
    is_sound = np.isfinite(matrices).all(axis=(1, 2))
    if base is not None and is_sound.sum() > 1:
        on_base = matrices @ base.pose
        ground = ground_of(world, on_base[is_sound])
        flat = on_the_ground(on_base, ground)
        has_turned = np.ptp(poses[is_sound, 3:], axis=0).any()
        return flat if has_turned or _keeps_to_its_axis(flat[is_sound]) else flat[:, :2]
    if Z_DOWN.search(world):
        return poses[:, [1, 0]]
    return from_space(path, poses[:, :3], poses[:, 3:])


def _keeps_to_its_axis(poses: FloatArray) -> bool:
    steps = np.diff(poses[:, :2], axis=0)
    return bool(abs((steps * direction(poses[1:, 2])).sum(axis=1)).sum() >= 0.9 * np.linalg.norm(steps, axis=1).sum())


def is_flat(positions: FloatArray) -> bool:
    """Whether (rows, 3) lie about in the x-y plane. No road climbs as much as half of what it advances."""
    known = positions[np.isfinite(positions).all(axis=1)]
    extent = np.ptp(known, axis=0) if len(known) else np.zeros(3)
    return bool(extent[2] <= 0.5 * np.hypot(*extent[:2]) + 1.0)


def from_space(path: Path, positions: FloatArray, quaternions: FloatArray) -> FloatArray:
    """(rows, 3): x, y and yaw on the ground. Only x and y if `quaternions` (x, y, z, w) do not follow the path.

    The body's axes are told by which of them it moves along.
    """
    lengths = np.linalg.norm(quaternions, axis=1)
    is_sound = np.isfinite(positions).all(axis=1) & (abs(lengths - 1) < 0.1)
    if is_sound.sum() < 2:
        return _in_own_plane(path, positions)
    turns = Rotation.from_quat(quaternions[is_sound])
    steps = turns[:-1].inv().apply(np.diff(positions[is_sound], axis=0))
    # In a turn on the spot a sensor that is off the axle swings sideways, which says nothing of its axes.
    is_swinging = np.linalg.norm(steps, axis=1) < _SWING_M * (turns[:-1].inv() * turns[1:]).magnitude()
    steps = np.where(is_swinging[:, None], 0.0, steps)
    forward, up, is_pitched = _level_axes(steps)
    travelled = np.linalg.norm(steps, axis=1).sum()
    if abs(steps @ forward).sum() < 0.9 * travelled and is_flat(positions):
        return positions[:, :2]
    normal = turns.apply(up).mean(axis=0)
    if np.linalg.norm(normal) < 0.7 or abs(steps @ forward).sum() < 0.7 * travelled:
        return _in_own_plane(path, positions)
    plane = plane_below(normal, 0.9995 if is_pitched else NEARLY_AN_AXIS)
    facing, yaw = turns.apply(forward) @ plane, np.full(len(positions), np.nan)
    yaw[is_sound] = np.arctan2(facing[:, 1], facing[:, 0])
    return np.column_stack([positions @ plane, yaw])


def _in_own_plane(path: Path, positions: FloatArray) -> FloatArray:
    if not is_flat(positions):
        raise InputError(f"{path}: moves along z, and its orientations do not tell which way is up. Give z as height.")
    return positions[:, :2]
