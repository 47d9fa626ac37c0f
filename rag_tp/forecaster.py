"""The model with its knowledge base: one search and one forward pass for a whole batch of agents."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.scenarios.samples import AgentSamples
from rag_tp.batching import tensors_of
from rag_tp.forecasts import AgentForecast
from rag_tp.modeling import RagTpModel, RagTpOutput
from rag_tp.retrieval import StoredRetriever

_HALF_SIMILAR_AT_M = 5.0


class RetrievedRows(NamedTuple):
    """Rows of the knowledge base for each sample, with `NO_ROW` where there are too few."""

    candidates: IntArray
    tracks: IntArray


def _similarities(inputs: dict[str, Tensor]) -> FloatArray:
    """(samples, candidates): of each query and the keys that it recalled."""
    if "query" not in inputs:
        return np.empty((len(inputs["history"]), 0))
    return (inputs["keys"] @ inputs["query"][..., None])[..., 0].cpu().numpy()


class RagTpForecaster:
    """With `training`, no remembered track comes from a sample's own recording."""

    def __init__(
        self, model: RagTpModel, retriever: StoredRetriever | None, same_place: bool = False, training: bool = False
    ) -> None:
        self.model, self.retriever, self.same_place, self._training = model, retriever, same_place, training
        self.traffic = None if retriever is None else retriever.traffic

    def without_traffic(self) -> "RagTpForecaster | None":
        """The same forecaster, searching by keys alone. None if this one does that."""
        if self.traffic is None:
            return None
        plain = RagTpForecaster(self.model, self.retriever, self.same_place)
        plain.traffic = None
        return plain

    def inputs_of(self, samples: AgentSamples) -> tuple[dict[str, Tensor], RetrievedRows]:
        """What the model takes, and the rows that were recalled for it."""
        model, config = self.model, self.model.config
        inputs, rows = tensors_of(samples, model.device), np.empty((len(samples), 0), int)
        tracks = rows
        if self.retriever is not None:
            query = model.embed_history(inputs["history"])
            rows = self.retriever.search(
                query.cpu().numpy(), samples, config.num_candidates, config.probes, self.same_place
            )
            inputs |= {"query": query} | self.retriever.candidates(rows, model.device)
        if self.traffic is not None:
            tracks, distances = self.traffic.search(samples, config.num_tracks, self._training)
            inputs |= {name: v.to(model.device) for name, v in self.traffic.inputs(samples, tracks, distances).items()}
        return inputs, RetrievedRows(rows, tracks)

    @torch.no_grad()
    def run(self, samples: AgentSamples) -> tuple[RagTpOutput, IntArray, np.ndarray]:
        """The model's output, the rows that were recalled by their keys, and their similarity."""
        inputs, recalled = self.inputs_of(samples)
        return self.model(**inputs), recalled.candidates, _similarities(inputs)

    def _exemplars(self, rows: IntArray, similarities: FloatArray, weights: FloatArray) -> tuple[dict[str, Any], ...]:
        ids = [] if self.retriever is None else self.retriever.base.ids
        return tuple(
            {"id": ids[rows[n]], "similarity": round(float(similarities[n]), 4), "weight": round(float(weights[n]), 4)}
            for n in np.argsort(-weights, kind="stable")
            if rows[n] != NO_ROW
        )

    def _why_unknown(self, place: str) -> str | None:
        if self.traffic is None:
            return None
        if place in self.traffic.places:
            return "no remembered track passed here in this direction"
        return "the knowledge base lacks this place" if place else "the input names no place"

    @torch.no_grad()
    def forecast(self, samples: AgentSamples) -> list[AgentForecast]:
        inputs, recalled = self.inputs_of(samples)
        output, similarity = self.model(**inputs), _similarities(inputs)
        arrays = {name: values.cpu().numpy() for name, values in output.items()}
        if not np.isfinite(arrays["trajectories"]).all():
            raise InputError(f"{self.model.name_or_path}: forecasts numbers that are not finite. Try float32.")
        if self.traffic is not None:
            nearness = 1 / (1 + inputs["track_distances"].cpu().numpy() / _HALF_SIMILAR_AT_M)
        forecasts = []
        for row, probabilities in enumerate(output["logits"].cpu().double().softmax(dim=1).numpy()):
            exemplars: tuple[dict[str, Any], ...] = ()
            fallback = None
            if (recalled.tracks[row] != NO_ROW).any():
                exemplars = self._exemplars(recalled.tracks[row], nearness[row], arrays["track_weights"][row])
            elif self.retriever is not None:
                kept, fallback = arrays["experts"][row], self._why_unknown(samples["place"][row])
                exemplars = self._exemplars(
                    recalled.candidates[row, kept], similarity[row, kept], arrays["weights"][row]
                )
            order = np.argsort(-probabilities, kind="stable")
            paths = samples.in_world(row, arrays["trajectories"][row, order])
            forecasts.append(AgentForecast(paths, probabilities[order], exemplars, self.traffic is not None, fallback))
        return forecasts

    def experiences(self, ids: list[str]) -> AgentSamples:
        assert self.retriever is not None
        return self.retriever.entries([self.retriever.base.rows[name] for name in ids])

    def settings(self) -> dict[str, Any]:
        by_position = self.traffic is not None
        inputs = {"history": True, "lanes": self.model.config.uses_lanes}
        inputs |= {"place": self.same_place or by_position, "position": by_position}
        return {
            "forecaster": "rag-tp",
            "model": self.model.name_or_path,
            "knowledge_base": self.retriever and str(self.retriever.base.folder),
            "inputs": [name for name, is_used in inputs.items() if is_used],
        }


def ignored_entries(forecaster: RagTpForecaster, samples: AgentSamples, recalls: int, below: float) -> list[str]:
    """The entries that `samples` recall at least `recalls` times, and that the gate never weighs at `below` or more."""
    assert forecaster.retriever is not None
    if forecaster.traffic is not None:
        folder = forecaster.retriever.base.folder
        raise InputError(f"{folder}: is searched by position, where every entry stands for a spot. Remove scenarios.")
    ids = forecaster.retriever.base.ids
    recalled, heaviest = np.zeros((2, len(ids) + 1))  # the last stands for NO_ROW
    for batch in samples.batches(256):
        output, rows, _ = forecaster.run(batch)
        np.add.at(recalled, rows, 1)
        kept = np.take_along_axis(rows, output["experts"].cpu().numpy(), axis=1)
        np.maximum.at(heaviest, kept, output["weights"].cpu().numpy())
    return [ids[row] for row in np.flatnonzero((recalled >= recalls)[:-1] & (heaviest < below)[:-1])]
