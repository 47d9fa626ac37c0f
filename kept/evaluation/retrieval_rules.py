"""Baselines that plan from a memory with no training: a weighted mean of what was driven before."""

from collections.abc import Sequence
from typing import Any

from data_builders.drives.clip import Clip
from kept.planning.plans import Plan, PlanOptions
from kept.retrieval.draft import weighted_mean
from kept.retrieval.exemplars import Recalled
from kept.retrieval.retriever import Retriever

_EXEMPLARS = 24


class RetrievalOnly:
    """The clips that KEPT's gate would weigh: those of the place, or where that is unsure, those of like motion."""

    name = "retrieval-only"

    def __init__(self, retriever: Retriever, options: PlanOptions) -> None:
        self.retriever, self.top_k = retriever, _EXEMPLARS if options.top_k is None else options.top_k
        self.options = PlanOptions(frames=options.frames, random_exemplars=options.random_exemplars)

    def _recall(self, clips: Sequence[Clip]) -> list[Recalled]:
        targets = [self.options.shown(clip, self.retriever.by_position) for clip in clips]
        return self.retriever.recall(targets, self.top_k, random=self.options.random_exemplars)

    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        return [weighted_mean(clip.history, found) for clip, found in zip(clips, self._recall(clips), strict=True)]

    def settings(self) -> dict[str, Any]:
        return {
            "planner": self.name,
            "knowledge_base": str(self.retriever.base.folder),
            "inputs": self.options.inputs(self.retriever.by_position),
            "top_k": self.top_k,
            "random_exemplars": self.options.random_exemplars,
        }


class MotionRetrieval(RetrievalOnly):
    """The same rule on the clips of most like motion. The gap to `RetrievalOnly` is what the place is worth."""

    name = "motion-retrieval"

    def _recall(self, clips: Sequence[Clip]) -> list[Recalled]:
        return self.retriever.recall_by_motion(clips, self.top_k)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"inputs": ["history"], "random_exemplars": False}
