"""Opening a model by name, on its device."""

from pathlib import Path
from typing import Any

from data_builders.models.sharding import choose_device
from memdccp.controller import Controller
from memdccp.modeling import MemDCCPModel
from memdccp.retrieval import open_memory


def load_model(name: str | None, device: str | None = None) -> MemDCCPModel:
    place = choose_device(device)
    return MemDCCPModel.from_pretrained(name or "bundled").to(place)


def load_controller(
    name: str | None, knowledge_base: str | Path | None = None, device: str | None = None, **blending: Any
) -> Controller:
    model = load_model(name, device)
    return Controller(model, None if blending.get("k") == 0 else open_memory(model, knowledge_base), **blending)
