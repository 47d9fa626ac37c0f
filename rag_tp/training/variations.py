"""Made-up domains: the training data as it would be where traffic is faster, straighter, mirrored or noisier.

A decoder learns to ignore a knowledge base that only repeats its training set. Each of these domains has its own,
and differs from the others in ways that a history does not show.
"""

from collections.abc import Sequence

import numpy as np
import torch

from data_builders.geometry import FloatArray, IntArray
from data_builders.scenarios.centring import courses_of
from data_builders.scenarios.record import TRACK_STEP_S
from data_builders.scenarios.samples import AgentSamples
from rag_tp.encoders import coasting

_RANGES = {
    "pace": (0.9, 1.6),  # scales all distances
    "boost": (0.0, 28.0),  # the most forward speed, in m/s, that is added to a sample
    "sideways": (0.2, 1.1),  # scales all turning, and is negated half the time
    "forward_temper": (0.7, 1.3),  # these two scale the future's departure from coasting
    "sideways_temper": (0.2, 1.1),
    "noise": (0.0, 0.03),  # the most that a sample's past positions jitter, in metres
}


def draw_variation(rng: np.random.Generator) -> FloatArray:
    """A value for each of `_RANGES`."""
    return rng.uniform(*np.transpose(list(_RANGES.values()))) * [1, 1, rng.choice([-1, 1]), 1, 1, 1]


def varied(samples: AgentSamples, variations: FloatArray, rngs: Sequence[np.random.Generator]) -> AgentSamples:
    """Each sample in its own of the `variations`. The result has no lanes, since its paths have left them."""
    steps = samples.shape.history
    pace, boost, sideways, *temper, noise = variations.T[..., None]
    speeding, is_boosted, shakiness = np.array([rng.random(3) for rng in rngs]).T[..., None]
    jitter = np.array([rng.normal(0, [1.0, 0.6], (steps, 2)) for rng in rngs])
    path = np.concatenate([samples["history"], samples["future"]], axis=1) * pace[..., None]
    boost = boost * speeding**2 * (is_boosted > 0.3)  # many samples stay slow
    path[..., 1] *= sideways / (1 + boost / 5)  # fast traffic turns less
    path[..., 0] += boost * TRACK_STEP_S * np.arange(1 - steps, path.shape[1] + 1 - steps)
    straight = coasting(torch.from_numpy(path[:, :steps]), samples.shape.future).numpy()
    path[:, steps:] = straight + (path[:, steps:] - straight) * np.stack(temper, axis=2)
    path[:, :steps] += (noise * shakiness)[..., None] * jitter
    path -= path[:, steps - 1 : steps].copy()
    cos, sin = courses_of(path[:, :steps]).T[..., None]
    path = np.stack([cos * path[..., 0] + sin * path[..., 1], cos * path[..., 1] - sin * path[..., 0]], axis=2)
    result = samples.take(np.arange(len(samples)))
    result["history"][:], result["future"][:], result["lane_count"][:] = path[:, :steps], path[:, steps:], 0
    return result


def vary_rows(batch: AgentSamples, rows: IntArray, variations: FloatArray, rngs: Sequence[np.random.Generator]) -> None:
    """Put `rows` of `batch` in those `variations`, in place. `rngs` has a generator for every row of `batch`."""
    if len(rows):
        batch.numbers[rows] = varied(batch.take(rows), variations, [rngs[row] for row in rows]).numbers
