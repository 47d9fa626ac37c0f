"""Merging adapters in float32. With its 8 bits of precision, bfloat16 would round most of a small change away."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from data_builders.progress import notices
from data_builders.runtime.sharding import memory_of, process_state

_SHARE_FOR_WEIGHTS = 0.5  # of a device's memory; long prompts and the caches need the rest


def has_room_for_float32(parameters: int, device: Any) -> bool:
    return parameters * torch.float32.itemsize <= _SHARE_FOR_WEIGHTS * memory_of(device)


@contextmanager
def in_float32(model: Any, may_stay: bool) -> Iterator[None]:
    """Hold the language model's layers in float32 while adapters are merged into them.

    With `may_stay`, the whole model is float32 from then on if this process's device has room for it. Otherwise the
    sum of all its adapters is rounded once.
    """
    dtype, device = model.vlm.dtype, process_state().device
    if dtype != torch.float32 and may_stay:
        if has_room_for_float32(model.num_parameters(), device):
            model.float()
        else:
            notices.warning(
                "%s has no room for this model in float32, so its merged adapters are rounded to %s.", device, dtype
            )
    layers = model.backbone.language_model(model.vlm).layers
    rounded = [weight for weight in layers.parameters() if weight.dtype == dtype != torch.float32]
    for weight in rounded:
        weight.data = weight.data.float()
    yield
    for weight in rounded:
        weight.data = weight.data.to(dtype)
