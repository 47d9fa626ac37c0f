"""Baselines that plan from a memory with no training: a weighted mean of what was driven before."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from data_builders.drives.clip import Clip
from kept.planning.plans import Plan, PlanOptions, evidence_of
from kept.retrieval.draft import CANDIDATES, draft_of
from kept.retrieval.exemplars import Retrieved
from kept.retrieval.retriever import Retriever


def _as_plan(clip: Clip, retrieved: Retrieved) -> Plan:
    draft = draft_of(clip.history, retrieved)
    evidence = evidence_of(draft.aligned.exemplars, draft.weights)
    fallback = None if retrieved else "constant-velocity: no exemplar was found"
    plan = Plan(draft.trajectory, evidence, fallback, memory_weight=float(draft.weights.sum()), place=retrieved.place)
    return replace(plan, headings=draft.manoeuvre_headings())


class RetrievalOnly:
    """KEPT's draft, with no model: the mean of the clips of the place, or where that is unsure, of like motion."""

    name = "retrieval-only"

    def __init__(self, retriever: Retriever, options: PlanOptions) -> None:
        self.retriever, self.top_k = retriever, CANDIDATES if options.top_k is None else options.top_k
        self.options = PlanOptions(frames=options.frames, random_exemplars=options.random_exemplars)

    def _retrieve(self, clips: Sequence[Clip]) -> list[Retrieved]:
        targets = [self.options.shown(clip, self.retriever.rows.by_position) for clip in clips]
        return self.retriever.retrieve(targets, self.top_k, random=self.options.random_exemplars)

    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        return [_as_plan(clip, found) for clip, found in zip(clips, self._retrieve(clips), strict=True)]

    def settings(self) -> dict[str, Any]:
        return {
            "planner": self.name,
            "knowledge_base": str(self.retriever.base.folder),
            "inputs": self.options.inputs(self.retriever.rows.by_position),
            "top_k": self.top_k,
            "random_exemplars": self.options.random_exemplars,
        }


class MotionRetrieval(RetrievalOnly):
    """The same rule on the clips of most like motion. The gap to `RetrievalOnly` is what the place is worth."""

    name = "motion-retrieval"

    def _retrieve(self, clips: Sequence[Clip]) -> list[Retrieved]:
        return self.retriever.retrieve_by_motion(clips, self.top_k)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"inputs": ["history"], "random_exemplars": False}
