"""Causal attention on a GPU for tokens that follow a cached prefix.

transformers gives such tokens a mask, which rules out the flash kernel.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn import functional
from torch.nn.attention.bias import causal_lower_right
from transformers import AttentionInterface

_NAME = "kept_after_prefix"


def attend_without_mask(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: None, scaling: float, **unused: Any
) -> tuple[Tensor, None]:
    """Return (batch, new tokens, heads, size), for queries (batch, heads, new tokens, size) of the last keys.

    SDPA takes this bias as a flag of its fused kernels, and builds no tensor for it.
    """
    key, value = (part.repeat_interleave(query.shape[1] // key.shape[1], dim=1) for part in (key, value))
    causal = causal_lower_right(query.shape[2], key.shape[2])
    return functional.scaled_dot_product_attention(query, key, value, causal, scale=scaling).transpose(1, 2), None


AttentionInterface.register(_NAME, attend_without_mask)


@contextmanager
def after_prefix(language_model: Any) -> Iterator[None]:
    """Use that attention for one unpadded sequence, if the model would use SDPA with CUDA."""
    config = language_model.config
    own = config._attn_implementation
    slides = getattr(language_model, "has_sliding_layers", False)
    if own == "sdpa" and not slides and language_model.device.type == "cuda":
        config._attn_implementation = _NAME
    try:
        yield
    finally:
        config._attn_implementation = own
