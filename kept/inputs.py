"""Checking what a Python caller gives the planner."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from data_builders.drives.clip import MAX_SPEED_MPS, PAST_TIMES, STEP_S, Clip, history_from_positions
from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame, FileFrame, Frame, encode, to_rgb
from data_builders.geometry import FloatArray

_ORIGIN_WITHIN_M = 0.05


def _numbers(item: Mapping[str, Any], name: str, shapes: list[tuple[int, ...]], expected: str) -> FloatArray:
    try:
        values = np.array(item[name], dtype=float)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name} must be {expected}.") from None
    if values.shape not in shapes:
        raise InputError(f"{name} has the shape {values.shape}. It must be {expected}.")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds a number that is not finite. Replace it, or skip this moment.")
    return values


def _frame(image: Any) -> Frame:
    if isinstance(image, Mapping):  # an undecoded `datasets.Image`
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str | os.PathLike):
        return FileFrame(Path(image))
    if isinstance(image, bytes):
        return BytesFrame(image)
    if hasattr(image, "shape"):
        array = np.asarray(image)
        if array.dtype != np.uint8 or not array.size or not (array.ndim == 2 or array.shape[2:] in [(3,), (4,)]):
            raise InputError(f"A frame is {array.dtype} of shape {array.shape}. Give uint8 (height, width, 3), in RGB.")
        image = Image.fromarray(array)
    if isinstance(image, Image.Image):
        return BytesFrame(encode(to_rgb(image), "BMP"))
    raise InputError(f"A frame is a {type(image).__name__}. Give a path, a PIL image or a uint8 array.")


def clip_from_input(item: Any) -> Clip:
    if isinstance(item, Clip):
        return item
    if not isinstance(item, Mapping):
        raise InputError(
            f'An input is a {type(item).__name__}. Give {{"frames": ..., "history": ...}}, '
            "or the clips of kept.read_clips([path])."
        )
    history = _numbers(item, "history", [(7, 2), (7, 3)], "seven rows of x, y in metres, from 3 s ago until now")
    if np.hypot(*history[-1, :2]) > _ORIGIN_WITHIN_M:
        raise InputError(
            f"history ends at {history[-1, :2].tolist()}, not at (0, 0). Give it oldest first, in the car's present "
            "frame: x forward, y left."
        )
    if np.linalg.norm(np.diff(history[:, :2], axis=0), axis=1).max() > MAX_SPEED_MPS * STEP_S:
        raise InputError(f"history moves faster than {MAX_SPEED_MPS:.0f} m/s. Give metres, 0.5 s apart.")
    frames = () if item.get("frames") is None else item["frames"]
    if isinstance(frames, str) or not hasattr(frames, "__len__") or len(frames) not in (0, len(PAST_TIMES)):
        raise InputError("frames must be seven images, 0.5 s apart and oldest first, or none.")
    status = waypoint = None
    if item.get("status") is not None:
        status = _numbers(item, "status", [(4,)], "speed, forward acceleration, left acceleration and yaw")
    if item.get("waypoint") is not None:
        waypoint = _numbers(item, "waypoint", [(2,)], "x and y in metres")
    return Clip(
        id=str(item.get("id", "the input")),
        history=history if history.shape[1] == 3 else history_from_positions(history),
        frames=tuple(_frame(image) for image in frames),
        status=status,
        waypoint=waypoint,
    )
