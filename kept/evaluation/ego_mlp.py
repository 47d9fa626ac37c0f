"""The `ego-mlp` baseline: a small network on past motion, with no camera and no retrieval."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from data_builders.drives.clip import Clip, constant_velocity
from data_builders.progress import track
from kept.losses import regression_loss
from kept.modeling import integrate_correction
from kept.planning.plans import Plan, PlanOptions
from kept.training.recipe import Split
from kept.training.splits import require_part, split_clips
from kept.trajectories.kinematics import SCENE_SIZE, mirrored, scene_vector

_WIDTH, _BATCH, _CHECKS = 256, 128, 40


class EgoMLP:
    """Fitted on `clips`, with the model's features, output, loss and mirroring. The best tenth-held-out state stays."""

    def __init__(self, clips: Sequence[Clip], options: PlanOptions) -> None:
        self.options = PlanOptions(frames=False, ego_status=options.ego_status, waypoint=options.waypoint)
        self._fitted_on = len(clips)
        parts = split_clips(clips, Split(encoder=(0, 0), stages=(0, 0.9), knowledge=(0, 0), validation=(0.9, 1)), 0)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.network = nn.Sequential(
                *(nn.Linear(SCENE_SIZE, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, _WIDTH), nn.GELU()),
                *(nn.Linear(_WIDTH, _WIDTH), nn.GELU(), nn.Linear(_WIDTH, 18)),
            )
            self._fit(require_part(parts, "stages"), require_part(parts, "validation"))

    def _inputs(self, clips: Sequence[Clip]) -> tuple[Tensor, Tensor]:
        scenes = np.array([scene_vector(self.options.shown(clip)) for clip in clips])
        return torch.from_numpy(scenes), torch.tensor(np.array([constant_velocity(clip.history) for clip in clips]))

    def _examples(self, clips: Sequence[Clip]) -> tuple[Tensor, ...]:
        both = [*clips, *map(mirrored, clips)]
        return *self._inputs(both), torch.tensor(np.array([clip.future for clip in both])).float()

    def _loss(self, scenes: Tensor, coasting: Tensor, truth: Tensor) -> Tensor:
        return regression_loss(integrate_correction(self.network(scenes), coasting), truth, "distance").mean()

    def _fit(self, clips: Sequence[Clip], held_out: Sequence[Clip]) -> None:
        train, validation = self._examples(clips), self._examples(held_out)
        steps = int(np.clip(2 * len(clips), 400, 12_000)) // _CHECKS
        optimizer = torch.optim.AdamW(self.network.parameters(), weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps * _CHECKS, pct_start=0.1)
        best, state = np.inf, self.network.state_dict()
        for _ in track(range(_CHECKS), "Fitting ego-mlp"):
            for rows in torch.randint(len(train[0]), (steps, _BATCH)):
                optimizer.zero_grad()
                self._loss(*(tensor[rows] for tensor in train)).backward()
                optimizer.step()
                schedule.step()
            with torch.no_grad():
                if (loss := float(self._loss(*validation))) < best:
                    best, state = loss, copy.deepcopy(self.network.state_dict())
        self.network.load_state_dict(state)

    @torch.no_grad()
    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        scenes, coasting = self._inputs(clips)
        trajectories = integrate_correction(self.network(scenes), coasting)
        trajectories[..., 2].clamp_(min=0)
        return [Plan(trajectory) for trajectory in trajectories.double().numpy()]

    def settings(self) -> dict[str, Any]:
        return {"planner": "ego-mlp", "inputs": self.options.inputs(), "fitted_on": self._fitted_on}
