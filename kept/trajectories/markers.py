"""The numbers that enter the model at the prompt's marker tokens: a row for each exemplar, obstacle and target.

Trained weights depend on this layout, so changing it needs a new model format version. Every path is given with a
signed speed and a heading at each step. An object in a picture has a marker of its own, from `box_vector`.
"""

from typing import Any

import numpy as np

from data_builders.drives.boxes import CATEGORIES
from data_builders.drives.clip import FUTURE_TIMES, STEP_S, Clip
from data_builders.drives.manoeuvres import COMMANDS
from data_builders.drives.obstacles import Obstacle
from data_builders.geometry import FloatArray
from kept.trajectories.braking import held_back
from kept.trajectories.kinematics import SCENE_SIZE, scene_vector
from kept.trajectories.paths import distances_along

_STEPS = len(FUTURE_TIMES)
EVIDENCE_SIZE = 13
"""How many numbers say how an exemplar was found."""
_PATH = slice(SCENE_SIZE, SCENE_SIZE + 6 * _STEPS)
_COMPARISON = slice(_PATH.stop, _PATH.stop + 4 * _STEPS + EVIDENCE_SIZE)
_GUIDANCE = slice(_COMPARISON.stop, _COMPARISON.stop + len(COMMANDS) + 2)
MARKER_SIZE = _GUIDANCE.stop


def pace_of(last_step: Any) -> Any:
    """Return the unit of a change to a plan, in m/s^2, for last steps of that length. It is 1 at 6 m/s.

    It grows with the vehicle's speed, and is above zero at rest, so that a standing vehicle can set off. It takes
    arrays or tensors.
    """
    return (last_step + 1.0) / 4


def _path_numbers(history: FloatArray, futures: FloatArray) -> FloatArray:
    """Describe `futures` (n, 6, 2): their accelerations, offsets from constant velocity, speeds and headings."""
    last = history[-1, :2] - history[-2, :2]
    pace, steps = pace_of(np.hypot(*last)), np.diff(futures, axis=1, prepend=0.0)
    accelerations = np.diff(steps - last, axis=1, prepend=0.0) / STEP_S**2 / pace
    offsets = (steps - last).cumsum(axis=1) / (FUTURE_TIMES[:, None] ** 2 / 2) / pace
    lengths, signs = np.linalg.norm(steps, axis=2), np.where(steps[:, :1, 0] < 0, -1.0, 1.0)
    # The direction of a very short step is noise, so its heading fades.
    headings = np.arctan2(signs * steps[..., 1], signs * steps[..., 0]) * lengths / (lengths + 0.05)
    parts = accelerations, offsets, signs * lengths / STEP_S / 4, 4 * headings
    return np.arcsinh(np.hstack([part.reshape(len(futures), -1) for part in parts]))


def target_numbers(target: Clip, draft: FloatArray, certainty: float, memory_share: float) -> FloatArray:
    """Return (`MARKER_SIZE`,) for the target: its past, status, waypoint and command, and the `draft` (6, 3)."""
    numbers = np.zeros(MARKER_SIZE, np.float32)
    numbers[:SCENE_SIZE] = scene_vector(target)
    if memory_share:
        numbers[_PATH] = _path_numbers(target.history, draft[None, :, :2])[0]
    numbers[_GUIDANCE] = [*(2.0 * (target.command == command) for command in COMMANDS), 2 * certainty, memory_share]
    return numbers


def obstacle_numbers(history: FloatArray, draft: FloatArray, obstacle: Obstacle) -> FloatArray:
    """Return (`MARKER_SIZE`,) for an obstacle: the `draft` (6, 3) as it would brake, the room left, and its kind."""
    numbers, braking = np.zeros(MARKER_SIZE, np.float32), held_back(draft[:, :2], obstacle)
    pace = pace_of(np.hypot(*(history[-1, :2] - history[-2, :2])))
    drafted = distances_along(draft[:, :2])
    spare, lost = obstacle.room + obstacle.speed * FUTURE_TIMES - drafted, drafted - distances_along(braking)
    measures = np.hstack([spare / FUTURE_TIMES / 2, lost / FUTURE_TIMES, obstacle.room / 4, obstacle.speed / 2]) / pace
    described = np.append(np.arcsinh(measures), 2.0 * (np.array(CATEGORIES) == obstacle.name))
    numbers[_PATH] = _path_numbers(history, braking[None])[0]
    numbers[_COMPARISON][: len(described)] = described
    numbers[_GUIDANCE] = -2.0
    return numbers


def exemplar_numbers(
    history: FloatArray, draft: FloatArray, past_steps: FloatArray, futures: FloatArray, evidence: FloatArray
) -> FloatArray:
    """Return (n, `MARKER_SIZE`) for aligned exemplars: each one's future, and how it differs from the target's."""
    numbers = np.zeros((len(futures), MARKER_SIZE), np.float32)
    if len(futures):
        own_steps = np.diff(history[:, :2], axis=0)
        pace = pace_of(np.hypot(*own_steps[-1]))
        from_draft = (futures - draft[:, :2]) / FUTURE_TIMES[:, None] / pace
        from_past = (past_steps - own_steps) / STEP_S / pace
        differences = np.arcsinh(np.concatenate([from_draft, from_past], axis=1)).reshape(len(futures), -1)
        numbers[:, _PATH] = _path_numbers(history, futures)
        numbers[:, _COMPARISON] = np.hstack([differences, evidence])
    return numbers
