"""Loading and saving a KeptModel: whole weights, or a base with the adapters of its stages."""

import os
import shutil
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import torch
from pydantic import TypeAdapter, ValidationError
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from transformers import AutoModelForImageTextToText, AutoProcessor

from data_builders.errors import InputError
from data_builders.files.hub import is_local
from data_builders.files.outputs import write_json
from data_builders.files.text import read_json
from data_builders.hub.checkpoints import load_weights
from data_builders.hub.folders import KNOWLEDGE_BASE, config_of, part_of, read_config
from data_builders.hub.pretrained import DrivingModel, copy_part
from data_builders.knowledge.manifest import require_known_version
from data_builders.runtime.weights import weights_state
from kept.backbones.families import BASE_MODEL_TYPES
from kept.configuration import FORMAT_VERSION, STUB, KeptConfig
from kept.folders import ADAPTERS, ENCODER, TEMPLATES, locate_model
from kept.precision import in_float32
from kept.retrieval.draft import CANDIDATES
from prompts.templates import Templates

Model = TypeVar("Model", bound=DrivingModel)
ADAPTER_CONFIG = "adapter_config.json"
_ADAPTER_WEIGHTS = "adapter_model.safetensors"
_NUMERIC_WEIGHTS = "numeric.safetensors"
PLANNING_FILE = "planning.json"
PLANNING_SETTINGS = (
    *("max_pixels", "image_size", "top_k", "key_kind", "candidates", "reasons"),
    *("history_seconds", "history_step_seconds", "horizon_seconds"),
    *("max_acceleration", "max_curvature", "adaptive_limits", "training_data"),
)
"""Those of a config that an exported checkpoint keeps in `PLANNING_FILE`."""
_OLDER_QWEN_NAMES = {r"^model\.(?=layers|embed_tokens)": "model.language_model.", r"^visual\.": "model.visual."}


def _leaves_the_dtype_open(options: dict[str, Any]) -> bool:
    return options.get("dtype") in (None, "auto") and "quantization_config" not in options


def load_model(
    cls: type[Model],
    load_whole: Callable[..., Any],
    name: str | os.PathLike[str],
    folder: Path,
    hub: dict[str, Any],
    options: dict[str, Any],
) -> Model:
    config, may_stay = options.pop("config", None), _leaves_the_dtype_open(options)
    if (folder / ADAPTER_CONFIG).is_file() and not (folder / "config.json").exists():
        return _on_plain_adapter(cls, name, folder, hub, options)
    base: Path | None
    kind = read_config(folder, [KeptConfig.model_type, *BASE_MODEL_TYPES], FORMAT_VERSION)["model_type"]
    if kind in BASE_MODEL_TYPES:
        config, base = config_on_base(name, folder), folder
    else:
        config = config if isinstance(config, KeptConfig) else _own_config(folder)
        if config.base_model and is_local(config.base_model) and not (is_local(name) or name == "bundled"):
            raise InputError(
                f"{name}: names the local folder {config.base_model} as its base, which a download may not."
            )
        base = (
            locate_model(config.base_model, **hub | {"revision": config.base_revision}) if config.base_model else None
        )
    if base is None:
        if "quantization_config" in options:
            raise InputError(f"{name}: holds whole weights, and quantization_config is for a model on a base.")
        model = load_whole(name, folder, hub, options | {"config": config})
    else:
        read_config(base, BASE_MODEL_TYPES, FORMAT_VERSION)
        vlm = load_weights(AutoModelForImageTextToText.from_pretrained, base, **options)
        config.vlm_config = vlm.config
        config._attn_implementation = vlm.config._attn_implementation
        with torch.random.fork_rng(devices=[]):  # the untrained additions are the same on every load
            torch.default_generator.manual_seed(0)
            model = cls(config, vlm)
        if getattr(vlm, "is_loaded_in_4bit", False):
            model.is_loaded_in_4bit = True  # by which PEFT picks its layers
        for module in model.children():
            if module is not vlm:
                module.to(vlm.device)
        if hasattr(vlm, "hf_device_map"):
            model.hf_device_map = vlm.hf_device_map
    if config.adapters:
        with in_float32(model, may_stay):
            for adapter in config.adapters:
                _merge_adapter(model, folder, adapter)
    try:
        model.processor = AutoProcessor.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: its tokenizer or image processor cannot be read. Copy the whole model.") from error
    model.templates = Templates.load(part_of(folder, TEMPLATES) or "default")
    model.state_when_loaded = weights_state(model, anywhere=True)
    for weight in model.parameters():
        weight.requires_grad_(weight.is_floating_point())  # those that bitsandbytes has quantised are bytes
    return model.eval()


