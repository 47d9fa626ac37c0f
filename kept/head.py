"""The numeric head's last step: it changes the draft by what the language model made of the prompt."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from data_builders.drives.clip import FUTURE_TIMES, STEP_S

_STEPS = len(FUTURE_TIMES)
_ENDLESS_M = 1e4


class NumericMLP(nn.Module):
    """Two hidden layers. Runs in its own dtype, even under autocast."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, hidden)
        self.second = nn.Linear(hidden, hidden)
        self.last = nn.Linear(hidden, outputs)

    def forward(self, values: Tensor) -> Tensor:
        with torch.autocast(values.device.type, enabled=False):
            hidden = functional.gelu(self.first(values.to(self.first.weight.dtype)))
            return self.last(hidden + functional.gelu(self.second(hidden)))


def integrate_correction(outputs: Tensor, constant_velocity: Tensor) -> Tensor:
    """Read (batch, 18) as accelerations at each step, and add their effect to constant-velocity plans (batch, 6, 3)."""
    change = outputs.float().unflatten(1, (-1, 3)).cumsum(dim=1) * STEP_S
    return constant_velocity.float() + torch.cat([change[..., :2].cumsum(dim=1) * STEP_S, change[..., 2:]], dim=2)


def along_paths(steps: Tensor, distances: Tensor) -> Tensor:
    """The points (..., n, 2) that lie `distances` (..., n) along paths of `steps` (..., 6, 2) from the origin.

    A path goes straight on beyond its end, and straight ahead if it never moved.
    """
    ahead = functional.pad(steps.new_full((1,), 1e-4), (0, 1))  # made on the device: a copy to it would wait
    onward = steps[..., -1, :] + 0.02 * steps.sum(dim=-2) + ahead
    steps = torch.cat([steps, _ENDLESS_M * functional.normalize(onward, dim=-1).unsqueeze(-2)], dim=-2)
    lengths = steps.norm(dim=-1)
    starts = functional.pad(lengths[..., :-1], (1, 0)).cumsum(dim=-1)
    covered = (distances.unsqueeze(-1) - starts.unsqueeze(-2)) / lengths.clamp(min=1e-6).unsqueeze(-2)
    return covered.clamp(0, 1) @ steps


def _steps_of(positions: Tensor) -> Tensor:
    return functional.pad(positions, (0, 0, 1, 0)).diff(dim=1)


def _lengths(steps: Tensor) -> Tensor:
    return (steps.square().sum(dim=-1) + 1e-12).sqrt()


class DraftHead(nn.Module):
    """Changes each exemplar's weight, and moves their mean towards the model's own plan.

    It moves the pace and the path apart, at each step. Its last layers start at zero, where it returns the draft.
    """

    def __init__(self, hidden_size: int, size: int = 96) -> None:
        super().__init__()
        self.target = nn.Linear(hidden_size, 2 * size)
        self.exemplar = nn.Linear(hidden_size, size)
        self.weight_change = nn.Linear(size, 1)
        self.own_shares = nn.Linear(size, 1 + 2 * _STEPS)
        for weight in (*self.weight_change.parameters(), *self.own_shares.parameters()):
            nn.init.zeros_(weight)

    def forward(
        self, own: Tensor, target_state: Tensor, exemplar_states: Tensor, futures: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the plans (batch, 6, 3), and each exemplar's share in them (batch, exemplars).

        Args:
            own: (batch, 6, 3) constant velocity with the model's correction. A row with no weights keeps it.
            target_state: (batch, hidden) the language model's state at the target's marker.
            exemplar_states: (batch, exemplars, hidden) its states at the exemplars' markers.
            futures: (batch, exemplars, 6, 2) the exemplars' aligned futures.
            weights: (batch, exemplars) their weights in the draft, and 0 for padding. `own` has what is left of 1.
        """
        with torch.autocast(own.device.type, enabled=False):
            dtype = self.target.weight.dtype
            query, summary = self.target(target_state.to(dtype)).chunk(2, dim=1)
            changes = self.weight_change(functional.gelu(self.exemplar(exemplar_states.to(dtype)) + query[:, None]))
            own_change, pace_share, path_share = self.own_shares(functional.gelu(summary)).split([1, _STEPS, _STEPS], 1)

            left_over = (1 - weights.sum(dim=1, keepdim=True)).clamp(min=1e-7)
            logits = torch.cat([left_over.log() + own_change, weights.log() + changes[..., 0]], dim=1)
            shares = logits.float().softmax(dim=1)
            mean = (shares[..., None, None] * torch.cat([own[:, None, :, :2], futures], dim=1)).sum(dim=1)

            mean_steps, own_steps = _steps_of(mean), _steps_of(own[..., :2])
            pace_share, path_share = pace_share.float().tanh(), path_share.float().tanh()
            distances = _lengths(mean_steps).lerp(_lengths(own_steps), pace_share).clamp(min=0).cumsum(dim=1)
            positions = along_paths(mean_steps, distances).lerp(
                along_paths(own_steps, distances), path_share[..., None]
            )

            plan = torch.cat([positions, _lengths(_steps_of(positions))[..., None] / STEP_S], dim=2)
            kept = 1 - torch.cat([pace_share, path_share], dim=1).clamp(min=0).mean(dim=1, keepdim=True)
            return torch.where(weights.any(dim=1)[:, None, None], plan, own), kept * shares[:, 1:]
