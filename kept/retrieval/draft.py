"""How far to go by each exemplar, by a rule that needs no training."""

import numpy as np
from scipy.special import softmax

from data_builders.drives.clip import constant_velocity, future_from_positions
from data_builders.geometry import FloatArray
from kept.planning.plans import Evidence, Plan
from kept.retrieval.exemplars import SMALLEST_SHARE, Exemplar, Recalled

# A weight's logarithm gains this much for appearance, for the localizer's log probability, and for the last step.
_RECOGNITION, _PROBABILITY, _MISMATCH = 6.0, 0.125, -3.0
_SURE = 0.3  # the probability from which the place alone counts


def _driven_again(history: FloatArray, exemplar: Exemplar) -> tuple[FloatArray, float]:
    """The exemplar's future (6, 2) from this vehicle's speed on, and the logarithm of its weight."""
    hint = exemplar.hint(history)
    score = _MISMATCH * hint.mismatch
    if exemplar.probability is not None:
        score += _RECOGNITION * (exemplar.recognition or 0.0) + _PROBABILITY * np.log(exemplar.probability + 1e-9)
    return hint.carried[:, :2], float(score)


def weighed_futures(history: FloatArray, found: Recalled) -> tuple[FloatArray, FloatArray]:
    """The futures (exemplars, 6, 2) as a vehicle with that `history` would drive them, and weights that sum to 1."""
    futures, scores = map(np.array, zip(*(_driven_again(history, exemplar) for exemplar in found), strict=True))
    by_place, weights = np.array([exemplar.probability is not None for exemplar in found]), np.zeros(len(found))
    trust = float(np.clip(found.probability / _SURE, 1e-6, 1 - 1e-6))
    for kind, share in ((by_place, trust), (~by_place, 1 - trust)):
        if kind.any():
            weights[kind] = share * softmax(scores[kind])
    return futures, weights / weights.sum()


def weighted_mean(history: FloatArray, found: Recalled) -> Plan:
    if not found:
        return Plan(constant_velocity(history), fallback="constant-velocity: no exemplar was found")
    futures, weights = weighed_futures(history, found)
    evidence = tuple(
        Evidence(exemplar.clip.id, exemplar.similarity, weight)
        for exemplar, weight in zip(found, weights.tolist(), strict=True)
        if weight >= SMALLEST_SHARE
    )
    trajectory = future_from_positions(np.tensordot(weights, futures, 1))
    return Plan(trajectory, evidence, memory_weight=1.0, place=found.place)