def _on_plain_adapter(
    cls: type[Model], name: str | os.PathLike[str], folder: Path, hub: dict[str, Any], options: dict[str, Any]
) -> Model:
    """A LoRA adapter that another tool trained on a stock checkpoint, merged into that."""
    base = str(_lora_settings(folder).get("base_model_name_or_path"))
    if is_local(base) and not is_local(name):
        raise InputError(f"{name}: names the local folder {base} as its base, which a download may not.")
    model = cls.from_pretrained(base, **{key: value for key, value in hub.items() if key != "revision"}, **options)
    with in_float32(model, _leaves_the_dtype_open(options)):
        _merge(model.vlm, folder)
    model.config.base_model = model.config.base_revision = None  # that base alone no longer gives these weights
    return model


def _own_config(folder: Path) -> KeptConfig:
    try:
        return KeptConfig.from_pretrained(folder)
    except Exception as error:  # each field's validator raises its own kind
        raise InputError(f"{folder}: its config.json is damaged ({str(error)[:200]}). Copy the model again.") from error


def _plain_config(folder: Path | None, **given: Any) -> KeptConfig:
    """Return the config of a planner on a plain checkpoint: as it was exported, or else that of an untrained one."""
    untrained = {"key_kind": "place", "candidates": CANDIDATES, "keeps_frame_shape": True}
    if folder is None or not (path := folder / PLANNING_FILE).is_file():
        return KeptConfig(**untrained | given)
    saved = read_json(path)
    require_known_version(saved.get("format_version") if isinstance(saved, dict) else None, FORMAT_VERSION, path)
    kinds: dict[str, Any] = {field.name: field.type for field in fields(KeptConfig)}
    try:
        settings = {
            name: TypeAdapter(kinds[name]).validate_python(saved[name], strict=True) for name in PLANNING_SETTINGS
        }
    except (KeyError, TypeError, ValidationError) as error:
        raise InputError(f"{path}: is damaged, or lacks a setting. Export or copy the model again.") from error
    return KeptConfig(**settings | {"uses_numeric_modules": False} | given)


def config_on_base(name: str | os.PathLike[str], folder: Path) -> KeptConfig:
    """Return the config of a planner on the plain checkpoint `name`, whose files are in `folder`."""
    from transformers import AutoConfig

    local = is_local(name)
    return _plain_config(
        folder,
        vlm_config=AutoConfig.from_pretrained(folder),
        base_model=str(folder.resolve()) if local else os.fspath(name).split("@")[0],
        base_revision=None if local else folder.name,  # the Hub's cache names a snapshot by its commit
    )


def served_config(name: str | None, folder: Path | None) -> KeptConfig:
    """Return the config by which to prompt a model of any family on a server. `folder` holds its files, if any does."""
    if folder is not None and config_of(folder).get("model_type") == KeptConfig.model_type:
        raise InputError(f"{name}: is a KEPT model, which no server loads. Serve and name what `kept export` writes.")
    return _plain_config(folder, uses_numeric_modules=False)


