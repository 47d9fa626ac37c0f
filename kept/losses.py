"""The paper's objectives. Each returns one value for each sample."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.nn import functional

from data_builders.drives.clip import STEP_S


def perception_loss(category_logits: Tensor, size: Tensor, distance: Tensor, truth: Tensor, asks: Tensor) -> Tensor:
    """Equation 27. `truth` is (batch, 5): category, length, width, height, distance; `asks` picks the term."""
    terms = [
        functional.cross_entropy(category_logits.float(), truth[:, 0].long(), reduction="none"),
        (size - truth[:, 1:4]).square().mean(dim=1),
        (distance - truth[:, 4]).square(),
    ]
    return torch.stack(terms, dim=1).gather(1, asks[:, None])[:, 0]


def regression_loss(trajectory: Tensor, truth: Tensor, error: str = "squared") -> Tensor:
    """Equation 28 on (batch, 6, 3). `distance` takes the errors' lengths, as the L2 metric does, not their squares."""
    truth = torch.cat([truth[..., :2], truth[..., 2:].abs()], dim=2)  # a plan's speed gets its sign from its path
    squares = (trajectory - truth).square()
    if error == "squared":
        return squares.sum(dim=2).mean(dim=1)
    return ((squares[..., :2].sum(dim=2) + 1e-4).sqrt() + 0.3 * (squares[..., 2] + 1e-4).sqrt()).mean(dim=1)


def _steps(trajectory: Tensor) -> Tensor:
    return functional.pad(trajectory[..., :2], (0, 0, 1, 0)).diff(dim=1)


def smoothness_loss(trajectory: Tensor) -> Tensor:
    """Mean squared jerk, in (m/s^3)^2."""
    return (_steps(trajectory).diff(dim=1, n=2) / STEP_S**3).square().sum(dim=2).mean(dim=1)


def curvature_loss(trajectory: Tensor) -> Tensor:
    """Mean squared curvature, in 1/m^2. It fades for steps under a metre, whose direction is noise."""
    steps = _steps(trajectory)
    before, after = steps[:, :-1], steps[:, 1:]
    cross = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0]
    length_squared = ((before + after) / 2).square().sum(dim=2)
    return (cross.square() / (length_squared**3 + 1)).mean(dim=1)


def plan_loss(output: Mapping[str, Tensor], error_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the error of the model's plan. Where it started from a draft, its own plan's error counts too.

    So the model learns to read the road even where the memory alone is right. Beside a draft, a slow vehicle's errors
    are scaled up, since they are few metres.
    """
    loss = error_of(output["trajectory"])
    if "own_trajectory" not in output:
        return loss
    speed = output["own_trajectory"][..., 2].detach().abs().mean(dim=1)
    return (6 / (speed + 1)).sqrt() * (0.75 * loss + 0.25 * error_of(output["own_trajectory"]))


def contrastive_loss(
    anchors: Tensor, positives: Tensor, candidates: Tensor, is_negative: Tensor, hard: int, temperature: float
) -> Tensor:
    """Equation 20: InfoNCE against the `hard` most similar of the candidates that `is_negative` (batch, n) allows."""
    similarity = (anchors @ candidates.T).masked_fill(~is_negative, -torch.inf)
    hardest = similarity.topk(min(hard, len(candidates)), dim=1).values
    logits = torch.cat([(anchors * positives).sum(dim=1, keepdim=True), hardest], dim=1).float() / temperature
    return -logits.log_softmax(dim=1)[:, 0]
