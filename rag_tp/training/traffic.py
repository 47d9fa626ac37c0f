"""Training the decoder of remembered traffic. A sample recalls the other recordings of its place, never its own."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.progress import notices
from data_builders.scenarios.samples import AgentSamples
from data_builders.training.loop import SeededTrainer, run_trainer
from data_builders.training.runs import Metrics
from rag_tp.batching import futures_of, tensors_of
from rag_tp.losses import final_errors, modes_loss
from rag_tp.modeling import RagTpModel
from rag_tp.traffic_search import TrafficMemory
from rag_tp.training.recipe import RagTpRecipe, TrafficTraining

_SPARE = 2  # times as many tracks are found as are shown, so that a thinner memory can be drawn from them


class _Recalled:
    """The samples that have a named place and something to recall there."""

    def __init__(self, memory: TrafficMemory, samples: AgentSamples, count: int) -> None:
        self.samples = samples
        self.rows, self.distances = memory.search(samples, count, other_recordings=True)
        self.usable = np.flatnonzero((self.rows[:, 0] != NO_ROW) & (samples["place"] != ""))


class _Collate:
    def __init__(self, train: AgentSamples, validation: AgentSamples, count: int, settings: TrafficTraining) -> None:
        self.memory, self.count, self.settings = TrafficMemory(train), count, settings
        self.train = _Recalled(self.memory, train, _SPARE * count)
        self.validation = _Recalled(self.memory, validation, count)

    def _shown(self, found: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which of the tracks that were found the sample sees: all, or as few as one."""
        share = np.exp(rng.uniform(np.log(0.03), 0)) if rng.random() < self.settings.thinned else 1.0
        draws = np.where(found, rng.random(len(found)), np.inf)
        return draws <= max(share, draws.min())

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Tensor]:
        part = self.validation if validation else self.train
        chosen = part.usable[indexes]
        batch, rows, distances = part.samples.take(chosen), part.rows[chosen], part.distances[chosen]
        if not validation:
            shown = np.array([self._shown(found, rng) for found, rng in zip(rows != NO_ROW, rngs, strict=True)])
            order = np.argsort(~shown, axis=1, kind="stable")[:, : self.count]
            rows = np.take_along_axis(np.where(shown, rows, NO_ROW), order, axis=1)
            distances = np.take_along_axis(distances, order, axis=1)
        inputs = tensors_of(batch) | self.memory.inputs(batch, rows, distances) | {"truth": futures_of(batch)}
        if not validation:  # larger or smaller, and mirrored
            size, side = np.array([rng.uniform(-1, 1, 2) for rng in rngs]).T
            factors = (1 + self.settings.resized * size[:, None]) * np.column_stack([np.ones(len(side)), np.sign(side)])
            for name in ("history", "lanes", "tracks", "truth"):
                inputs[name] = inputs[name] * torch.from_numpy(factors).float().view(
                    -1, *[1] * (inputs[name].ndim - 2), 2
                )
        return inputs


class _Trainer(SeededTrainer):
    final_weight: float

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        output, truth = model(**{name: value for name, value in inputs.items() if name != "truth"}), inputs["truth"]
        loss = modes_loss(output.trajectories, output.scales, output.logits, truth, self.final_weight)
        return loss.mean(), {"min_fde": final_errors(output.trajectories.detach(), truth).min(dim=1).values}


def train_traffic(
    model: RagTpModel, train: AgentSamples, validation: AgentSamples, recipe: RagTpRecipe, checkpoints: Path
) -> Metrics:
    """Train `model.traffic` in place."""
    assert model.traffic is not None
    settings = recipe.traffic
    collate = _Collate(train, validation, model.config.num_tracks, settings)
    sizes = len(collate.train.usable), len(collate.validation.usable)
    if not all(sizes):
        notices.info("Too few places were recorded twice, so remembered traffic will be clustered and not refined.")
        return {"samples": 0}
    leaves = [model.traffic.trust, model.traffic.output] if settings.optimizer == "muon" else None
    trainer = _Trainer.of(model.traffic, collate, sizes, settings.trainer, checkpoints, recipe.seed, leaves)  # type: ignore[arg-type]
    trainer.final_weight = settings.final_weight
    return run_trainer(trainer) | {"samples": sizes[0]}