def _lora_settings(adapter: Path) -> dict[str, Any]:
    settings = read_json(adapter / ADAPTER_CONFIG)
    if not isinstance(settings, dict) or settings.get("peft_type") != "LORA" or settings.get("megatron_config"):
        raise InputError(f"{adapter}: is not a plain LoRA adapter. Other kinds can import code, so it was not loaded.")
    if not (adapter / _ADAPTER_WEIGHTS).is_file():
        raise InputError(f"{adapter}: has no adapter_model.safetensors. Save the adapter as safetensors.")
    return settings


def _merge(model: Any, adapter: Path) -> None:
    from peft import PeftModel

    _lora_settings(adapter)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Found missing adapter keys")
            tuned = PeftModel.from_pretrained(model, str(adapter), torch_device="cpu", key_mapping=_OLDER_QWEN_NAMES)
            tuned.merge_and_unload()
    except (RuntimeError, ValueError, SafetensorError, UserWarning) as error:
        raise InputError(f"{adapter}: is damaged, or was trained on another base. Copy the model again.") from error


def _merge_adapter(model: DrivingModel, folder: Path, name: str) -> None:
    adapter = folder / ADAPTERS / name
    if not name.isalnum() or not (adapter / _ADAPTER_WEIGHTS).is_file():
        raise InputError(f"{folder}: lacks the adapter {name!r} that its config.json names. Copy the whole model.")
    if model.config.is_legacy:
        _merge(model, adapter)
        return
    _merge(model.vlm, adapter)
    try:
        weights = load_file(adapter / _NUMERIC_WEIGHTS)
        is_whole = bool(weights) or not model.config.uses_numeric_modules
        is_whole &= not model.load_state_dict(weights, strict=False).unexpected_keys
    except (OSError, SafetensorError, RuntimeError):
        is_whole = False
    if not is_whole:
        raise InputError(f"{adapter / _NUMERIC_WEIGHTS}: is missing or damaged. Copy the model again.")


def write_stage(trained: Path, folder: Path, config: KeptConfig) -> None:
    """Write the adapter that PEFT saved in `trained` as a plain LoRA adapter of the stock vision-language model.

    Our numeric modules, which the stage trained whole, go into a file of their own beside it.
    """
    outer, lora, numeric = "base_model.model.", {}, {}
    for name, weight in load_file(trained / _ADAPTER_WEIGHTS).items():
        if name.startswith(f"{outer}vlm."):
            lora[outer + name.removeprefix(f"{outer}vlm.")] = weight
        else:
            numeric[name.removeprefix(outer)] = weight
    settings = read_json(trained / ADAPTER_CONFIG)
    settings["target_modules"] = settings["target_modules"].removeprefix(r"vlm\.")
    settings |= {"base_model_name_or_path": config.base_model, "revision": config.base_revision}
    folder.mkdir(exist_ok=True)
    write_json(folder / ADAPTER_CONFIG, settings | {"modules_to_save": None, "auto_mapping": None})
    save_file(lora, folder / _ADAPTER_WEIGHTS, {"format": "pt"})
    save_file(numeric, folder / _NUMERIC_WEIGHTS, {"format": "pt"})


def save_parts(model: DrivingModel, folder: Path) -> None:
    """What the planner needs beside its weights, config and knowledge base."""
    if model.processor is not None:
        model.processor.save_pretrained(folder)
    if model.templates is not None:
        model.templates.save(folder / TEMPLATES)
    copy_part(ENCODER, model.folder, folder)


def save_adapters(model: DrivingModel, folder: Path) -> None:
    """The model in the form that it was loaded in: its adapters, and the name or the weights of their base."""
    if model.folder is None or model.state_when_loaded != weights_state(model, anywhere=True):
        raise InputError(
            "The weights have changed since they were loaded, so the adapters are stale. Pass merged=True."
        )
    folder.mkdir()
    STUB.write_config(model.config, folder)
    save_parts(model, folder)
    for name in (ADAPTERS, KNOWLEDGE_BASE):
        copy_part(name, model.folder, folder)
    for weights in () if model.config.base_model else model.folder.glob("model*.safetensors*"):
        shutil.copyfile(weights, folder / weights.name)
