"""NAVSIM's logs: a pickle for each, with a dictionary for each frame at 2 Hz. Images lie in `sensor_blobs`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from data_builders.drives.boxes import CATEGORIES, Column
from data_builders.drives.clip import STEP_S
from data_builders.drives.record import Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.pickles import read_pickle
from data_builders.files.text import read_text
from data_builders.geometry import FloatArray, rigid_transform, to_world_frame, transform_to_pose

Record = dict[str, Any]

SCENE_FRAMES = 4
"""What NAVSIM shows an agent. Its `navtrain` download has no others."""
_AS_TEXT = yaml.BaseLoader  # a token may look like a number
_CAMERAS = {
    "front": "CAM_F0",
    "front_left": "CAM_L0",
    "front_right": "CAM_R0",
    "back_left": "CAM_L2",
    "back_right": "CAM_R2",
    "back": "CAM_B0",
}
_IMAGE_SIZE = (1920, 1080, 1)
_CATEGORY_OF = {
    "vehicle": "car",
    "pedestrian": "pedestrian",
    "bicycle": "bicycle",
    "traffic_cone": "traffic cone",
    "barrier": "barrier",
}
_COMMANDS = ("left", "straight", "right")


def is_navsim_log(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1 << 18)
    return b"ego2global_translation" in start and b"log_name" in start


def command_from(one_hot: Any) -> str | None:
    """NAVSIM's fourth value stands for unknown."""
    values = np.asarray(one_hot, float).ravel()
    return _COMMANDS[values.argmax()] if values.any() and values.argmax() < len(_COMMANDS) else None


@contextmanager
def _expecting_a_log(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        cause = f"a frame lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path}: is not a NAVSIM log ({cause}). Download it again.") from error


def _image_root(path: Path) -> Path:
    """navsim_logs/SPLIT/LOG.pkl has its images in sensor_blobs/SPLIT."""
    split = path.absolute().parent
    places = split.parent.parent / "sensor_blobs" / split.name, split.parent / "sensor_blobs"
    return next((place for place in places if place.is_dir()), places[0])


def _camera(views: list[Record], world_from_ego: FloatArray, root: Path) -> Camera:
    """The lidar's frame is the ego's."""
    rotations, places, intrinsics = (
        np.array([np.asarray(view[key]) for view in views], float)
        for key in ("sensor2lidar_rotation", "sensor2lidar_translation", "cam_intrinsic")
    )
    camera_from_world = np.linalg.inv(world_from_ego @ rigid_transform(rotations, places))[:, :3]
    projections = intrinsics / np.array(_IMAGE_SIZE)[:, None] @ camera_from_world
    lens = None
    if (distortion := views[0].get("distortion")) is not None:  # nuPlan's images are not rectified
        (fx, _, cx), (_, fy, cy), _ = intrinsics[0] / np.array(_IMAGE_SIZE)[:, None]
        lens = np.array([fx, fy, cx, cy, *np.asarray(distortion, float).reshape(5)])
    return Camera([named_frame(root, view["data_path"]) for view in views], projections, lens=lens)


def _boxes(annotations: Record, pose: FloatArray, height: float, numbers: dict[str, int]) -> FloatArray:
    given = np.asarray(annotations["gt_boxes"], float).reshape(-1, 7)  # x, y, z, length, width, height, heading
    boxes = np.zeros((len(given), len(Column)))
    boxes[:, :2], boxes[:, Column.Z] = to_world_frame(given[:, :2], pose), given[:, 2] + height
    boxes[:, Column.YAW] = given[:, 6] + pose[2]
    boxes[:, [Column.LENGTH, Column.WIDTH, Column.HEIGHT]] = given[:, 3:6]
    names, tracks = (np.asarray(annotations[key]).tolist() for key in ("gt_names", "track_tokens"))
    boxes[:, Column.CATEGORY] = [CATEGORIES.index(_CATEGORY_OF.get(name, "movable object")) for name in names]
    boxes[:, Column.TRACK] = [numbers.setdefault(track, len(numbers)) for track in tracks]
    return boxes[np.isfinite(boxes).all(axis=1)]


def read_navsim(path: Path, image_root: Path | None = None) -> Drive:
    """Read a log. Its rows are named by their tokens."""
    frames, root = read_pickle(path), image_root or _image_root(path)
    with _expecting_a_log(path):

        def column(key: str) -> FloatArray:
            return np.array([np.asarray(frame[key]) for frame in frames], float)

        steps = np.diff(seconds := column("timestamp") / 1e6)
        if not (steps > 0).all():
            raise InputError(f"{path}: its timestamps do not rise. Download it again.")
        # Frames count as exactly 0.5 s apart, as in the benchmark.
        time = round(seconds[0]) + np.append(0, np.rint(steps / STEP_S).clip(1).cumsum()) * STEP_S
        rotations = Rotation.from_quat(column("ego2global_rotation"), scalar_first=True).as_matrix()
        world_from_ego = rigid_transform(rotations, column("ego2global_translation"))
        poses, motion = transform_to_pose(world_from_ego), column("ego_dynamic_state")
        cameras = {
            name: _camera([frame["cams"][theirs] for frame in frames], world_from_ego, root)
            for name, theirs in _CAMERAS.items()
            if theirs in frames[0]["cams"]
        }
        boxes, numbers = None, dict[str, int]()
        if all(frame.get("anns") for frame in frames):
            placed = zip(frames, poses, world_from_ego[:, 2, 3].tolist(), strict=True)
            boxes = [_boxes(frame["anns"], pose, height, numbers) for frame, pose, height in placed]
        ids = [str(frame["token"]) for frame in frames]
        drive = Drive.from_poses(path.stem, time, poses[:, :2], poses[:, 2], cameras=cameras, boxes=boxes, ids=ids)
        commands = [command_from(frame["driving_command"]) for frame in frames]
        speed = np.hypot(motion[:, 0], motion[:, 1])
        return replace(drive, speed=speed, acceleration=motion[:, [2, 3]], commands=commands)


def read_tokens(path: Path) -> set[str]:
    """Return the tokens of the scenes that one of NAVSIM's scene filters lists."""
    try:
        tokens = yaml.load(read_text(path), _AS_TEXT)["tokens"]
        if isinstance(tokens, list) and tokens:
            return set(tokens)
    except (yaml.YAMLError, KeyError, TypeError, RecursionError):
        pass
    raise InputError(f"{path}: lists no `tokens`. Give one of NAVSIM's scene filters, such as navtest.yaml.")
