"""Training the network to imitate the recorded commands."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.drives.windows import Window
from data_builders.progress import track
from data_builders.training.loop import SeededTrainer, run_trainer
from data_builders.training.runs import Metrics
from memdccp.batching import resized
from memdccp.configuration import MemDCCPConfig
from memdccp.modeling import MemDCCPModel, to_pixel_values
from memdccp.training.augmentation import recoloured, weathered
from memdccp.training.recipe import MemDCCPRecipe, Network


class _Examples:
    """Windows whose frames are decoded once, into a temporary file that is mapped."""

    def __init__(self, windows: Sequence[Window], config: MemDCCPConfig) -> None:
        rows = {frame: row for row, frame in enumerate(dict.fromkeys(f for window in windows for f in window.frames))}
        with tempfile.TemporaryFile() as file:
            file.writelines(resized(frame, config).tobytes() for frame in track(rows, "Decoding", "frame"))
            file.flush()
            self.pictures = np.memmap(file, np.uint8, "r").reshape(
                len(rows), config.image_height, config.image_width, 3
            )
        self.frames = np.array([[rows[frame] for frame in window.frames] for window in windows])
        self.targets = np.array([window.target for window in windows])


def with_turns_repeated(yaw_rates: np.ndarray, copies: float) -> np.ndarray:
    """The numbers of the windows, with up to `copies` more of each, in proportion to how hard it turns."""
    hardness = (abs(yaw_rates) / max(float(np.quantile(abs(yaw_rates), 0.99)), 1e-9)).clip(max=1)
    return np.repeat(np.arange(len(yaw_rates)), 1 + (copies * hardness).astype(int))


class _Collate:
    def __init__(
        self, train: Sequence[Window], validation: Sequence[Window], config: MemDCCPConfig, settings: Network
    ) -> None:
        self.train, self.validation = _Examples(train, config), _Examples(validation, config)
        self.config, self.settings = config, settings
        self.order = with_turns_repeated(self.train.targets[:, 1], settings.turn_copies)

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Tensor]:
        examples, rows = (self.validation, np.array(indexes)) if validation else (self.train, self.order[indexes])
        pictures, targets = np.asarray(examples.pictures[examples.frames[rows]], np.float32), examples.targets[rows]
        for row, rng in enumerate([] if validation else rngs):
            mirror, colour, weather = rng.random(3) < [
                self.settings.mirror,
                self.settings.colour,
                self.settings.weather,
            ]
            if mirror:
                pictures[row], targets[row, 1] = pictures[row, :, :, ::-1], -targets[row, 1]
            if colour:
                pictures[row] = recoloured(pictures[row], rng)
            if weather:
                pictures[row] = weathered(pictures[row], rng)
        truth = torch.from_numpy(self.config.normalised(targets)).float()
        return {"pixel_values": to_pixel_values(torch.from_numpy(pictures).clamp_(0, 255)), "truth": truth}


class _Trainer(SeededTrainer):
    power: int

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        error = (model(inputs["pixel_values"])["controls"] - inputs["truth"]).abs()
        return error.pow(self.power).mean(), {"mae": error.detach().mean(dim=1)}


def train_network(
    model: MemDCCPModel, train: Sequence[Window], validation: Sequence[Window], recipe: MemDCCPRecipe, checkpoints: Path
) -> Metrics:
    settings = recipe.network
    collate = _Collate(train, validation, model.config, settings)
    leaves: Any = [model.output] if settings.optimizer == "muon" else None
    trainer = _Trainer.of(
        model, collate, (len(collate.order), len(validation)), settings.trainer, checkpoints, recipe.seed, leaves
    )
    trainer.power = 2 if settings.loss == "squared" else 1
    return run_trainer(trainer)
