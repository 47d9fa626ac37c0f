"""What a saved model's folder holds beside its weights, and opening one with clear errors."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.files.text import read_json
from data_builders.knowledge.manifest import require_known_version

BUNDLED = Path(__file__).parent / "bundled"
ENCODER, KNOWLEDGE_BASE, TEMPLATES, ADAPTERS = "encoder", "knowledge_base", "templates", "adapters"
RECORD = "training.json"


def locate_model(name: str | os.PathLike[str] | None, **hub_options: Any) -> Path:
    """The local folder of a path, a Hub id, or the bundled model (None or "bundled")."""
    return BUNDLED if name in (None, "bundled") else locate(os.fspath(name or ""), "model", **hub_options)


def part_of(model: Path | None, name: str) -> Path | None:
    return model / name if model is not None and (model / name).is_dir() else None


def locate_encoder(name: str | os.PathLike[str] | None) -> Path | None:
    """The TFSF encoder of a model, or `name` itself if it is one. None for a model that keys by motion alone."""
    folder = locate_model(name)
    is_encoder = _config_of(folder).get("model_type") == "kept_tfsf"
    return folder if is_encoder else part_of(folder, ENCODER)


def _config_of(folder: Path) -> dict[str, Any]:
    if not (folder / "config.json").is_file():
        raise InputError(f"{folder}: has no config.json, so it is not a model. Give a folder that `kept train` wrote.")
    config = read_json(folder / "config.json")
    return config if isinstance(config, dict) else {}


def read_config(folder: Path, model_types: Sequence[str], format_version: int) -> dict[str, Any]:
    config = _config_of(folder)
    if config.get("model_type") not in model_types:
        raise InputError(f"{folder}: is a {config.get('model_type')} model. Give one of type {', '.join(model_types)}.")
    require_known_version(config.get("format_version"), format_version, folder / "config.json")
    return config


def load_weights(from_pretrained: Callable[..., Any], folder: Path, **options: Any) -> Any:
    """Load safetensors, and refuse a checkpoint that would leave any weight random."""
    from safetensors import SafetensorError

    try:
        model, report = from_pretrained(folder, **options | {"output_loading_info": True, "use_safetensors": True})
    except (OSError, SafetensorError) as error:
        raise InputError(f"{folder}: its weights cannot be read ({error}). Copy or download it again.") from error
    if missing := sorted(report["missing_keys"]):
        raise InputError(f"{folder}: lacks {len(missing)} weights, such as {missing[0]}. Copy or download it again.")
    return model
