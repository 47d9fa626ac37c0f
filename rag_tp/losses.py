"""The objectives of appendix A.4. Each returns one value for each sample."""

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn import functional


def final_errors(trajectories: Tensor, truth: Tensor) -> Tensor:
    """(batch, modes), in metres."""
    return ((trajectories[:, :, -1] - truth[:, None, -1]).square().sum(dim=2) + 1e-8).sqrt()


def winner_loss(trajectories: Tensor, scales: Tensor, truth: Tensor, final_weight: float) -> tuple[Tensor, Tensor]:
    """The Laplace negative log-likelihood of the mode with the least final error, and which mode that is."""
    final, winner = final_errors(trajectories, truth).min(dim=1)
    rows = torch.arange(len(truth), device=truth.device)
    scale = scales[rows, winner]
    likelihood = ((2 * scale).log() + (trajectories[rows, winner] - truth).abs() / scale).mean(dim=(1, 2))
    return likelihood + final_weight * final, winner


def modes_loss(trajectories: Tensor, scales: Tensor, logits: Tensor, truth: Tensor, final_weight: float) -> Tensor:
    """The winner's loss, and the cross-entropy of naming it."""
    regression, winner = winner_loss(trajectories, scales, truth, final_weight)
    return regression + functional.cross_entropy(logits, winner, reduction="none")


def forecast_loss(output: Mapping[str, Tensor], truth: Tensor, final_weight: float = 0.0) -> Tensor:
    proposal, _ = winner_loss(output["proposals"], output["proposal_scales"], truth, final_weight)
    return proposal + modes_loss(output["trajectories"], output["scales"], output["logits"], truth, final_weight)
