"""A scene's numbers as a vector of fixed size, for the kinematic projection and the ego-mlp baseline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_builders.drives.clip import (
    FUTURE_TIMES,
    HORIZON_S,
    NO_POSE,
    PAST_TIMES,
    STEP_S,
    Clip,
    constant_velocity,
    history_from_positions,
)
from data_builders.drives.manoeuvres import COMMANDS
from data_builders.drives.record import SURROUND
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.trajectories.paths import continued

SCENE_SIZE = 53


def _flagged(values: np.ndarray | None, size: int) -> FloatArray:
    return np.zeros(size + 1) if values is None else np.append(values, 1.0)


def scene_vector(clip: Clip) -> FloatArray:
    """(`SCENE_SIZE`,), scaled to about 1. Whichever of status, waypoint and future the clip holds are included.

    Trained weights depend on this layout: changing it needs a new model format version.
    """
    velocity = np.diff(clip.history[:, :2], axis=0) / STEP_S
    speed = np.linalg.norm(velocity, axis=1)
    # Differences are given outright, because centimetres matter and positions reach tens of metres.
    motion = [
        (velocity / [8.0, 3.0]).ravel(),
        np.diff(velocity, axis=0).ravel() / 0.7,
        [velocity[-1, 1] / 0.3, np.arctan2(velocity[-1, 1], speed[-1] + 0.5) / 0.05, np.exp(-speed[-1])],
    ]
    status = waypoint = future = None
    if clip.status is not None:
        now, forward, left, yaw = clip.status
        status = np.array([(now - speed[-1]) / 0.5, forward, left, np.sin(yaw) / 10, np.cos(yaw) / 10])
    if clip.waypoint is not None:
        waypoint = clip.waypoint / [30.0, 8.0]
    if clip.future is not None:
        surprise = clip.future - constant_velocity(clip.history)
        future = (surprise / np.column_stack([FUTURE_TIMES**2 / 2, FUTURE_TIMES**2 / 2, FUTURE_TIMES])).ravel()
    vector = np.concatenate([*motion, _flagged(status, 5), _flagged(waypoint, 2), _flagged(future, 18)])
    return (3 * np.arcsinh(vector / 3)).astype(np.float32)  # a glitch in the poses stays in range


def box_vector(outline: Sequence[float], camera: str) -> FloatArray:
    """(`SCENE_SIZE`,) for Stage A's box, which is (left, top, right, bottom) from 0 to 1 in that camera's picture."""
    left, top, right, bottom = outline
    sides = np.array([right - left, bottom - top]).clip(1e-3)
    edges = np.array(outline) - 0.5
    # On flat ground, distance goes as one over the height of a box, and over how far its foot is below the horizon.
    features = [4 * edges, np.asinh(20 * edges), np.log(sides) + 2, 0.1 / sides, np.array(SURROUND) == camera, [-2.0]]
    vector = np.zeros(SCENE_SIZE, np.float32)
    vector[: sum(map(len, features))] = np.concatenate(features)
    return vector


def as_shown(
    clip: Clip,
    *,
    status: bool = False,
    waypoint: bool = False,
    frames: int = 7,
    future: bool = False,
    position: bool = False,
) -> Clip:
    """`clip` less all that a model is not to see. `frames` is how many of the latest frames stay."""
    return Clip(
        id=clip.id,
        drive=clip.drive,
        time=clip.time,
        history=clip.history,
        frames=clip.frames[-frames:] if frames else (),
        views=clip.views if frames else {},
        status=clip.status if status else None,
        waypoint=clip.waypoint if waypoint else None,
        future=clip.future if future else None,
        pose=clip.pose if position else NO_POSE,
        origin=clip.origin,
        provenance=clip.provenance,
        command=clip.command,
        obstacles=clip.obstacles,
        instruction=clip.instruction,
    )


def steps_in(seconds: float, name: str, most: float) -> int:
    if not isinstance(seconds, int | float) or not STEP_S <= seconds <= most or seconds % STEP_S:
        raise InputError(f"{name} is {seconds!r}. Give seconds from 0.5 to {most:g}, in steps of 0.5.")
    return round(seconds / STEP_S)


def whole_history(positions: FloatArray) -> FloatArray:
    """(7, 3) from two or more rows that end at the present. Before them, the vehicle is taken to have driven alike."""
    earlier = -continued(-positions[-2::-1, :2], len(PAST_TIMES) - 1)
    return history_from_positions(np.vstack([earlier[::-1], positions[-1:, :2]]))


def _once_a_second(history: FloatArray) -> FloatArray:
    """Keep the states of 3, 2 and 1 s ago. The other rows, and the present speed, follow from those alone."""
    positions = [np.interp(PAST_TIMES, PAST_TIMES[::2], history[::2, axis]) for axis in (0, 1)]
    thinned = history_from_positions(np.column_stack(positions))
    thinned[:-1:2] = history[:-1:2]
    return thinned


def with_past_of(clip: Clip, seconds: float, step: float = STEP_S) -> Clip:
    """Return `clip` with nothing older than `seconds`, and with its past states `step` seconds apart."""
    if step not in (STEP_S, 1):
        raise InputError(f"history_step_seconds is {step!r}. Give 0.5 or 1.")
    if seconds != HORIZON_S:
        rows = steps_in(seconds, "history_seconds", HORIZON_S) + 1
        clip = replace(clip, history=whole_history(clip.history[-rows:]), frames=clip.frames[-rows:])
    return clip if step == STEP_S else replace(clip, history=_once_a_second(clip.history))


def mirrored(clip: Clip) -> Clip:
    """The same motion with left and right swapped. Frames are flipped when they are decoded."""
    signs = {"history": [1, -1, 1], "future": [1, -1, 1], "status": [1, 1, -1, -1], "waypoint": [1, -1]}
    swapped = {name: v * sign for name, sign in signs.items() if (v := getattr(clip, name)) is not None}
    return replace(clip, command=clip.command and COMMANDS[-1 - COMMANDS.index(clip.command)], **swapped)
