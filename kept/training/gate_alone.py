"""Training the memory gate alone. The model's own plans and hidden states are stored first, so an epoch is quick."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from data_builders.drives.clip import Clip
from data_builders.files.outputs import staged
from data_builders.progress import notices, track
from data_builders.simulator.seeds import is_recovery
from kept import losses
from kept.batching import Example, candidate_tensors, up_to_readout
from kept.driving_gate import INPUTS
from kept.engines.vision import VisionCache
from kept.legacy.gate import IS_BY_PLACE, MemoryGate
from kept.modeling import KeptModel
from kept.planning.prompting import prompt_with
from kept.retrieval.exemplars import Exemplar
from kept.training.distractors import DistractorFrame
from kept.training.recipe import GateSettings
from kept.training.tasks import l2_temavg
from kept.trajectories.kinematics import as_shown

Examples = dict[str, Tensor]

_RUN = 32  # clips of a drive that go through the model together, and share their frames
_FEW_CANDIDATES = 0.15


def _runs(clips: Sequence[Clip]) -> Iterator[list[int]]:
    for _, members in groupby(range(len(clips)), lambda row: clips[row].drive):
        rows = list(members)
        yield from (rows[start : start + _RUN] for start in range(0, len(rows), _RUN))


def _as_seen(run: list[Clip], others: list[Clip], settings: GateSettings, rng: np.random.Generator) -> list[Clip]:
    """Some are shown frames that mean nothing to the model, as a real camera's may, while the localizer sees theirs."""
    chance, seed = rng.random(), int(rng.integers(2**31))
    if chance >= settings.unfamiliar * (0.5 if is_recovery(run[0].drive) else 1):
        return [as_shown(clip) for clip in run]
    if rng.random() < settings.without_frames:
        return [as_shown(clip, frames=0) for clip in run]
    frames = [tuple(DistractorFrame(frame, seed) for frame in other.frames) for other in others]
    return [replace(as_shown(clip), frames=frames[row % len(frames)]) for row, clip in enumerate(run)]


@torch.no_grad()
def gate_examples(
    model: KeptModel, clips: Sequence[Clip], recalled: Sequence[list[Exemplar]], settings: GateSettings, seed: int
) -> Examples:
    """What the gate reads of each clip, and its `truth`."""
    assert model.templates is not None
    vision, rng, runs = VisionCache(model.eval()), np.random.default_rng(seed), list(_runs(clips))
    top_k = model.config.top_k if model.config.exemplars_in_prompt else 0
    own, hidden, reasons = [], [], model.config.reasons
    for rows in track(runs, "Storing hidden states", "batch"):
        others = [clips[row] for row in runs[rng.integers(len(runs))]]
        shown = _as_seen([clips[row] for row in rows], others, settings, rng)
        pairs = zip(shown, rows, strict=True)
        prompts = [prompt_with(model.templates, clip, recalled[row][:top_k], reasoning=reasons) for clip, row in pairs]
        examples = [Example(prompt) for prompt in prompts]
        batch = up_to_readout(vision.batcher(examples, vision), model.config.vlm_config.image_token_id)
        on_device = {name: value.to(model.device) for name, value in batch.items() if name != "image_tokens"}
        outputs = model(**batch | on_device)
        own.append(outputs["trajectory"].float().cpu())
        hidden.append(outputs["readout_state"].float().cpu())
    recorded = {"history": [clip.history[:, :2] for clip in clips], "truth": [clip.future for clip in clips]}
    return (
        {"own": torch.cat(own), "hidden": torch.cat(hidden)}
        | {name: torch.tensor(np.array(values), dtype=torch.float32) for name, values in recorded.items()}
        | candidate_tensors(recalled)
    )


def stored_examples(path: Path, make: Callable[[], Examples]) -> Examples:
    """Those in `path`, if an interrupted run left them there."""
    if not path.is_file():
        with staged(path) as scratch:
            save_file(make(), scratch)
    return load_file(path)


def mirror_half(batch: Examples) -> None:
    side = torch.where(torch.rand(len(batch["own"])) < 0.5, -1.0, 1.0)
    for name in ("own", "truth", "history", "exemplar_paths"):
        batch[name][..., 1] *= side.view(-1, *[1] * (batch[name].ndim - 2))
    batch["exemplar_evidence"][..., -1] *= side[:, None]


def _varied(batch: Examples) -> Examples:
    """Half are mirrored, and some stand for a smaller top-k."""
    mirror_half(batch)
    mask = batch["exemplar_mask"]
    by_place = mask & (batch["exemplar_evidence"][..., IS_BY_PLACE] > 0)
    count = torch.where(torch.rand(len(mask), 1) < _FEW_CANDIDATES, torch.randint(1, 9, (len(mask), 1)), mask.shape[1])
    kept = by_place & (by_place.cumsum(dim=1) <= count - count // 3)
    by_motion = mask & ~by_place
    batch["exemplar_mask"] = kept | by_motion & (by_motion.cumsum(dim=1) <= count - kept.sum(dim=1, keepdim=True))
    return batch


def _weighed(gate: MemoryGate, batch: Examples) -> tuple[Tensor, Tensor]:
    return gate(*(batch[name].to(gate.last.weight.device) for name in INPUTS))


@torch.no_grad()
def gate_metrics(gate: MemoryGate, examples: Examples) -> dict[str, float]:
    plans, weights = (result.cpu() for result in _weighed(gate, examples))
    truth = examples["truth"]
    metrics = {"l2_temavg": l2_temavg(plans, truth), "own_l2_temavg": l2_temavg(examples["own"], truth)}
    return {name: float(values.mean()) for name, values in (metrics | {"memory_weight": weights.sum(dim=1)}).items()}


def fit_epochs(
    gate: MemoryGate,
    examples: Examples,
    loss_of: Callable[[MemoryGate, Examples], Tensor],
    epochs: int,
    batch_size: int,
    learning_rate: float,
    warmup_steps: int,
) -> None:
    """AdamW on shuffled batches, at a rate that warms up and then falls to zero."""
    count = len(examples["own"])
    optimizer = torch.optim.AdamW(gate.parameters(), learning_rate, weight_decay=0.05)
    steps = epochs * -(-count // batch_size)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / warmup_steps, 1) * (1 - step / steps)
    )
    for epoch in range(epochs):
        for rows in torch.randperm(count).split(batch_size):
            optimizer.zero_grad()
            loss_of(gate, {name: values[rows] for name, values in examples.items()}).backward()
            torch.nn.utils.clip_grad_norm_(gate.parameters(), 1.0)
            optimizer.step()
            schedule.step()
        notices.info("Gate: epoch %d of %d is done.", epoch + 1, epochs)


def _loss(gate: MemoryGate, batch: Examples) -> Tensor:
    batch = _varied(batch)
    plan, _ = _weighed(gate, batch)
    own, truth = batch["own"].to(plan.device), batch["truth"].to(plan.device)
    error, own_error = (losses.regression_loss(each, truth, "distance") for each in (plan, own))
    return losses.gate_loss(error, own_error, own).mean()


def train_gate(gate: MemoryGate, examples: Examples, settings: GateSettings, seed: int) -> None:
    torch.manual_seed(seed)
    fit_epochs(gate, examples, _loss, settings.epochs, settings.batch_size, settings.learning_rate, warmup_steps=50)
