"""The check step: a plan that the vehicle cannot drive gives way to the draft, and that to constant velocity.

No plan goes through an obstacle.
"""

from collections.abc import Sequence

import numpy as np

from data_builders.drives.clip import STEP_S, Clip, constant_velocity, future_from_positions
from data_builders.drives.obstacles import Obstacle
from data_builders.geometry import FloatArray
from kept.configuration import KeptConfig
from kept.retrieval.draft import Draft
from kept.trajectories.braking import brought_to_a_stop, held_back, runs_into
from kept.trajectories.feasibility import Limits, violation

_TELLING_WEIGHT = 0.02  # an exemplar with this share in the draft shows what the vehicle can do
_ROUNDING_M = 0.051  # of a coordinate that is written to one decimal


def widened_limits(config: KeptConfig, driven: list[FloatArray]) -> Limits:
    """Return the model's limits, for a vehicle that has been seen to drive those paths."""
    limits = Limits(config.max_acceleration, config.max_curvature)
    return limits.widened(driven) if config.adaptive_limits else limits


def limits_of(config: KeptConfig, history: FloatArray, draft: Draft) -> Limits:
    """Return the limits for a vehicle with that past, and with the exemplars that have a say in its plan."""
    exemplars = zip(draft.aligned.exemplars, draft.weights, strict=True)
    is_known = draft.certainty == 1
    telling = [each for each, weight in exemplars if weight >= _TELLING_WEIGHT or (is_known and each.is_by_place)]
    return widened_limits(config, [history[:, :2], *(exemplar.recorded() for exemplar in telling)])


def fault_of(trajectory: FloatArray | None, config: KeptConfig, history: FloatArray, draft: Draft) -> str | None:
    """Return why `trajectory` cannot be driven, or None if it can."""
    if trajectory is None:
        return "the answer is unreadable"
    if not violation(trajectory, history, widened_limits(config, [])):  # the usual case needs no exemplar's path
        return None
    return violation(trajectory, history, limits_of(config, history, draft))


def copies(written: FloatArray, draft: Draft) -> bool:
    """Return whether a written answer is the draft, but for its rounding."""
    return bool(draft.weights.any() and (abs(written - draft.trajectory)[:, :2] <= _ROUNDING_M).all())


def _continues(written: FloatArray, history: FloatArray) -> bool:
    """Return whether a written answer is constant velocity, from the last step as it was or as it was rounded."""
    steps = np.arange(1, len(written) + 1)[:, None]
    return bool((abs(written - constant_velocity(history))[:, :2] <= (steps + 1) * _ROUNDING_M).all())


def _is_among_the_examples(written: FloatArray, draft: Draft, worked: int) -> bool:
    paths = np.concatenate([written[None, :, :2], draft.aligned.futures[:worked]])
    own, *examples = np.linalg.norm(paths - draft.trajectory[:, :2], axis=2).mean(axis=1)
    return bool(own <= max(examples) + _ROUNDING_M)


def emptiness_of(written: FloatArray, clip: Clip, draft: Draft, worked: int, is_trained: bool) -> str | None:
    """Return why a written answer says less than the draft, or None if it may say more.

    An untrained model tends to echo one of its `worked` examples, which is worse than their mean.
    """
    if not draft.weights.any() or copies(written, draft):
        return None
    if draft.certainty == 1 and _continues(written, clip.history):
        return "the answer only repeats constant velocity, at a place that the memory knows"
    if not (is_trained or clip.instruction) and _is_among_the_examples(written, draft, worked):
        return "the answer only echoes its examples, and lies no further from the draft than they do"
    return None


def stopping(trajectory: FloatArray, history: FloatArray) -> FloatArray:
    """Return `trajectory` (6, 3) with braking from its start."""
    speed = float(np.linalg.norm(history[-1, :2] - history[-2, :2])) / STEP_S
    return future_from_positions(brought_to_a_stop(trajectory[:, :2], speed))


def behind(trajectory: FloatArray, obstacles: Sequence[Obstacle]) -> FloatArray:
    """Return `trajectory` (6, 3), or where it would run into one of `obstacles`, the same path with braking."""
    for obstacle in obstacles:
        if obstacle.in_path and runs_into(trajectory[:, :2], obstacle):
            trajectory = future_from_positions(held_back(trajectory[:, :2], obstacle))
    return trajectory


def fallback_for(
    fault: str, config: KeptConfig, history: FloatArray, draft: Draft
) -> tuple[FloatArray, FloatArray, str]:
    """Return the trajectory that replaces a faulty one, the exemplars' weights in it, and the words for the result."""
    if draft.weights.any() and not fault_of(draft.trajectory, config, history, draft):
        return draft.trajectory, draft.weights, f"draft: {fault}"
    return constant_velocity(history), np.zeros_like(draft.weights), f"constant-velocity: {fault}"
