"""Baselines that plan from a memory with no training: a weighted mean of what was driven before."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from data_builders.drives.clip import FUTURE_TIMES, PAST_TIMES, Clip, constant_velocity, future_from_positions
from data_builders.geometry import FloatArray, rotation
from data_builders.places.descriptors import unit_rows
from kept.plans import Evidence, Plan, PlanOptions
from kept.retrieval.exemplars import Exemplar, Recalled
from kept.retrieval.retriever import Retriever

_EXEMPLARS = 24
# A weight's logarithm gains this much for appearance, for the localizer's log probability, and for the last step.
_RECOGNITION, _PROBABILITY, _MISMATCH = 6.0, 0.125, -3.0
_SHIFT_GAIN = 0.6
_SPEED_KEPT = 0.5  # of the difference from an exemplar's speed, after each step
_SURE = 0.3  # the probability from which the place alone counts
_SMALLEST_SHARE = 0.002


def _driven_again(history: FloatArray, exemplar: Exemplar) -> tuple[FloatArray, float]:
    """The exemplar's future (6, 2) from this vehicle's speed on, and the logarithm of its weight."""
    path = exemplar.path() @ rotation((_SHIFT_GAIN - 1) * exemplar.misalignment())
    past, future = np.split(np.diff(path, axis=0), [len(PAST_TIMES) - 1])
    own = np.diff(history[:, :2], axis=0)
    faster = np.linalg.norm(own[-1]) - np.linalg.norm(past[-1])
    lengths = np.linalg.norm(future, axis=1) + faster * _SPEED_KEPT ** np.arange(1, len(FUTURE_TIMES) + 1)
    pace = np.linalg.norm(np.vstack([own, past]), axis=1).mean() + 0.01
    score = _MISMATCH * np.linalg.norm(own[-1] - past[-1]) / pace
    if exemplar.probability is not None:
        score += _RECOGNITION * (exemplar.recognition or 0.0) + _PROBABILITY * np.log(exemplar.probability + 1e-9)
    return (unit_rows(future + np.array([1e-6, 0])) * lengths.clip(0)[:, None]).cumsum(axis=0), float(score)


def _weighted_mean(history: FloatArray, found: Recalled) -> Plan:
    if not found:
        return Plan(constant_velocity(history), fallback="constant-velocity: no exemplar was found")
    futures, scores = map(np.array, zip(*(_driven_again(history, exemplar) for exemplar in found), strict=True))
    by_place, weights = np.array([exemplar.probability is not None for exemplar in found]), np.zeros(len(found))
    trust = float(np.clip(found.probability / _SURE, 1e-6, 1 - 1e-6))
    for kind, share in ((by_place, trust), (~by_place, 1 - trust)):
        if kind.any():
            weights[kind] = share * softmax(scores[kind])
    weights /= weights.sum()
    evidence = tuple(
        Evidence(exemplar.clip.id, exemplar.similarity, weight)
        for exemplar, weight in zip(found, weights.tolist(), strict=True)
        if weight >= _SMALLEST_SHARE
    )
    trajectory = future_from_positions(np.tensordot(weights, futures, 1))
    return Plan(trajectory, evidence, memory_weight=1.0, place=found.place)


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
        return [_weighted_mean(clip.history, found) for clip, found in zip(clips, self._recall(clips), strict=True)]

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
