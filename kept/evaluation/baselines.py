"""Simple planners, to put the model's figures in proportion."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip, constant_velocity, future_from_positions
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction, wrap_angle
from data_builders.runtime.sharding import choose_device
from data_builders.sources import PathName
from kept.folders import locate_model
from kept.planning.plans import Plan, Planner, PlanOptions

BASELINES = ("constant-velocity", "constant-turn-rate", "ego-mlp", "motion-retrieval", "retrieval-only")
SEARCHING = ("motion-retrieval", "retrieval-only")
"""Those that plan from a knowledge base."""


class ConstantVelocity:
    """Repeats the last 0.5 s displacement."""

    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        return [Plan(constant_velocity(clip.history)) for clip in clips]

    def settings(self) -> dict[str, Any]:
        return {"planner": "constant-velocity", "inputs": ["history"]}


class ConstantTurnRate:
    """Keeps the last step's length, and the turn between the last two steps."""

    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        return [Plan(self._arc(clip.history)) for clip in clips]

    @staticmethod
    def _arc(history: FloatArray) -> FloatArray:
        steps = np.diff(history[-3:, :2], axis=0)
        lengths, courses = np.hypot(*steps.T), np.arctan2(steps[:, 1], steps[:, 0])
        turn = wrap_angle(courses[1] - courses[0]) if lengths.min() > 0.2 else 0.0  # shorter steps are noise
        return future_from_positions(np.cumsum(lengths[1] * direction(courses[1] + turn * np.arange(1, 7)), axis=0))

    def settings(self) -> dict[str, Any]:
        return {"planner": "constant-turn-rate", "inputs": ["history"]}


def require_unseen(fit: Sequence[Clip], scored: Sequence[Clip]) -> None:
    """A baseline that was fitted on the clips that it is scored on would look better than it is."""
    fitted = {(clip.id, clip.history.tobytes()) for clip in fit}
    if seen := [clip.id for clip in scored if (clip.id, clip.history.tobytes()) in fitted]:
        raise InputError(
            f"{seen[0]}: is among the clips to fit on and among those to score, as are {len(seen) - 1} more. "
            f"Give other drives with {setting('data')}, or another span with {setting('data_part')}."
        )


def load_baseline(
    name: str,
    options: PlanOptions,
    fit: Sequence[Clip] | None = None,
    model: Any = None,
    knowledge_base: PathName | None = None,
    encoder: PathName | None = None,
    device: str | None = None,
) -> Planner:
    """`ego-mlp` is fitted on the clips in `fit`. Those that search do so as `model` would."""
    if name not in BASELINES:
        raise InputError(f"{setting('baseline')} is {name!r}. Choose from {', '.join(BASELINES)}.")
    if name.startswith("constant"):
        return ConstantVelocity() if name == "constant-velocity" else ConstantTurnRate()
    if name == "ego-mlp":
        from kept.evaluation.ego_mlp import EgoMLP

        if not fit:
            raise InputError(f"ego-mlp needs training drives. Give them with {setting('data')}.")
        return EgoMLP(fit, options)
    from kept.evaluation.retrieval_rules import MotionRetrieval, RetrievalOnly
    from kept.retrieval.retriever import open_retriever

    retriever = open_retriever(locate_model(model), knowledge_base, encoder, choose_device(device))
    if retriever is None:
        raise InputError(f"{model}: has no knowledge base of its own. Give one with {setting('knowledge_base')}.")
    return (RetrievalOnly if name == "retrieval-only" else MotionRetrieval)(retriever, options)
