"""Simple forecasters, to put the model's figures in proportion."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from data_builders.geometry import FloatArray
from data_builders.scenarios.samples import AgentSamples
from rag_tp.forecasts import AgentForecast

BASELINES = ("constant-velocity", "nearest-neighbours", "remembered-ends")
_MODES = 6
_TRACKS, _ROUNDS = 32, 12
_HALF_WEIGHT_M = 3.0


class ConstantVelocityForecaster:
    """Repeats the last 0.1 s displacement."""

    def forecast(self, samples: AgentSamples) -> list[AgentForecast]:
        steps = np.diff(samples["history"][:, -2:], axis=1) * np.arange(1, samples.shape.future + 1)[:, None]
        return [AgentForecast(samples.in_world(row, path[None]), np.ones(1)) for row, path in enumerate(steps)]

    def settings(self) -> dict[str, Any]:
        return {"forecaster": "constant-velocity", "inputs": ["history"]}


class NearestNeighbours:
    """The futures of the six `known` samples of other tracks whose past positions are nearest."""

    def __init__(self, known: AgentSamples) -> None:
        import faiss

        from rag_tp.retrieval import TrackRetriever

        self.known, keys = known, self._keys(known)
        index = faiss.IndexFlatL2(keys.shape[1])
        index.add(keys)
        self._retriever = TrackRetriever(index, keys, known["future"], known)

    @staticmethod
    def _keys(samples: AgentSamples) -> np.ndarray:
        return np.ascontiguousarray(samples["history"].reshape(len(samples), -1))

    def forecast(self, samples: AgentSamples) -> list[AgentForecast]:
        forecasts = ConstantVelocityForecaster().forecast(samples)  # for a sample that finds no other track
        for row, found in enumerate(self._retriever.search(self._keys(samples), samples, _MODES, 1)):
            if len(rows := found[found >= 0]):
                exemplars = tuple({"id": name, "weight": 1 / len(rows)} for name in self.known["id"][rows])
                forecasts[row] = AgentForecast(
                    samples.in_world(row, self.known["future"][rows]), np.full(len(rows), 1 / len(rows)), exemplars
                )
        return forecasts

    def experiences(self, ids: list[str]) -> AgentSamples:
        return self.known.take([int((self.known["id"] == name).argmax()) for name in ids])

    def settings(self) -> dict[str, Any]:
        return {"forecaster": "nearest-neighbours", "inputs": ["history"], "neighbours_from": len(self.known)}


def _clustered(futures: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Weighted k-means on where `futures` (tracks, steps, 2) end: each cluster's mean future, and its share."""
    ends, centres = futures[:, -1], futures[:1]
    while len(centres) < min(_MODES, len(futures)):  # the next one starts where most is left unexplained
        gaps = cdist(ends, centres[:, -1]).min(axis=1)
        gains = weights @ (gaps[:, None] - cdist(ends, ends)).clip(0)
        centres = np.concatenate([centres, futures[[gains.argmax()]]])
    for _ in range(_ROUNDS):
        members = (cdist(ends, centres[:, -1]).argmin(axis=1) == np.arange(len(centres))[:, None]) * weights
        members = members[members.any(axis=1)]
        centres = np.tensordot(members / members.sum(axis=1, keepdims=True), futures, 1)
    shares = members.sum(axis=1) / members.sum()
    return centres[np.argsort(-shares)], np.sort(shares)[::-1]


class RememberedEnds(NearestNeighbours):
    """The tracks that passed where the agent is, clustered by where they ended. Elsewhere, the nearest neighbours."""

    def __init__(self, known: AgentSamples) -> None:
        from rag_tp.traffic_search import TrafficMemory

        super().__init__(known)
        self._traffic = TrafficMemory(known)

    def forecast(self, samples: AgentSamples) -> list[AgentForecast]:
        forecasts, steps = super().forecast(samples), samples.shape.history
        rows, distances = self._traffic.search(samples, _TRACKS)
        fading = np.linspace(1, 0, samples.shape.future)[:, None]
        for row, tracks in enumerate(self._traffic.tracks(samples, rows)):
            if (is_found := rows[row] >= 0).any():
                # Each starts where the agent is, and ends where it did itself.
                futures = tracks[is_found, steps:] - fading * tracks[is_found, steps - 1 : steps]
                weights = 0.5 ** ((distances[row, is_found] - distances[row, is_found].min()) / _HALF_WEIGHT_M)
                modes, shares = _clustered(futures, weights.astype(float) / weights.sum())
                named = zip(self.known["id"][rows[row, is_found]], (weights / weights.sum()).tolist(), strict=True)
                exemplars = tuple({"id": name, "weight": round(weight, 4)} for name, weight in named)
                forecasts[row] = AgentForecast(samples.in_world(row, modes), shares, exemplars)
        return forecasts

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"forecaster": "remembered-ends", "inputs": ["history", "place", "position"]}
