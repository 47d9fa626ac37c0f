"""Linear layers on an x86 CPU, through the oneDNN kernels that come with PyTorch.

They stand in for `linear` while a model plans. The model itself is untouched, so it trains and saves as ever.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import psutil
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from data_builders.runtime.sharding import has_bfloat16, has_onednn

_SMALLEST = 250_000  # values in a weight; below this, catching the call costs more than it saves
_MOST_OF_FREE_MEMORY = 0.5
_FEW_ROWS = 128
_LARGEST_INTEGER = 64  # AVX2 sums two products of bytes in 16 bits, which larger weights could overflow

Product = Callable[[Tensor, Tensor | None], Tensor]


class _Packed:
    """The same product, with a copy of the weight in the layout that the kernel reads, if `copy` allows."""

    def __init__(self, weight: Tensor, copy: bool) -> None:
        self._weight, self._copy = weight.detach(), copy
        self._packed: Tensor | None = None

    def __call__(self, values: Tensor, bias: Tensor | None) -> Tensor:
        weight = self._weight
        if weight.dtype == torch.float32 and values.numel() > _FEW_ROWS * weight.shape[1]:
            return functional.linear(values, weight, bias)  # PyTorch's own choice is the faster one here
        if self._packed is None:
            self._packed = torch.ops.mkldnn._reorder_linear_weight(weight, 2 * _FEW_ROWS) if self._copy else weight
        return torch.ops.mkldnn._linear_pointwise(values, self._packed, bias, "none", [], "")


class _Int8:
    """Each output has a scale of its own, and so has each token, which keeps it independent of the others in a pass."""

    def __init__(self, weight: Tensor) -> None:
        weight = weight.detach().float()
        self._scales = weight.abs().amax(dim=1).clamp(min=1e-12) / _LARGEST_INTEGER
        self._zeros = torch.zeros(len(weight), dtype=torch.long)
        self._packed = torch.ops.onednn.qlinear_prepack((weight / self._scales[:, None]).round_().char(), None)

    def __call__(self, values: Tensor, bias: Tensor | None) -> Tensor:
        rows = values.flatten(0, -2).float()
        scales = torch.maximum(rows.amax(dim=1), -rows.amin(dim=1))[:, None].clamp(min=1e-12) / 127
        integers = (rows / scales).add_(128.5).byte()
        sums = torch.ops.onednn.qlinear_pointwise(
            integers, 1.0, 128, self._packed, self._scales, self._zeros, None, 1.0, 0, torch.float32, "none", [], ""
        ).mul_(scales)
        return (sums if bias is None else sums.add_(bias)).to(values.dtype).unflatten(0, values.shape[:-1])


class _Replacing(TorchFunctionMode):
    def __init__(self, products: dict[Tensor, Product], is_exact: bool) -> None:
        self._products, self._is_exact = products, is_exact

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is functional.linear and len(args) == 3 and args[1] in self._products:
            values, weight, bias = args
            if values.dtype == weight.dtype:
                return self._products[weight](values, bias)
        if function is functional.gelu and not self._is_exact:
            return function(args[0])  # three times as quick as the form with tanh, and within 0.0005 of it
        return function(*args, **kwargs or {})


def _products(module: nn.Module, int8: bool) -> dict[Tensor, Product]:
    # PEFT's small matrices stay as they are, beside the weights that they adapt.
    layers = (layer for name, layer in module.named_modules() if isinstance(layer, nn.Linear) and "lora_" not in name)
    weights = [
        layer.weight for layer in layers if type(layer.weight) is nn.Parameter and has_onednn(layer.weight.device)
    ]
    if int8:
        return {weight: _Int8(weight) for weight in weights}
    dtypes = (torch.float32, torch.bfloat16) if has_bfloat16(torch.device("cpu")) else (torch.float32,)
    weights = [weight for weight in weights if weight.dtype in dtypes and weight.numel() >= _SMALLEST]
    copy = sum(weight.nbytes for weight in weights) < _MOST_OF_FREE_MEMORY * psutil.virtual_memory().available
    return {weight: _Packed(weight, copy) for weight in weights}


class LinearKernels:
    """Keeps one module's weights in the form that they are multiplied in. Gradients do not pass through."""

    def __init__(self) -> None:
        self._state: Any = None
        self._mode: AbstractContextManager[Any] = nullcontext()

    def of(self, module: nn.Module, state: Any, int8: bool = False) -> AbstractContextManager[Any]:
        """The context to run `module` in. Its weights are read again when `state` is not the last one."""
        if (state, int8) != self._state:
            self._state, self._mode = None, nullcontext()  # frees the old copy first
            if products := _products(module, int8):
                self._mode = _Replacing(products, is_exact=not int8)
            self._state = state, int8
        return self._mode
