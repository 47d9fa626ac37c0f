"""Every family in this folder, by the `model_type` of its checkpoints."""

import inspect
import pkgutil
from importlib import import_module
from typing import Any

from data_builders.errors import InputError
from kept import backbones
from kept.backbones.base import Backbone


def _find() -> dict[str, Backbone]:
    found = {}
    for module in pkgutil.iter_modules(backbones.__path__, f"{backbones.__name__}."):
        for _, family in inspect.getmembers(import_module(module.name), inspect.isclass):
            if issubclass(family, Backbone) and not inspect.isabstract(family):
                found.update(dict.fromkeys(family.model_types, family()))
    return found


FAMILIES = _find()
BASE_MODEL_TYPES = tuple(sorted(FAMILIES))


def backbone_of(vlm_config: Any) -> Backbone:
    if vlm_config.model_type not in FAMILIES:
        raise InputError(f"KEPT has no backbone for {vlm_config.model_type}. It has {', '.join(BASE_MODEL_TYPES)}.")
    return FAMILIES[vlm_config.model_type]
