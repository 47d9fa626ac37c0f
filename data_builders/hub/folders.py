"""A saved model's folder: finding it, and opening it with clear errors."""

import hashlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.files.text import read_json
from data_builders.knowledge.manifest import require_known_version

KNOWLEDGE_BASE = "knowledge_base"
RECORD = "training.json"
MODEL_TYPES = ("kept", "kept_tfsf", "rag_tp", "memdccp")
HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")


def locate_or_bundled(bundled: Path, name: str | Any, **hub_options: Any) -> Path:
    """The local folder of a path, a Hub id, a loaded model, or the bundled model (None or "bundled")."""
    if not isinstance(name, str | os.PathLike | None):
        if getattr(name, "folder", None) is None:
            raise InputError(f"The model is a {type(name).__name__} with no folder. Give a saved model, or its name.")
        return name.folder
    return bundled if name in (None, "bundled") else locate(os.fspath(name or ""), "model", **hub_options)


def part_of(model: Path | None, name: str) -> Path | None:
    return model / name if model is not None and (model / name).is_dir() else None


def config_of(folder: Path) -> dict[str, Any]:
    if not (folder / "config.json").is_file():
        raise InputError(f"{folder}: has no config.json, so it is not a model. Give a folder that `train` wrote.")
    config = read_json(folder / "config.json")
    return config if isinstance(config, dict) else {}


def read_config(folder: Path, model_types: Sequence[str], format_version: int) -> dict[str, Any]:
    config = config_of(folder)
    if config.get("model_type") not in model_types:
        raise InputError(f"{folder}: is a {config.get('model_type')} model. Give one of type {', '.join(model_types)}.")
    require_known_version(config.get("format_version"), format_version, folder / "config.json")
    refuse_code(config, folder / "config.json")
    return config


def refuse_code(config: dict[str, Any], path: Path) -> None:
    """transformers fetches and runs a kernel that a config names as its implementation, or a timm model."""
    for name, value in config.items():
        names_kernel = "implementation" in name and "/" in str(value)
        if names_kernel or name in ("transformers_weights", "kernel_config") or "timm" in str(config.get("model_type")):
            raise InputError(f"{path}: its {name} would load code or files from elsewhere. Delete that setting.")
        if isinstance(value, dict):
            refuse_code(value, path)


def fingerprint_weights(weights: Iterable[Any], settings: tuple[Any, ...], rounded: bool = False) -> str:
    """Sixteen digits that change with any of the tensors or settings.

    `rounded` gives the same digits for a model that was loaded in bfloat16.
    """
    weights = (weight.bfloat16() if rounded else weight for weight in weights)
    summary = hashlib.sha256(repr(settings).encode())
    # Sorted by content, since parameter names change between releases of transformers.
    values = (weight.detach().float().cpu().contiguous().numpy().tobytes() for weight in weights)
    for digest in sorted(hashlib.sha256(value).digest() for value in values):
        summary.update(digest)
    return summary.hexdigest()[:16]
