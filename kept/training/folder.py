"""The folder of a training run. After each finished step it is a whole, usable model."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import AutoProcessor, set_seed

from data_builders.errors import InputError
from data_builders.files.outputs import require_vacant, staged, write_json
from data_builders.files.text import read_json
from data_builders.knowledge.manifest import require_known_version
from kept.configuration import BASE_MODEL_TYPES, FORMAT_VERSION, KeptConfig
from kept.folders import ENCODER, KNOWLEDGE_BASE, RECORD, TEMPLATES, locate_model, read_config
from kept.modeling import KeptModel
from kept.storage import config_on_base, write_config
from kept.training.recipe import Recipe
from kept.training.scratch import new_model
from prompts.templates import Templates

_MODEL_SETTINGS = ("max_pixels", "image_size", "top_k", "max_acceleration", "max_curvature")
_FIXED_AT_START = {"base", "architecture", "model", "templates", "seed", "split"}


@dataclass(frozen=True)
class RunFolder:
    """`training.json` lists the steps begun, in order, with a fingerprint of their data and settings."""

    path: Path

    def record(self) -> dict[str, Any]:
        record = read_json(self.path / RECORD)
        if not isinstance(record, dict) or not {"recipe", "steps"} <= record.keys():
            raise InputError(f"{self.path / RECORD}: is not a record of ours. Choose another folder.")
        require_known_version(record.get("format_version"), FORMAT_VERSION, self.path / RECORD)
        return record

    def finished(self) -> dict[str, Any]:
        """The validation metrics of each finished step."""
        return {name: step["metrics"] for name, step in self.record()["steps"].items() if "metrics" in step}

    def checkpoints(self, step: str) -> Path:
        return self.path / "checkpoints" / step

    def open(self, recipe: Recipe) -> None:
        """Create the untrained model, or check that the run here started from the same settings."""
        settings = recipe.model_dump(mode="json")
        if (self.path / RECORD).exists():
            record = self.record()
            for name in sorted(_FIXED_AT_START):
                if record["recipe"][name] != settings[name]:
                    raise InputError(
                        f"{self.path}: was started with another `{name}`. Use that recipe or a new folder."
                    )
            self.write_record(record)
            return
        require_vacant(self.path)
        for name in recipe.model.keys() - set(_MODEL_SETTINGS):
            raise InputError(f"The recipe's model.{name} is not a setting. They are {', '.join(_MODEL_SETTINGS)}.")
        with staged(self.path) as scratch:
            config = _write_start(recipe, scratch)
            record = {"format_version": FORMAT_VERSION, "recipe": settings, "base_plans": config.plans_with_head}
            write_json(scratch / RECORD, record | {"steps": {}})

    def write_record(self, record: dict[str, Any]) -> None:
        """The record is the truth, and config.json follows it."""
        write_json(self.path / RECORD, record)
        finished = self.finished()
        config = KeptConfig.from_pretrained(self.path)
        config.adapters = [name for name in finished if name in ("a", "b", "c")]
        config.plans_with_head = record["base_plans"] or bool(finished.keys() - {"encoder", "a"})
        write_config(config, self.path)
        for name in finished:
            shutil.rmtree(self.checkpoints(name), ignore_errors=True)
        if (checkpoints := self.path / "checkpoints").is_dir() and not any(checkpoints.iterdir()):
            checkpoints.rmdir()

    def begin(self, step: str, fingerprint: str, recipe: Recipe) -> None:
        record = self.record()
        earlier = record["steps"].get(step)
        if earlier and earlier["fingerprint"] != fingerprint:
            if "metrics" in earlier:
                raise InputError(f"{self.path}: holds step {step} from other data or settings. Choose a new folder.")
            if any(self.checkpoints(step).glob("checkpoint-*")):
                raise InputError(
                    f"{self.checkpoints(step)}: holds checkpoints from other data or settings. "
                    "Repeat the first command to resume, or delete that folder to start the step again."
                )
        if not earlier or "metrics" not in earlier:
            record["steps"].pop(step, None)
            record["steps"][step] = {"fingerprint": fingerprint}
            section = "warmup" if step.startswith("warmup") else step
            record["recipe"][section] = recipe.model_dump(mode="json")[section]
            self.write_record(record)

    def finish(self, step: str, metrics: dict[str, Any]) -> None:
        record = self.record()
        record["steps"][step]["metrics"] = metrics
        self.write_record(record)


def _write_start(recipe: Recipe, folder: Path) -> KeptConfig:
    """A Qwen base is only named. A new or a KEPT base is copied, so that it cannot change under the adapters."""
    set_seed(recipe.seed)
    model: KeptModel | None
    if recipe.base is None:
        if recipe.architecture is None:
            raise InputError("The recipe has neither `base` nor `architecture`. Give one.")
        model = new_model(recipe.architecture)
    else:
        source = locate_model(recipe.base)
        kind = read_config(source, [KeptConfig.model_type, *BASE_MODEL_TYPES], FORMAT_VERSION)["model_type"]
        model = KeptModel.from_pretrained(source) if kind == KeptConfig.model_type else None
    if model is None:
        config = config_on_base(str(recipe.base), source)
        AutoProcessor.from_pretrained(source).save_pretrained(folder)
    else:
        model.save_pretrained(folder)
        config = model.config
        # The base's encoder carries over, and the knowledge base is made from this run's data.
        shutil.rmtree(folder / KNOWLEDGE_BASE, ignore_errors=True)
    if recipe.templates or not (folder / TEMPLATES).exists():
        Templates.load(recipe.templates or "default").save(folder / TEMPLATES)
    config.update(recipe.model)
    write_config(config, folder)
    return config


def replace_part(source: Path, destination: Path) -> None:
    """Move a finished part, such as the encoder or an adapter, into its place."""
    shutil.rmtree(destination, ignore_errors=True)
    destination.parent.mkdir(exist_ok=True)
    source.rename(destination)
    if destination.name == ENCODER:  # its keys are the old encoder's
        shutil.rmtree(destination.with_name(KNOWLEDGE_BASE), ignore_errors=True)
