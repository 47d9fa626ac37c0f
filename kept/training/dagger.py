"""Training the driving gate by DAgger: python -m kept.training.dagger MODEL

The model drives taught roads of the simulator, and a coach says at each plan what it should have been. The gate is
trained on all that so far, and drives the next round. The model's own weights stay as they are.
"""

import argparse
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional

from data_builders.closed_loop.runs import Faults, drive_world, summarise
from data_builders.closed_loop.worlds import World, open_worlds
from data_builders.control.follower import RouteFollower
from data_builders.drives.clip import Clip
from data_builders.drives.cutting import cut_clips
from data_builders.files.outputs import staged
from data_builders.geometry import rotation
from data_builders.simulator.coach import advised_positions
from kept.driver import Driver, Intent
from kept.driving_gate import CANDIDATES, FILE, INPUTS
from kept.legacy.gate import MemoryGate
from kept.modeling import KeptModel
from kept.planning.loading import load_model
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
from kept.training.distractors import DistractorFrame
from kept.training.gate_alone import Examples, fit_epochs, mirror_half, stored_examples

_FIRST_SEED = 2000
_COACH_SHARES = (0.7, 0.3, 0.1, 0.0)
"""The coach's share in the plans of each round."""
_UNFAMILIAR, _HELD_BACK, _WITHOUT_HIDDEN = 0.25, 0.1, 0.25
_HALTS, _HALT_PLANS = 0.006, 10  # the chance of a halt at each plan, and how many plans it lasts
_STEP_WEIGHTS = torch.tensor([3.0, 1.5, 0.5, 0.2, 0.1, 0.1])  # the tracker follows only the start of a plan
_SIDEWAYS_WEIGHT = 3.0


class _Learner(Driver):
    """Notes what its gate reads and what the coach advises. Gusts and halts make it meet mistakes."""

    def begin(self, world: World, coach_share: float, rng: np.random.Generator) -> World:
        self.examples: list[Examples] = []
        self._coach_share, self._rng, self._gust, self._gustiness = coach_share, rng, 0.0, rng.uniform(0, 0.08)
        self._halted = 0
        self._distractor = int(rng.integers(2**31)) if rng.random() < _UNFAMILIAR else None

        def open_and_watch(taught: Collection[str]) -> Any:
            self._env = world.open(taught)
            return self._env

        return replace(world, open=open_and_watch)

    def _plan(self, clip: Clip, follower: RouteFollower | None) -> Intent | None:
        if self._memory is None or follower is None or not hasattr(self, "examples"):
            return None
        recalled = self._memory.ahead_of(follower, clip, CANDIDATES)
        if self._distractor is not None:  # as a real camera's frames may mean nothing to the model
            clip = replace(clip, frames=tuple(DistractorFrame(frame, self._distractor) for frame in clip.frames))
        plan, hidden = self._planner.own_plan(clip)
        inputs = self._gate.inputs(clip.history, plan.trajectory, hidden, recalled)
        advised = advised_positions(self._env.world) * self._env.scale
        self.examples.append(_padded(inputs) | {"truth": torch.tensor(advised[None], dtype=torch.float32)})
        self._gust = 0.8 * self._gust + 0.6 * self._gustiness * self._rng.standard_normal()
        self._halted = _HALT_PLANS if self._rng.random() < _HALTS else self._halted - 1
        if self._halted > 0:
            return Intent(0.3 * advised * (self._governor.speed > 0.3 * self.max_speed))
        shared = self._coach_share * advised + (1 - self._coach_share) * self._gate(inputs)
        return Intent(shared @ rotation(self._gust))


def _padded(inputs: Examples) -> Examples:
    missing = CANDIDATES - inputs["exemplar_mask"].shape[1]
    return {
        name: functional.pad(value, (0, 0) * (value.ndim - 2) + (0, missing)) if name.startswith("exemplar") else value
        for name, value in inputs.items()
    }


def drive_round(model: KeptModel, worlds: Sequence[World], coach_share: float, seed: int) -> Examples:
    """The gate that drives is the one in the model's folder."""
    rng, examples, runs = np.random.default_rng(seed), [], []
    for world in worlds:
        clips = [clip for clip in cut_clips(world.teach()) if clip.future is not None]
        with TemporaryDirectory() as scratch:
            learner = _Learner(
                build_knowledge_base(clips, Path(scratch) / "route", PlaceKeys()).folder, model, wait=None
            )
            if rng.random() < _HELD_BACK:
                learner.max_speed *= rng.uniform(0.4, 0.8)
            faults = Faults(rng.normal(0, 0.03), rng.normal(0, 0.01), every=int(rng.choice([1, 2, 2, 3])))
            runs.append(drive_world(learner.begin(world, coach_share, rng), learner, faults))
        examples += learner.examples
    print({name: value for name, value in summarise(runs).items() if name != "worlds"}, flush=True)
    return {name: torch.cat([example[name] for example in examples]) for name in examples[0]}


def _loss(gate: MemoryGate, batch: Examples) -> Tensor:
    """Half are mirrored. Errors count against the pace, since at a crawl a few centimetres are a sharp turn."""
    mirror_half(batch)
    batch["hidden"] *= torch.rand(len(batch["own"]), 1) > _WITHOUT_HIDDEN  # so that it serves other models too
    plan, _ = gate(*(batch[name] for name in INPUTS))
    taught = batch["exemplar_paths"][:, 0].diff(dim=1).norm(dim=2).amax(dim=1)
    pace = 0.5 * batch["truth"][:, 1].norm(dim=1) + 0.3 * taught + 0.02
    errors = (plan[..., :2] - batch["truth"]).abs() @ torch.tensor([1.0, _SIDEWAYS_WEIGHT])
    return (errors @ _STEP_WEIGHTS / pace).clamp(max=20).mean()


def fit(gate: MemoryGate, examples: Examples, epochs: int) -> None:
    fit_epochs(gate, examples, _loss, epochs, batch_size=128, learning_rate=2e-3, warmup_steps=30)


def train_driving_gate(folder: Path, roads: int = 60, epochs: int = 10) -> None:
    """Write the driving gate into a model's `folder`. Each round has that many new roads, and resumes from its file."""
    torch.manual_seed(0)
    model, rounds = load_model(folder), []
    gate = MemoryGate(model.config.get_text_config().hidden_size, drives=True)

    def save() -> None:
        with staged(folder / FILE) as scratch:
            save_file(gate.state_dict(), scratch)

    save()
    for number, coach_share in enumerate(_COACH_SHARES):
        first = _FIRST_SEED + number * roads
        names = [f"sim:{'course' if seed % 5 < 2 else 'route'}{seed}" for seed in range(first, first + roads)]
        path = folder / "checkpoints" / f"dagger{number}.safetensors"
        rounds.append(stored_examples(path, partial(drive_round, model, open_worlds(names), coach_share, number)))
        fit(gate, {name: torch.cat([each[name] for each in rounds]) for name in rounds[0]}, epochs)
        save()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="The folder of a KEPT model with a trained head.")
    train_driving_gate(parser.parse_args().model)
