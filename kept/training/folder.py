"""The folder of a training run. After each finished step it is a whole, usable model."""

import shutil
from pathlib import Path
from typing import Any

from transformers import AutoProcessor, set_seed

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.hub.folders import KNOWLEDGE_BASE, RECORD, read_config
from data_builders.training.runs import Run
from kept.backbones.families import BASE_MODEL_TYPES
from kept.backbones.layout import LAYOUTS
from kept.configuration import FORMAT_VERSION, STUB, KeptConfig
from kept.folders import ENCODER, TEMPLATES, locate_model
from kept.modeling import KeptModel
from kept.storage import config_on_base
from kept.training.recipe import Recipe
from kept.training.scratch import grow, new_model
from prompts.templates import Templates

_MODEL_SETTINGS = (
    "history_seconds",
    "history_step_seconds",
    "horizon_seconds",
    "max_pixels",
    "image_size",
    "keeps_frame_shape",
    "uses_numeric_modules",
    "top_k",
    "layout",
    "max_acceleration",
    "max_curvature",
    "adaptive_limits",
)
_FIXED_AT_START = {
    *("base", "architecture", "model", "templates", "seed"),
    *("split", "most_clips", "memory", "guidance", "grow"),
}


def require_model_settings(recipe: Recipe) -> None:
    if unknown := sorted(recipe.model.keys() - set(_MODEL_SETTINGS)):
        raise InputError(f"The recipe's model.{unknown[0]} is not a setting. They are {', '.join(_MODEL_SETTINGS)}.")
    if recipe.model.get("uses_numeric_modules") is False and recipe.model.get("layout", "paper") != "paper":
        raise InputError("The recipe's model.layout pools frames, which no other engine does. Leave it out for export.")
    if recipe.model.get("layout", "paper") not in LAYOUTS:
        raise InputError(f"The recipe's model.layout is {recipe.model['layout']!r}. Choose from {', '.join(LAYOUTS)}.")


def templates_of(recipe: Recipe) -> str | None:
    """Those that it names, or else its layout's. None keeps the base's."""
    return recipe.templates or {"fast": "fast", "paper": "default"}.get(recipe.model.get("layout", ""))


class RunFolder(Run):
    def require_current(self) -> None:
        """Refuse a run that an earlier release began, whose stages this one cannot add to."""
        if (self.path / RECORD).exists() and (config := KeptConfig.from_pretrained(self.path)).is_legacy:
            raise InputError(
                f"{self.path}: is a model of format version {config.format_version}, which plans as before but cannot "
                f"be trained in place. Give it as {setting('base')}, and train into a new folder."
            )

    def start(self, recipe: Recipe, origins: set[str]) -> None:
        require_model_settings(recipe)
        self.require_current()

        def begin(folder: Path) -> dict[str, bool]:
            config = _write_start(recipe, origins, folder)
            return {"base_plans": config.plans_with_head, "base_reasons": config.reasons}

        self.open(recipe, _FIXED_AT_START, begin)

    def write_record(self, record: dict[str, Any]) -> None:
        """The record is the truth, and config.json follows it."""
        super().write_record(record)
        finished = self.finished()
        config = KeptConfig.from_pretrained(self.path)
        config.adapters = [name for name in finished if name in ("a", "b", "c")]
        has_planned = record["base_plans"] or bool(finished.keys() - {"encoder", "a"})
        config.plans_with_head = has_planned and config.uses_numeric_modules
        recipe, config.reasons = record["recipe"], record.get("base_reasons", False)
        if "c" in finished and recipe["c"]["text_weight"]:
            config.reasons = recipe.get("guidance", {}).get("reasons", False)
        STUB.write_config(config, self.path)


def _write_start(recipe: Recipe, origins: set[str], folder: Path) -> KeptConfig:
    """A stock base is only named. A new or a KEPT base is copied, so that it cannot change under the adapters."""
    set_seed(recipe.seed)
    model: KeptModel | None
    if recipe.base is None:
        model = new_model(recipe.architecture)
    else:
        source = locate_model(recipe.base)
        kind = read_config(source, [KeptConfig.model_type, *BASE_MODEL_TYPES], FORMAT_VERSION)["model_type"]
        model = KeptModel.from_pretrained(source) if kind == KeptConfig.model_type else None
    if model is None:
        config = config_on_base(str(recipe.base), source)
        AutoProcessor.from_pretrained(source).save_pretrained(folder)
    else:
        model.upgrade()
        if recipe.base is None or recipe.warm_up_base:  # only a warm-up would train what is added
            grow(model, recipe.grow)
        model.save_pretrained(folder)
        config = KeptConfig.from_pretrained(folder)
        # The base's encoder carries over, and the knowledge base is made from this run's data.
        shutil.rmtree(folder / KNOWLEDGE_BASE, ignore_errors=True)
    if templates_of(recipe) or not (folder / TEMPLATES).exists():
        Templates.load(templates_of(recipe) or "default").save(folder / TEMPLATES)
    config.key_kind, config.candidates = recipe.memory.keys, recipe.memory.candidates
    config.update(recipe.model)
    if not config.uses_numeric_modules:
        if model is not None and model.time_embedding.weight.any():
            raise InputError(
                f"{recipe.base}: was trained with the numeric modules. Start from what `kept export` writes."
            )
        config.plans_with_head = config.keeps_frame_shape = False  # other engines' processors choose the shape
    config.note_data(origins)
    STUB.write_config(config, folder)
    return config


def replace_part(source: Path, destination: Path) -> None:
    """Move a finished part, such as the encoder or an adapter, into its place."""
    shutil.rmtree(destination, ignore_errors=True)
    destination.parent.mkdir(exist_ok=True)
    source.rename(destination)
    if destination.name == ENCODER:  # its keys are the old encoder's
        shutil.rmtree(destination.with_name(KNOWLEDGE_BASE), ignore_errors=True)
