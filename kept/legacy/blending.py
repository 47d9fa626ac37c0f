"""What becomes of the memory gate's plan in format versions 1 to 4, before it is checked like any other."""

from collections.abc import Sequence

import numpy as np

from data_builders.geometry import FloatArray
from kept.configuration import KeptConfig
from kept.retrieval.alignment import align
from kept.retrieval.draft import Draft, draft_of, without_draft
from kept.retrieval.exemplars import Exemplar, Retrieved

_LOST_TO_SURE = (0.1, 0.6)
_LEAST_WEIGHT = 0.002


def gate_share(config: KeptConfig, probability: float) -> float:
    """Return how much of the gate's change to the model's own plan stands, by the localizer's probability."""
    return float(np.interp(probability, _LOST_TO_SURE, [config.unrecognised_share, 1.0]))


def as_draft(
    history: FloatArray, retrieved: Retrieved, top_k: int, weighed: Sequence[Exemplar] | None, weights: FloatArray
) -> Draft:
    """Return the best `top_k` exemplars and every other with a real share, under the `weights` that the gate gave."""
    shares = dict(zip(weighed or (), weights.tolist(), strict=False))
    named = [each for rank, each in enumerate(retrieved) if rank < top_k or shares.get(each, 0.0) >= _LEAST_WEIGHT]
    aligned = align(history, named)
    if weighed is None:
        return without_draft(history, aligned, retrieved.certainty)
    mean = draft_of(history, retrieved).trajectory
    return Draft(aligned, np.array([shares.get(each, 0.0) for each in named]), mean, retrieved.certainty)
