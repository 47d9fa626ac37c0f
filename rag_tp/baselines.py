"""Simple forecasters, to put the model's figures in proportion."""

from typing import Any

import numpy as np

from data_builders.scenarios.samples import AgentSamples
from rag_tp.forecasts import Forecast

BASELINES = ("constant-velocity", "nearest-neighbours")
_MODES = 6


class ConstantVelocity:
    """Repeats the last 0.1 s displacement."""

    def forecast(self, samples: AgentSamples) -> list[Forecast]:
        steps = np.diff(samples["history"][:, -2:], axis=1) * np.arange(1, samples.shape.future + 1)[:, None]
        return [Forecast(samples.in_world(row, path[None]), np.ones(1)) for row, path in enumerate(steps)]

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

    def forecast(self, samples: AgentSamples) -> list[Forecast]:
        forecasts = ConstantVelocity().forecast(samples)  # for a sample that finds no other track
        for row, found in enumerate(self._retriever.search(self._keys(samples), samples, _MODES, 1)):
            if len(rows := found[found >= 0]):
                exemplars = tuple({"id": name, "weight": 1 / len(rows)} for name in self.known["id"][rows])
                forecasts[row] = Forecast(
                    samples.in_world(row, self.known["future"][rows]), np.full(len(rows), 1 / len(rows)), exemplars
                )
        return forecasts

    def experiences(self, ids: list[str]) -> AgentSamples:
        return self.known.take([int((self.known["id"] == name).argmax()) for name in ids])

    def settings(self) -> dict[str, Any]:
        return {"forecaster": "nearest-neighbours", "inputs": ["history"], "neighbours_from": len(self.known)}
