"""Simple planners, to put the model's figures in proportion."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip, constant_velocity, future_from_positions
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction, wrap_angle
from data_builders.models.sharding import choose_device
from data_builders.sources import PathName
from kept.folders import locate_model
from kept.plans import Evidence, Plan, Planner, PlanOptions

if TYPE_CHECKING:
    from kept.retrieval.exemplars import Exemplar
    from kept.retrieval.retriever import Retriever

BASELINES = ("constant-velocity", "constant-turn-rate", "ego-mlp", "retrieval-only")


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


class RetrievalOnly:
    """Constant velocity, plus how the exemplars departed from theirs on average."""

    def __init__(self, retriever: "Retriever", options: PlanOptions) -> None:
        self.retriever, self.top_k = retriever, 2 if options.top_k is None else options.top_k
        self.options = PlanOptions(frames=options.frames, random_exemplars=options.random_exemplars)

    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        targets = [self.options.shown(clip, self.retriever.by_position) for clip in clips]
        recalled = self.retriever.recall(targets, self.top_k, random=self.options.random_exemplars)
        return [self._follow(target, found) for target, found in zip(targets, recalled, strict=True)]

    @staticmethod
    def _follow(target: Clip, found: list["Exemplar"]) -> Plan:
        coasting = constant_velocity(target.history)
        if not found:
            return Plan(coasting, fallback="constant-velocity: no exemplar was found")
        past, future = np.split(np.mean([exemplar.path() for exemplar in found], axis=0), [len(target.history)])
        positions = coasting[:, :2] + future - constant_velocity(past)[:, :2]
        evidence = tuple(Evidence(exemplar.clip.id, exemplar.similarity, 1 / len(found)) for exemplar in found)
        return Plan(future_from_positions(positions), evidence, memory_weight=1.0)

    def settings(self) -> dict[str, Any]:
        return {
            "planner": "retrieval-only",
            "knowledge_base": str(self.retriever.base.folder),
            "inputs": self.options.inputs(self.retriever.by_position),
            "top_k": self.top_k,
            "random_exemplars": self.options.random_exemplars,
        }


def load_baseline(
    name: str,
    options: PlanOptions,
    fit: Sequence[Clip] | None = None,
    model: Any = None,
    knowledge_base: PathName | None = None,
    encoder: PathName | None = None,
    device: str | None = None,
) -> Planner:
    """`ego-mlp` is fitted on the clips in `fit`. `retrieval-only` searches as `model` would."""
    if name not in BASELINES:
        raise InputError(f"{setting('baseline')} is {name!r}. Choose from {', '.join(BASELINES)}.")
    if name.startswith("constant"):
        return ConstantVelocity() if name == "constant-velocity" else ConstantTurnRate()
    if name == "ego-mlp":
        from kept.evaluation.ego_mlp import EgoMLP

        if not fit:
            raise InputError(f"ego-mlp needs training drives. Give them with {setting('data')}.")
        return EgoMLP(fit, options)
    from kept.retrieval.retriever import open_retriever

    retriever = open_retriever(locate_model(model), knowledge_base, encoder, choose_device(device))
    if retriever is None:
        raise InputError(f"{model}: has no knowledge base of its own. Give one with {setting('knowledge_base')}.")
    return RetrievalOnly(retriever, options)
