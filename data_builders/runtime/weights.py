"""Noticing that a model's weights have changed, so that what was computed from them is computed again."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_SAMPLED = 8
_ADAPTER_SWITCHES = ("active_adapters", "disable_adapters", "scaling")


@torch.no_grad()
def sampled_values(weights: Iterable[Tensor]) -> bytes:
    """A few values of each weight."""
    samples = [weight.reshape(-1)[:: max(1, weight.numel() // _SAMPLED)] for weight in weights if not weight.is_meta]
    if not samples:
        return b""
    return torch.cat([sample.to(samples[0].device) for sample in samples]).float().cpu().numpy().tobytes()


def _collect(module: nn.Module, tensors: list[Tensor], adapters: list[Any]) -> None:
    """Several times quicker than `parameters()` and `modules()`, which matters in a control step."""
    for tensor in (*module._parameters.values(), *module._buffers.values()):
        if tensor is not None and not tensor.is_meta:
            tensors.append(tensor)
    if "merged_adapters" in vars(module):
        adapters.append([getattr(module, name, None) for name in _ADAPTER_SWITCHES])
    for child in module._modules.values():
        if child is not None:
            _collect(child, tensors, adapters)


def adapter_switches(module: nn.Module) -> str:
    """Return, as text, which of the module's PEFT adapters are on and how they are scaled."""
    adapters: list[Any] = []
    _collect(module, [], adapters)
    return repr(adapters)


class WeightWatch:
    """Gives a state that changes when weights are trained, cast, moved, replaced or merged, or adapters are switched.

    PEFT merges through `.data`, which torch's count of edits misses, so a few values of each weight are read too.
    A watch holds on to the weights that it saw last.
    """

    def __init__(self) -> None:
        self._edits: list[tuple[int, int]] = []
        self._views: list[Any] = []

    def state(self, module: nn.Module) -> tuple[Any, ...]:
        tensors: list[Tensor] = []
        adapters: list[Any] = []
        _collect(module, tensors, adapters)
        edits = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in tensors]
        if edits != self._edits:
            self._edits, self._views = edits, _numpy_views(tensors)
        values = b"".join(view.tobytes() for view in self._views) or sampled_values(tensors)
        return values, edits, repr(adapters)


def _numpy_views(tensors: list[Tensor]) -> list[Any]:
    """Return the sampled values as views, which are quick to read. Tensors on a GPU get none."""
    if not all(tensor.is_cpu and tensor.is_contiguous() for tensor in tensors):
        return []
    readable = [tensor.detach().view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor for tensor in tensors]
    return [tensor.detach().numpy().reshape(-1)[:: max(1, tensor.numel() // _SAMPLED)] for tensor in readable]


def weights_state(module: nn.Module, anywhere: bool = False) -> tuple[Any, ...]:
    """A `WeightWatch`'s state, for a caller that asks seldom. With `anywhere`, a move to a device is no change."""
    values, edits, adapters = WeightWatch().state(module)
    if anywhere:
        return sampled_values(module.parameters()), sum(version for _, version in edits), adapters
    return values, edits, adapters
