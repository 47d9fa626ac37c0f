"""Muon for weight matrices and AdamW for the rest, as the one optimizer that the Trainer takes.

torch's and timm's Muon always orthogonalise in bfloat16. On a CPU that lacks it, that makes a step of the optimizer
7 to 20 times slower than this one.
"""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from data_builders.runtime.sharding import has_bfloat16

_MOMENTUM = 0.95
_ADAM_RMS = 0.2  # updates are scaled to this, so that both kinds of weight share a learning rate


def orthogonalised(matrices: Tensor) -> Tensor:
    """(n, rows, columns) with every singular value moved to about 1, by five Newton-Schulz steps."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalised(matrices.mT).mT
    result = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-12)
    result = result.bfloat16() if has_bfloat16(result.device) else result.float()
    for _ in range(5):
        gram = result @ result.mT
        result = 3.4445 * result + (2.0315 * gram @ gram - 4.775 * gram) @ result
    return result


class MuonAdamW(torch.optim.AdamW):
    """Embeddings, biases, norms and the `output_layers` are left to AdamW."""

    def __init__(self, model: nn.Module, output_layers: list[nn.Module], lr: float, weight_decay: float) -> None:
        layers = (
            m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv2d | nn.Conv3d) and m not in output_layers
        )
        matrices = {layer.weight for layer in layers}
        matrices |= {m.in_proj_weight for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        groups = [
            {"params": [weight for weight in trained if weight in matrices], "weight_decay": weight_decay},
            {"params": [weight for weight in trained if weight not in matrices], "weight_decay": 0.0},
        ]
        super().__init__(groups, lr=lr, fused=True)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        group, alike = self.param_groups[0], defaultdict(list)
        for weight in group["params"]:
            if weight.grad is not None:
                state = self.state[weight]
                if not state:  # AdamW expects a step count when it loads a checkpoint
                    state.update(step=torch.zeros(()), momentum=torch.zeros_like(weight))
                ahead = weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
                alike[ahead.shape].append((weight, ahead))
                weight.grad = None  # so AdamW passes over it
        for shape, pairs in alike.items():
            size = group["lr"] * _ADAM_RMS * math.sqrt(max(shape))
            for (weight, _), update in zip(pairs, orthogonalised(torch.stack([p[1] for p in pairs])), strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update.reshape(weight.shape), alpha=size)
        return super().step(closure)
