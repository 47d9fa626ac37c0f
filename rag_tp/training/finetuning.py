"""Appendix A.4: the whole forecaster learns, with the query encoder and the knowledge base held fixed."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.geometry import FloatArray
from data_builders.scenarios.samples import AgentSamples
from data_builders.training.loop import SeededTrainer, run_trainer
from data_builders.training.runs import Metrics
from rag_tp.batching import futures_of, tensors_of
from rag_tp.knowledge import embed
from rag_tp.losses import final_errors, forecast_loss
from rag_tp.modeling import RagTpModel
from rag_tp.retrieval import TrackRetriever
from rag_tp.training.recipe import Finetuning, RagTpRecipe
from rag_tp.training.variations import draw_variation, varied, vary_rows

_RECORDED = -1


class _Collate:
    """Draws each sample's domain: the recorded one, or a variation."""

    def __init__(self, train: AgentSamples, validation: AgentSamples, settings: Finetuning, seed: int) -> None:
        self.train, self.validation, self.settings = train, validation, settings
        rng = np.random.default_rng(seed)
        self.variations = np.array([draw_variation(rng) for _ in range(settings.variations.count)])

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Any]:
        batch, settings = (self.validation if validation else self.train).take(indexes), self.settings
        chances = np.ones((len(rngs), 3)) if validation else np.array([rng.random(3) for rng in rngs])
        is_varied = (chances[:, 0] < settings.variations.share) & bool(len(self.variations))
        domains = np.where(is_varied, (chances[:, 1] * len(self.variations)).astype(int), _RECORDED)
        vary_rows(batch, np.flatnonzero(is_varied), self.variations[domains[is_varied]], rngs)
        search = batch.names, domains, ~is_varied & (chances[:, 2] < settings.same_place)
        return tensors_of(batch) | {"truth": futures_of(batch), "search": search}


def _retriever_of(
    variation: FloatArray, model: RagTpModel, train: AgentSamples, size: int, seed: list[int]
) -> TrackRetriever:
    import faiss

    rng = np.random.default_rng(seed)
    recorded = train.take(np.sort(rng.permutation(len(train))[:size]))
    entries = varied(recorded, np.tile(variation, (len(recorded), 1)), [rng] * len(recorded))
    # Scenes are shuffled, so that the decoder also meets values whose maps tell it nothing.
    scenes = embed(model, recorded.take(slice(256)), "scene")
    values = np.hstack([scenes[rng.integers(len(scenes), size=len(entries))], embed(model, entries, "future")])
    keys, index = embed(model, entries, "history"), faiss.IndexFlatIP(model.config.hidden_size)
    index.add(keys)
    return TrackRetriever(index, keys, values, entries)


class _Trainer(SeededTrainer):
    retrievers: dict[int, TrackRetriever]
    final_weight: float

    def _retrieve(
        self, history: Tensor, names: np.ndarray, domains: np.ndarray, same_place: np.ndarray
    ) -> dict[str, Tensor]:
        config, query = self.model.config, self.model.embed_history(history)
        queries, parts, order = query.cpu().numpy(), [], np.argsort(domains, kind="stable")
        for domain in np.unique(domains).tolist():
            rows, retriever = np.flatnonzero(domains == domain), self.retrievers[domain]
            found = retriever.search(queries[rows], names[rows], config.num_candidates, config.probes, same_place[rows])
            parts.append(retriever.candidates(found, history.device))
        return {"query": query} | {
            name: torch.cat([part[name] for part in parts])[order.argsort()] for name in parts[0]
        }

    def _prepare_inputs(self, inputs: dict[str, Any]) -> dict[str, Any]:
        search = inputs.pop("search", None)
        inputs = super()._prepare_inputs(inputs)
        return inputs | (self._retrieve(inputs["history"], *search) if self.retrievers and search else {})

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        output, truth = model(**{name: value for name, value in inputs.items() if name != "truth"}), inputs["truth"]
        least = final_errors(output["trajectories"].detach(), truth).min(dim=1).values
        return forecast_loss(output, truth, self.final_weight).mean(), {"min_fde": least}


def finetune(
    model: RagTpModel,
    retriever: TrackRetriever | None,
    train: AgentSamples,
    validation: AgentSamples,
    recipe: RagTpRecipe,
    checkpoints: Path,
) -> Metrics:
    settings = recipe.finetune
    if model.traffic is not None:  # it has a step of its own
        model.traffic.requires_grad_(False)
    collate = _Collate(train, validation, settings, recipe.seed)
    leaves = [model.propose[-1], model.refine[-1]] if settings.optimizer == "muon" else None
    trainer = _Trainer.of(
        model, collate, (len(train), len(validation)), settings.trainer, checkpoints, recipe.seed, leaves
    )
    trainer.final_weight, trainer.retrievers = settings.final_weight, {}
    if retriever is not None:
        trainer.retrievers = {_RECORDED: retriever} | {
            number: _retriever_of(variation, model, train, settings.variations.entries, [recipe.seed, number])
            for number, variation in enumerate(collate.variations)
        }
    return run_trainer(trainer)
