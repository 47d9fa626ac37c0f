"""Loading and saving a KeptModel: whole weights, or a base with the adapters of its stages."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from safetensors import SafetensorError
from transformers import AutoModelForImageTextToText, AutoProcessor

from data_builders.errors import InputError
from data_builders.models.folders import KNOWLEDGE_BASE, RECORD, load_weights, part_of, read_config
from data_builders.models.pretrained import copy_part, split_options
from kept.configuration import BASE_MODEL_TYPES, FORMAT_VERSION, STUB, KeptConfig
from kept.folders import ADAPTERS, ENCODER, TEMPLATES, locate_model
from prompts.templates import Templates

if TYPE_CHECKING:
    from kept.modeling import KeptModel


def load_model(
    cls: "type[KeptModel]", load_whole: Callable[..., Any], name: str | os.PathLike[str], options: dict[str, Any]
) -> "KeptModel":
    hub, options = split_options(options)
    folder = locate_model(name, **hub) / options.pop("subfolder", "")
    config = options.pop("config", None)
    if (
        read_config(folder, [KeptConfig.model_type, *BASE_MODEL_TYPES], FORMAT_VERSION)["model_type"]
        in BASE_MODEL_TYPES
    ):
        config, base = config_on_base(name, folder), folder
    else:
        config = config if isinstance(config, KeptConfig) else cls.config_class.from_pretrained(folder)
        hub["revision"] = config.base_revision
        base = locate_model(config.base_model, **hub) if config.base_model else None
    if base is None:
        model = load_weights(load_whole, folder, config=config, **options)
    else:
        read_config(base, BASE_MODEL_TYPES, FORMAT_VERSION)
        vlm = load_weights(AutoModelForImageTextToText.from_pretrained, base, **options)
        config.vlm_config = vlm.config
        config._attn_implementation = vlm.config._attn_implementation
        with torch.random.fork_rng(devices=[]):  # the untrained additions are the same on every load
            torch.default_generator.manual_seed(0)
            model = cls(config, vlm)
        for module in model.children():
            if module is not vlm:
                module.to(vlm.device)
        if hasattr(vlm, "hf_device_map"):
            model.hf_device_map = vlm.hf_device_map
    for adapter in config.adapters:
        _merge_adapter(model, folder, adapter)
    try:
        model.processor = AutoProcessor.from_pretrained(folder, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: its tokenizer or image processor cannot be read. Copy the whole model.") from error
    model.templates = Templates.load(part_of(folder, TEMPLATES) or "default")
    model.folder, model.name_or_path = folder, os.fspath(name)
    return model.requires_grad_(True).eval()


def config_on_base(name: str | os.PathLike[str], folder: Path) -> KeptConfig:
    """The config of an untrained planner on the Qwen checkpoint `name`, whose files are in `folder`."""
    from transformers import AutoConfig

    local = Path(name).expanduser().exists()
    return KeptConfig(
        vlm_config=AutoConfig.from_pretrained(folder),
        base_model=str(folder.resolve()) if local else os.fspath(name),
        base_revision=None if local else folder.name,  # the Hub's cache names a snapshot by its commit
    )


def _merge_adapter(model: "KeptModel", folder: Path, name: str) -> None:
    from peft import PeftModel

    adapter = folder / ADAPTERS / name
    if not name.isalnum() or not (adapter / "adapter_model.safetensors").is_file():
        raise InputError(f"{folder}: lacks the adapter {name!r} that its config.json names. Copy the whole model.")
    try:
        PeftModel.from_pretrained(model, str(adapter), torch_device="cpu").merge_and_unload()
    except (RuntimeError, ValueError, SafetensorError) as error:
        raise InputError(f"{adapter}: is damaged, or was trained on another base. Copy the model again.") from error


def save_model(model: "KeptModel", save_weights: Callable[..., Any], folder: Path, options: dict[str, Any]) -> None:
    if (folder / RECORD).exists():
        raise InputError(f"{folder}: is a training run, whose adapters need its weights as they are. Save elsewhere.")
    config = model.config
    config.base_model, config.base_revision, config.adapters = None, None, []
    save_weights(folder, **{"save_original_format": False} | options)
    if not options.get("is_main_process", True):
        return
    STUB.write_config(config, folder)
    if model.processor is not None:
        model.processor.save_pretrained(folder)
    if model.templates is not None:
        model.templates.save(folder / TEMPLATES)
    for name in (ENCODER, KNOWLEDGE_BASE):
        copy_part(name, model.folder, folder)
