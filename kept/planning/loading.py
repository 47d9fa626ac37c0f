"""Opening a planner by name, on its device or behind a server."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.hub import is_local
from data_builders.hub.folders import part_of
from data_builders.runtime.sharding import choose_device, has_bfloat16, require_dtype
from data_builders.sources import PathName
from kept.planning.plans import Planner, PlanOptions

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName

_SETTINGS_FILES = ["config.json", "planning.json", "templates/*", "knowledge_base/*", "encoder/*"]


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


@dataclass(frozen=True)
class ServerOptions:
    """The fields are the keywords of `kept.predict`."""

    server: str | None = None
    server_model: str | None = None
    server_timeout: float | None = None
    batch_size: int = 8

    def __post_init__(self) -> None:
        for name in ("server_model", "server_timeout"):
            if self.server is None and getattr(self, name) is not None:
                raise InputError(f"{setting(name)} is for a model on a server. Give {setting('server')} too.")


def _settings_folder(name: "ModelName") -> Path | None:
    """Return the folder of a served model's settings. A name that can be neither a path nor a Hub id has none."""
    from kept.folders import locate_model

    if name is None or (isinstance(name, str) and name != "bundled" and "/" not in name and not is_local(name)):
        return None
    try:
        return locate_model(name, allow_patterns=_SETTINGS_FILES)
    except InputError as error:
        raise InputError(
            f"{error} If only the server knows that name, give it as {setting('server_model')}."
        ) from error


def load_served_model(
    name: "ModelName", served: ServerOptions, device: Any = None, templates: PathName | None = None
) -> Any:
    """Return a `ServedModel`. No weights are read: `name` gives the prompt's settings, and the name to ask for."""
    from kept.engines.chat import ChatServer
    from kept.engines.served import TIMEOUT_S, ServedModel
    from kept.folders import TEMPLATES
    from kept.storage import PLANNING_FILE, served_config
    from prompts.templates import Templates

    assert served.server is not None
    folder = _settings_folder(name)
    label = os.fspath(name) if isinstance(name, str | os.PathLike) else getattr(name, "name_or_path", None)
    timeout = TIMEOUT_S if served.server_timeout is None else served.server_timeout
    server = ChatServer(served.server, served.server_model or label, timeout, served.batch_size)
    if name is None and server.is_on_this_machine and (Path(server.model) / PLANNING_FILE).is_file():
        folder = Path(server.model)  # it serves what `kept export` wrote, which needs its own prompt
    own = Templates.load(part_of(folder, TEMPLATES) or "default")
    chosen = Templates.load(os.fspath(templates), own) if templates else own
    return ServedModel(
        server, served_config(label, folder), chosen, label or server.model, folder, choose_device(device)
    )


def open_model(
    name: "ModelName",
    served: ServerOptions,
    device: str | None = None,
    dtype: Any = "auto",
    templates: PathName | None = None,
) -> Any:
    """Return the model behind the server if there is one, and otherwise load it."""
    from kept.engines.served import ServedModel

    if isinstance(name, ServedModel):
        return name
    if served.server is None:
        return load_model(name, device, dtype, templates)
    if dtype != "auto":
        raise InputError(f"{setting('dtype')} is for loading, and a server has loaded this model. Leave it out.")
    return load_served_model(name, served, device, templates)


def load_planner(
    name: "ModelName",
    knowledge_base: PathName | None,
    options: PlanOptions,
    encoder: PathName | None = None,
    templates: PathName | None = None,
    device: str | None = None,
    dtype: Any = "auto",
    detector: str | None = None,
    served: ServerOptions | None = None,
) -> Planner:
    from data_builders.perception.sight import load_detector
    from kept.planning.planner import KeptPlanner
    from kept.retrieval.retriever import open_retriever

    model = open_model(name, served or ServerOptions(), device, dtype, templates)
    retriever = None
    if options.top_k != 0:
        retriever = open_retriever(model.folder, knowledge_base, encoder, model.device, **model.hub_access or {})
    return KeptPlanner(model, retriever, options, detector=load_detector(detector, model.device))
