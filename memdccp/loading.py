"""Opening a model by name, on its device."""

from typing import Any

from data_builders.models.pretrained import ModelName
from data_builders.sources import PathName
from memdccp.controller import Controller
from memdccp.modeling import MemDCCPModel
from memdccp.retrieval import open_memory


def load_model(name: ModelName, device: str | None = None) -> MemDCCPModel:
    return MemDCCPModel.on_device(name, device)


def load_controller(
    model: ModelName, knowledge_base: PathName | None = None, device: str | None = None, **blending: Any
) -> Controller:
    loaded = load_model(model, device)
    return Controller(loaded, None if blending.get("k") == 0 else open_memory(loaded, knowledge_base), **blending)
