"""The whole recipe in order: the network, then its memory."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from transformers import set_seed

from data_builders.arguments import setting
from data_builders.drives.windows import SPAN, Window, circuit_of
from data_builders.errors import InputError
from data_builders.hub.folders import KNOWLEDGE_BASE
from data_builders.progress import notices
from data_builders.runtime.sharding import choose_device
from data_builders.training.runs import Metrics, Run, held_out, shuffled
from memdccp.configuration import MemDCCPConfig
from memdccp.knowledge import build_knowledge_base
from memdccp.modeling import MemDCCPModel
from memdccp.training.network import train_network
from memdccp.training.recipe import MemDCCPRecipe

_FIXED_AT_START = ("base", "model", "fit_ranges", "seed", "validation")
_ENOUGH_DRIVES = 10


def require_unseen(train: Sequence[Window], test: Sequence[Window], time_split: bool) -> None:
    """Refuse a test circuit that is also trained on, unless the recordings were split by time."""
    shared = {circuit_of(window.drive) for window in train} & {circuit_of(window.drive) for window in test}
    if shared and not time_split:
        raise InputError(
            f"{', '.join(sorted(shared))}: is both a training and a test circuit, going by the drives' names. "
            f"Test on another, or split by time with {setting('part', '0:0.8')} {setting('test_part', '0.8:1')}."
        )


def split_windows(windows: Sequence[Window], recipe: MemDCCPRecipe) -> tuple[list[Window], list[Window]]:
    """Training and validation windows: by drive, or the end of each drive if there are fewer than ten."""
    drives = defaultdict(list)
    for window in windows:
        drives[window.drive].append(window)
    train: list[Window] = []
    validation: list[Window] = []
    if len(drives) >= _ENOUGH_DRIVES:
        for members, is_held in zip(
            drives.values(), held_out(list(drives), recipe.validation, recipe.seed), strict=True
        ):
            (validation if is_held else train).extend(members)
    else:
        for members in drives.values():
            first = np.quantile([window.frame for window in members], 1 - recipe.validation)
            train += [window for window in members if window.frame < first - SPAN]
            validation += [window for window in members if window.frame >= first]
    if not train:
        raise InputError(f"{len(windows)} windows are too few to hold some out for validation. Give more data.")
    return train, validation[:: -(-len(validation) // recipe.validation_samples)]


def _write_start(recipe: MemDCCPRecipe, windows: Sequence[Window], folder: Path) -> None:
    set_seed(recipe.seed)
    targets = np.array([window.target for window in windows])
    if recipe.base:
        model = MemDCCPModel.from_pretrained(recipe.base)
        model.folder, model.config.retrieval = None, {}  # its memory and tuning are for the old weights
    else:
        low, high, hardest = targets[:, 0].min(), targets[:, 0].max(), max(float(abs(targets[:, 1]).max()), 0.01)
        fitted = {"v_range": [float(low), float(max(high, low + 1))], "w_range": [-hardest, hardest]}
        model = MemDCCPModel(MemDCCPConfig.from_recipe((fitted if recipe.fit_ranges else {}) | recipe.model))
    if (abs(model.config.normalised(targets) - 0.5) > 0.6).any(axis=1).mean() > 0.1:
        notices.warning("Many commands lie outside the model's v_range or w_range. Set fit_ranges: true for a new one.")
    circuits = {*model.config.training_circuits, *(circuit_of(window.drive) for window in windows)}
    model.config.training_circuits = sorted(circuits)
    model.config.note_data(window.origin for window in windows)
    model.save_pretrained(folder)


def train(windows: Sequence[Window], recipe: MemDCCPRecipe, out: Path) -> dict[str, Metrics]:
    """Run the steps that `out` does not hold yet. Returns each step's validation metrics."""
    training, validation = split_windows(windows, recipe)
    data = hashlib.sha256(
        repr([(w.id, round(w.target[0], 3), round(w.target[1], 3)) for w in windows]).encode()
    ).hexdigest()
    run = Run(out)
    run.open(recipe, _FIXED_AT_START, lambda folder: _write_start(recipe, windows, folder))

    def network() -> Metrics:
        model = MemDCCPModel.from_pretrained(out)
        return run.keeping(
            model, lambda: train_network(model, training, validation, recipe, run.checkpoints("network"))
        )

    def knowledge() -> Metrics:
        drives = set(shuffled((window.drive for window in training), recipe.seed)[: recipe.knowledge.drives])
        chosen = [w for w in training if w.drive in drives and w.frame % recipe.knowledge.every == 0] or training
        model = MemDCCPModel.from_pretrained(out).to(choose_device())
        return {"entries": len(build_knowledge_base(model, chosen, out / KNOWLEDGE_BASE, by_place=False))}

    choose_device()
    run.perform("network", data, recipe, recipe.network, network)
    run.perform("knowledge", data, recipe, recipe.knowledge, knowledge)
    return run.finished()
