"""Opening a model by name, on its device."""

from typing import TYPE_CHECKING, Any, cast

from data_builders.errors import InputError
from data_builders.sources import PathName
from memdccp.batching import Network
from memdccp.controller import Controller
from memdccp.exported import ExportedNetwork, is_exported
from memdccp.retrieval import open_memory

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName
    from memdccp.modeling import MemDCCPModel


def load_model(name: "ModelName", device: str | None = None) -> "MemDCCPModel":
    if is_exported(name):
        raise InputError(
            f"{name}: is an exported network, which only drives and builds knowledge bases. Give the model's folder."
        )
    from memdccp.modeling import MemDCCPModel

    return MemDCCPModel.on_device(name, device)


def load_network(name: "ModelName | ExportedNetwork", device: str | None = None) -> Network:
    """Load a model, or FILE.onnx, for which neither PyTorch nor transformers is imported."""
    if isinstance(name, ExportedNetwork):
        return name
    return ExportedNetwork(cast(PathName, name)) if is_exported(name) else load_model(name, device)


def controller_of(network: Network, knowledge_base: PathName | None = None, **blending: Any) -> Controller:
    return Controller(network, None if blending.get("k") == 0 else open_memory(network, knowledge_base), **blending)


def load_controller(
    model: "ModelName", knowledge_base: PathName | None = None, device: str | None = None, **blending: Any
) -> Controller:
    return controller_of(load_model(model, device), knowledge_base, **blending)
