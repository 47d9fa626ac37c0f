"""The model with its knowledge base: one search and one forward pass for a whole batch of agents."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import IntArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.scenarios.samples import AgentSamples
from rag_tp.batching import tensors_of
from rag_tp.forecasts import Forecast
from rag_tp.modeling import RagTpModel, RagTpOutput
from rag_tp.retrieval import StoredRetriever


class RagTpForecaster:
    def __init__(self, model: RagTpModel, retriever: StoredRetriever | None, same_place: bool = False) -> None:
        self.model, self.retriever, self.same_place = model, retriever, same_place

    def inputs_of(self, samples: AgentSamples) -> tuple[dict[str, Tensor], IntArray]:
        """What the model takes, and the rows (samples, candidates) that were recalled for it."""
        model, config = self.model, self.model.config
        inputs = tensors_of(samples, model.device)
        if self.retriever is None:
            return inputs, np.empty((len(samples), 0), int)
        query = model.embed_history(inputs["history"])
        rows = self.retriever.search(
            query.cpu().numpy(), samples, config.num_candidates, config.probes, self.same_place
        )
        return inputs | {"query": query} | self.retriever.candidates(rows, model.device), rows

    @torch.no_grad()
    def run(self, samples: AgentSamples) -> tuple[RagTpOutput, IntArray, np.ndarray]:
        """The model's output, the rows that were recalled, and their similarity."""
        inputs, rows = self.inputs_of(samples)
        if self.retriever is None:
            return self.model(**inputs), rows, np.empty(rows.shape)
        return self.model(**inputs), rows, (inputs["keys"] @ inputs["query"][..., None])[..., 0].cpu().numpy()

    def forecast(self, samples: AgentSamples) -> list[Forecast]:
        output, rows, similarity = self.run(samples)
        arrays = {name: output[name].cpu().numpy() for name in ("trajectories", "experts", "weights") if name in output}
        if not np.isfinite(arrays["trajectories"]).all():
            raise InputError(f"{self.model.name_or_path}: forecasts numbers that are not finite. Try float32.")
        forecasts = []
        for row, probabilities in enumerate(output["logits"].cpu().double().softmax(dim=1).numpy()):
            exemplars = []
            if self.retriever is not None:
                ids, kept = self.retriever.base.ids, zip(arrays["experts"][row], arrays["weights"][row], strict=True)
                exemplars = [
                    {
                        "id": ids[rows[row, place]],
                        "similarity": round(float(similarity[row, place]), 4),
                        "weight": round(float(weight), 4),
                    }
                    for place, weight in sorted(kept, key=lambda pair: -pair[1])
                    if rows[row, place] != NO_ROW
                ]
            order = np.argsort(-probabilities, kind="stable")
            forecasts.append(
                Forecast(
                    samples.in_world(row, arrays["trajectories"][row, order]), probabilities[order], tuple(exemplars)
                )
            )
        return forecasts

    def experiences(self, ids: list[str]) -> AgentSamples:
        assert self.retriever is not None
        return self.retriever.entries([self.retriever.base.rows[name] for name in ids])

    def settings(self) -> dict[str, Any]:
        inputs = {"history": True, "lanes": self.model.config.uses_lanes, "place": self.same_place}
        return {
            "forecaster": "rag-tp",
            "model": self.model.name_or_path,
            "knowledge_base": self.retriever and str(self.retriever.base.folder),
            "inputs": [name for name, is_used in inputs.items() if is_used],
        }


def ignored_entries(forecaster: RagTpForecaster, samples: AgentSamples, recalls: int, below: float) -> list[str]:
    """The entries that `samples` recall at least `recalls` times, and that the gate never weighs at `below` or more."""
    assert forecaster.retriever is not None
    ids = forecaster.retriever.base.ids
    recalled, heaviest = np.zeros((2, len(ids) + 1))  # the last stands for NO_ROW
    for batch in samples.batches(256):
        output, rows, _ = forecaster.run(batch)
        np.add.at(recalled, rows, 1)
        kept = np.take_along_axis(rows, output["experts"].cpu().numpy(), axis=1)
        np.maximum.at(heaviest, kept, output["weights"].cpu().numpy())
    return [ids[row] for row in np.flatnonzero((recalled >= recalls)[:-1] & (heaviest < below)[:-1])]
