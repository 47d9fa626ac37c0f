"""Appendix A.3: the three encoders learn by reconstructing what they read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from data_builders.scenarios.samples import LANE_POINTS, AgentSamples
from data_builders.training.loop import SeededTrainer, run_trainer
from data_builders.training.runs import Metrics
from rag_tp.batching import futures_of, tensors_of
from rag_tp.encoders import LANE_SCALE_M, departure, mlp
from rag_tp.modeling import RagTpModel
from rag_tp.training.recipe import RagTpRecipe
from rag_tp.training.variations import draw_variation, vary_rows

_MOTION_SCALE_M = 3.0


class Autoencoder(nn.Module):
    def __init__(self, model: RagTpModel, foresight: float) -> None:
        super().__init__()
        config, width = model.config, model.config.hidden_size
        self.encoders, self.foresight = model.pretrained.requires_grad_(True), foresight
        self.history = mlp(width, width, 2 * (config.history_steps + config.future_steps))
        self.scene = mlp(width, width, 2 * LANE_POINTS)
        self.future = mlp(width, width, 2 * config.future_steps)

    def forward(self, history: Tensor, lanes: Tensor, is_lane: Tensor, truth: Tensor) -> dict[str, Tensor]:
        def error(decoded: Tensor, target: Tensor) -> Tensor:
            return functional.smooth_l1_loss(decoded.float(), target.flatten(-2), reduction="none", beta=0.1).mean(-1)

        ahead = departure(history, truth)
        past, foreseen = self.history(self.encoders.history(history)).split([history[0].numel(), truth[0].numel()], 1)
        each_lane = error(self.scene(self.encoders.scene(lanes, is_lane)[0]), lanes.float() / LANE_SCALE_M)
        losses = [
            error(past, history / _MOTION_SCALE_M) + self.foresight * error(foreseen, ahead / _MOTION_SCALE_M),
            (each_lane * is_lane).sum(dim=1) / is_lane.sum(dim=1).clamp(min=1),
            error(self.future(self.encoders.future(ahead)), ahead / _MOTION_SCALE_M),
        ]
        return {"loss": torch.stack(losses).sum(dim=0).mean()}


@dataclass(frozen=True)
class _Collate:
    train: AgentSamples
    validation: AgentSamples
    varied: float

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Tensor]:
        batch = (self.validation if validation else self.train).take(indexes)
        rows = np.flatnonzero([not validation and rng.random() < self.varied for rng in rngs])
        vary_rows(batch, rows, np.array([draw_variation(rngs[row]) for row in rows]), rngs)
        return tensors_of(batch) | {"truth": futures_of(batch)}


def pretrain(
    model: RagTpModel, train: AgentSamples, validation: AgentSamples, recipe: RagTpRecipe, checkpoints: Path
) -> Metrics:
    """Train `model.pretrained` in place, and start the trainable encoders from it."""
    settings = recipe.pretrain
    autoencoder = Autoencoder(model, settings.foresight)
    outputs = [decoder[-1] for decoder in (autoencoder.history, autoencoder.scene, autoencoder.future)]
    metrics = run_trainer(
        SeededTrainer.of(
            autoencoder,
            _Collate(train, validation, settings.varied),
            (len(train), len(validation)),
            settings.trainer,
            checkpoints,
            recipe.seed,
            muon_leaves=outputs if settings.optimizer == "muon" else None,
        )
    )
    model.adopt_encoders(model.pretrained)
    return metrics
