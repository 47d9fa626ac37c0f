"""Opening a planner by name, on its device."""

import os
from typing import TYPE_CHECKING, Any

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.runtime.sharding import has_bfloat16, require_dtype
from data_builders.sources import PathName
from kept.planning.plans import Planner, PlanOptions

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def suit_dtype(model: Any) -> None:
    """Turn a bfloat16 model into float32 if its device would have to emulate bfloat16."""
    import torch

    from data_builders.runtime.weights import weights_state

    if model.dtype != torch.bfloat16 or has_bfloat16(model.device):
        return
    is_as_loaded = model.state_when_loaded == weights_state(model, anywhere=True)
    model.float()
    if is_as_loaded:
        model.state_when_loaded = weights_state(model, anywhere=True)


def load_model(
    name: "ModelName", device: str | None = None, dtype: Any = "auto", templates: PathName | None = None
) -> Any:
    from kept.modeling import KeptModel
    from prompts.templates import Templates

    dtype = require_dtype(dtype)
    if isinstance(name, KeptModel) and dtype != "auto":
        raise InputError(f"{setting('dtype')} is for loading, and this model is loaded. Give it to from_pretrained.")
    model = KeptModel.on_device(name, device, dtype=dtype)
    if dtype == "auto" and model is not name:
        suit_dtype(model)
    if templates:
        model.templates = Templates.load(os.fspath(templates), model.templates)
    return model


def load_planner(
    name: "ModelName",
    knowledge_base: PathName | None,
    options: PlanOptions,
    encoder: PathName | None = None,
    templates: PathName | None = None,
    device: str | None = None,
    dtype: Any = "auto",
    detector: str | None = None,
) -> Planner:
    from data_builders.perception.sight import load_detector
    from kept.planning.planner import KeptPlanner
    from kept.retrieval.retriever import open_retriever

    model = load_model(name, device, dtype, templates)
    retriever = None
    if options.top_k != 0:
        retriever = open_retriever(model.folder, knowledge_base, encoder, model.device, **model.hub_access or {})
    return KeptPlanner(model, retriever, options, detector=load_detector(detector, model.device))
