"""QLoRA: the frozen language model's linear layers in 4 bits, through bitsandbytes."""

import re
from typing import Any

from data_builders.errors import InputError
from kept.modeling import KeptModel


def require_bitsandbytes() -> Any:
    try:
        import bitsandbytes
    except ImportError as error:
        raise InputError("The recipe's `load_in_4bit` needs bitsandbytes: pip install 'kept-driving[qlora]'") from error
    return bitsandbytes


def quantize(model: KeptModel, device: Any) -> None:
    """Move `model` to `device`, a layer at a time, with those layers as NF4.

    It comes after earlier stages' adapters are merged, whose small changes a merge into 4 bits would round away.
    """
    layers = require_bitsandbytes().nn
    names = [name for name, _ in model.named_modules() if re.fullmatch(model.backbone.lora_targets, name)]
    for name in names:
        old = model.get_submodule(name)
        if isinstance(old, layers.Linear4bit):
            continue
        shape = old.in_features, old.out_features, old.bias is not None
        new = layers.Linear4bit(*shape, compute_dtype=old.weight.dtype, quant_type="nf4", device="meta")
        new.weight = layers.Params4bit(old.weight.data, requires_grad=False, quant_type="nf4", module=new)
        new.bias = old.bias
        new.support_avx512bf16_for_cpu = False  # or the first validation repacks it into a form that cannot train
        model.set_submodule(name, new.to(device))
    model.to(device)
    model.is_loaded_in_4bit = True  # by which PEFT picks its layers
