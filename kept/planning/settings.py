"""What a caller's options come to, for one model and its memory."""

from dataclasses import dataclass

import numpy as np

from data_builders.arguments import setting
from data_builders.errors import InputError
from kept.engines.served import ServedModel
from kept.modeling import KeptModel
from kept.planning.plans import PlanOptions

_REASONING_TOKENS = 64  # for a model that has learnt to reason, which ends by itself


@dataclass(frozen=True)
class PlannerSettings:
    top_k: int
    """How many exemplars are worked examples."""
    candidates: int
    """How many are retrieved for the draft, or for an earlier format's gate. 0 plans with neither."""
    decoding: str
    reasoning_tokens: int
    has_markers: bool
    """Whether the prompt has the tokens at which numbers enter, and which the head reads."""

    @property
    def retrieved(self) -> int:
        return max(self.top_k, self.candidates)


def _require_options(model: KeptModel | ServedModel, options: PlanOptions, top_k: int, has_memory: bool) -> None:
    config, name = model.config, model.name_or_path
    for option, count in (("top_k", top_k), ("reasoning_tokens", options.reasoning_tokens)):
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{option} is {count!r}. Give a whole number, 0 or more.")
    if top_k and not has_memory:
        raise InputError(f"{name}: has no knowledge base of its own. Give one, or give {setting('top_k', 0)}.")
    if options.decoding not in (None, "head", "text"):
        raise InputError(f"decoding is {options.decoding!r}. Choose head or text.")
    if options.decoding == "head" and options.reasoning_tokens:
        raise InputError("Reasoning is text, and head decoding writes none. Use text decoding.")
    if options.decoding == "head" and not config.uses_numeric_modules:
        raise InputError(f"{name}: runs with no numeric head, and answers in writing. Use text decoding.")
    if options.int8 and isinstance(model, ServedModel):
        raise InputError(f"{name}: runs on a server, which chooses its own precision. Plan without int8.")
    if options.int8 and model.device.type != "cpu":
        raise InputError(f"int8 needs a CPU, and this model is on {model.device}. Plan without it.")
    if options.gate not in (None, True, False):
        raise InputError(f"gate is {options.gate!r}. Give True, False or None.")
    if options.gate and config.is_legacy and not config.plans_with_gate:
        raise InputError(f"{name}: has no trained memory gate. Plan without it, or train Stage C.")
    if options.gate and not config.candidates:
        raise InputError(f"{name}: starts from no draft. Plan without the gate, or train with memory.candidates.")
    if isinstance(model, KeptModel) and model.processor is None:
        raise InputError("The model has no processor. Load it with KeptModel.from_pretrained.")


def resolve(
    model: KeptModel | ServedModel, options: PlanOptions, has_memory: bool, training: bool = False
) -> PlannerSettings:
    """Fill in what `options` leave to the model, and refuse what it cannot do. In `training`, every part is used."""
    config = model.config
    top_k = (config.top_k if has_memory else 0) if options.top_k is None else options.top_k
    _require_options(model, options, top_k, has_memory)
    decoding = options.decoding or ("head" if config.plans_with_head and not options.reasoning_tokens else "text")

    weighs = options.gate is not False
    if config.is_legacy and not training:
        weighs = config.plans_with_gate and weighs and (options.gate or decoding == "head" or config.reasons)
    candidates = 0
    if top_k and weighs and config.candidates:
        candidates = max(top_k, config.candidates) if options.top_k is None or training else top_k

    # An untrained head returns the draft, so it can be asked wherever there is one.
    if decoding == "head" and not (config.plans_with_head or candidates):
        raise InputError(f"{model.name_or_path}: has no trained numeric head. Use text decoding, or train Stage C.")
    reasoning_tokens = options.reasoning_tokens or (_REASONING_TOKENS if config.reasons else 0)
    has_markers = config.uses_numeric_modules and (training or config.plans_with_head or decoding == "head")
    return PlannerSettings(top_k, candidates, decoding, reasoning_tokens, has_markers)
