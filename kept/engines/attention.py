"""Causal attention for tokens that follow a cached prefix.

transformers gives such tokens a mask. On a GPU that rules out the flash kernel. PyTorch's CPU kernel works through
every masked pair, and reads a key once for each head that shares it, so a short prefix would cost more than it saves.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface

_NAME, _GPU_NAME = "kept_after_prefix", "kept_after_prefix_gpu"
_BLOCK = 128


def attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: None, scaling: float, **unused: Any
) -> tuple[Tensor, None]:
    """(batch, new tokens, heads, size), for queries (batch, heads, new tokens, size) that belong to the last keys."""
    groups, (count, length) = key.shape[1], (query.shape[2], key.shape[2])
    shared, size = query.shape[1] // groups, min(count, _BLOCK)
    # Heads that share their keys go in as further rows of one head.
    rows = query.unflatten(1, (groups, shared)).transpose(2, 3).flatten(2, 3)
    future = query.new_full((size, length), -torch.inf).triu(length - size + 1).repeat_interleave(shared, dim=0)
    blocks = []
    for end in reversed(range(count, 0, -size)):
        block, seen = rows[:, :, max(end - size, 0) * shared : end * shared], length - count + end
        blocks.append(
            functional.scaled_dot_product_attention(
                block, key[:, :, :seen], value[:, :, :seen], future[-block.shape[2] :, -seen:], scale=scaling
            )
        )
    return torch.cat(blocks, dim=2).unflatten(2, (count, shared)).transpose(1, 2).flatten(2, 3), None


def attend_without_mask(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: None, scaling: float, **unused: Any
) -> tuple[Tensor, None]:
    """As `attend`, for a GPU: SDPA takes this bias as a flag of its fused kernels, and builds no tensor for it."""
    key, value = (part.repeat_interleave(query.shape[1] // key.shape[1], dim=1) for part in (key, value))
    causal = causal_lower_right(query.shape[2], key.shape[2])
    return functional.scaled_dot_product_attention(query, key, value, causal, scale=scaling).transpose(1, 2), None


AttentionInterface.register(_NAME, attend)
AttentionInterface.register(_GPU_NAME, attend_without_mask)


@contextmanager
def after_prefix(language_model: Any) -> Iterator[None]:
    """Use our attention for one unpadded sequence, if the model would use SDPA on a CPU or with CUDA."""
    config = language_model.config
    own = config._attn_implementation
    slides = getattr(language_model, "has_sliding_layers", False)
    if own == "sdpa" and not slides:
        config._attn_implementation = {"cpu": _NAME, "cuda": _GPU_NAME}.get(language_model.device.type, own)
    try:
        yield
    finally:
        config._attn_implementation = own
