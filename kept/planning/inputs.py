"""Checking what a Python caller gives the planner."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from data_builders.drives.clip import (
    HORIZON_S,
    MAX_SPEED_MPS,
    NO_POSE,
    PAST_TIMES,
    STEP_S,
    Clip,
    future_from_positions,
    history_from_positions,
)
from data_builders.drives.manoeuvres import require_command, require_instruction
from data_builders.drives.road_users import road_users_from
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.hub.pipelines import numbers_of
from data_builders.knowledge.store import frame_from_input
from kept.trajectories.kinematics import steps_in, whole_history

KEYS = (
    *("history", "frames", "status", "waypoint", "pose", "command", "instruction", "forecasts"),
    *("id", "drive", "time", "future"),
)
_ORIGIN_WITHIN_M = 0.05


def pose_from_input(item: Mapping[str, Any]) -> FloatArray:
    return numbers_of(item, "pose", [(3,)], "x and y in metres, and yaw in radians")


def clip_from_input(
    item: Any, position: bool = False, future: bool = False, history_seconds: float = HORIZON_S
) -> Clip:
    """A dictionary's `pose` is read only with `position`, and its `future` only with `future`."""
    if isinstance(item, Clip):
        require_command(item.command)
        require_instruction(item.instruction)
        return item
    if not isinstance(item, Mapping):
        raise InputError(
            f'An input is a {type(item).__name__}. Give {{"frames": ..., "history": ...}}, '
            "or the clips of kept.read_clips(path)."
        )
    lengths = {len(PAST_TIMES), steps_in(history_seconds, "history_seconds", HORIZON_S) + 1}
    shapes: list[tuple[int, ...]] = [(rows, columns) for rows in lengths for columns in (2, 3)]
    history = numbers_of(item, "history", shapes, "seven rows of x, y in metres, from 3 s ago until now")
    history = history if len(history) == len(PAST_TIMES) else whole_history(history)
    if np.hypot(*history[-1, :2]) > _ORIGIN_WITHIN_M:
        raise InputError(
            f"history ends at {history[-1, :2].tolist()}, not at (0, 0). Give it oldest first, in the car's present "
            "frame: x forward, y left."
        )
    if np.linalg.norm(np.diff(history[:, :2], axis=0), axis=1).max() > MAX_SPEED_MPS * STEP_S:
        raise InputError(f"history moves faster than {MAX_SPEED_MPS:.0f} m/s. Give metres, 0.5 s apart.")
    frames = () if item.get("frames") is None else item["frames"]
    if isinstance(frames, str | Mapping) or not hasattr(frames, "__len__") or len(frames) not in (0, *lengths):
        raise InputError("frames must be seven images, 0.5 s apart and oldest first, or none.")
    status = waypoint = None
    if item.get("status") is not None:
        status = numbers_of(item, "status", [(4,)], "speed, forward acceleration, left acceleration and yaw")
    if item.get("waypoint") is not None:
        waypoint = numbers_of(item, "waypoint", [(2,)], "x and y in metres")
    recorded = None
    if future and item.get("future") is not None:
        recorded = numbers_of(item, "future", [(6, 2), (6, 3)], "six rows of x, y in metres, from 0.5 s on")
        recorded = recorded if recorded.shape[1] == 3 else future_from_positions(recorded)
    is_timed = isinstance(item.get("drive"), str) and isinstance(item.get("time"), Real)
    return Clip(
        id=str(item.get("id", "the input")),
        history=history if history.shape[1] == 3 else history_from_positions(history),
        frames=tuple(frame_from_input(image) for image in frames),
        future=recorded,
        status=status,
        waypoint=waypoint,
        pose=pose_from_input(item) if position and item.get("pose") is not None else NO_POSE,
        drive=item["drive"] if is_timed else "",
        time=float(item["time"]) if is_timed else 0.0,
        command=require_command(item.get("command")),
        instruction=require_instruction(item.get("instruction")),
        forecasts=road_users_from(item.get("forecasts")),
    )
