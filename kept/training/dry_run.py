"""What a run would do, worked out from its data, its recipe and the base's processor. No weight is loaded."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoProcessor, TrainingArguments
from trl import SFTConfig

from data_builders.drives.clip import Clip
from data_builders.hub.folders import part_of, read_config
from data_builders.runtime.sharding import process_state
from data_builders.training.loop import training_arguments
from kept.backbones.families import BASE_MODEL_TYPES
from kept.batching import Batcher
from kept.configuration import FORMAT_VERSION, KeptConfig
from kept.folders import TEMPLATES, locate_model
from kept.retrieval.draft import Draft, draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.storage import config_on_base
from kept.training.folder import require_model_settings, templates_of
from kept.training.quantization import require_bitsandbytes
from kept.training.recipe import Recipe, StageSettings
from kept.training.schedule import Schedule
from kept.training.scratch import add_phrases, new_model
from kept.training.stages import lora_config
from prompts.templates import Templates

_NO_WEIGHTS = ["*.json", "*.txt", "*.jinja"]
_SAMPLED = 8


def reader_of(recipe: Recipe) -> tuple[Batcher, Templates]:
    folder = None
    if recipe.base is None:
        with torch.device("meta"):
            model = new_model(recipe.architecture)
        config, processor = model.config, model.processor
    else:
        folder = locate_model(recipe.base, allow_patterns=_NO_WEIGHTS)
        kind = read_config(folder, [KeptConfig.model_type, *BASE_MODEL_TYPES], FORMAT_VERSION)["model_type"]
        config = config_on_base(recipe.base, folder) if kind in BASE_MODEL_TYPES else KeptConfig.from_pretrained(folder)
        processor = AutoProcessor.from_pretrained(folder, trust_remote_code=False)
    if recipe.grow.vocabulary and (recipe.base is None or recipe.warm_up_base):
        add_phrases(processor.tokenizer)
    config.update(recipe.model)
    config.candidates, config.format_version = recipe.memory.candidates, FORMAT_VERSION
    return Batcher(processor, config), Templates.load(templates_of(recipe) or part_of(folder, TEMPLATES) or "default")


def _length(kind: Any, settings: dict[str, Any], samples: int, recipe: Recipe) -> dict[str, int]:
    arguments = training_arguments(kind, settings, Path("unused"), recipe.seed)
    batch = arguments.per_device_train_batch_size * arguments.gradient_accumulation_steps * arguments.world_size
    by_epochs = math.ceil(arguments.num_train_epochs * math.ceil(samples / batch))
    return {"samples": samples, "batch": batch, "steps": arguments.max_steps if arguments.max_steps > 0 else by_epochs}


def _stage(
    name: str, settings: StageSettings, schedule: Schedule, batcher: Batcher, templates: Templates
) -> dict[str, int]:
    clips, rng = schedule.parts["stages"], np.random.default_rng(0)
    lora_config(settings, "", [])
    count = max(batcher.config.candidates // 2, *settings.exemplars)  # about half of the candidates have a real share
    stand_ins = Retrieved(Exemplar(clip, 0.0) for clip in clips[:count])  # any exemplar is about as long

    def draft(index: int) -> Draft:
        return draft_of(clips[index].history, stand_ins, count)

    task = schedule.task(name, "stages", settings, batcher, templates, lambda: draft)
    length = _length(SFTConfig, settings.trainer, len(task), schedule.recipe)
    examples = [task.example(int(index), rng)[0] for index in rng.integers(len(task), size=_SAMPLED)]
    tokens = round(float(np.mean([batcher([example])["input_ids"].shape[1] for example in examples])))
    return length | {"tokens_per_sample": tokens, "tokens": tokens * length["batch"] * length["steps"]}


def describe_run(clips: Sequence[Clip], recipe: Recipe, steps: Sequence[str]) -> dict[str, Any]:
    """The devices, and each step's samples, optimizer steps and tokens. Tokens count the answer in every step."""
    require_model_settings(recipe)
    if recipe.load_in_4bit:
        require_bitsandbytes()
    schedule, state = Schedule(clips, recipe, steps), process_state()
    batcher, templates = reader_of(recipe)
    described = {}
    if schedule.trains_encoder:
        samples = len(schedule.usable("encoder", "encoder"))
        described["encoder"] = _length(TrainingArguments, recipe.encoder.trainer, samples, recipe)
    for name, settings in schedule.stages.items():
        described[name] = _stage(name, settings, schedule, batcher, templates)
    return {
        "dry_run": True,
        "device": str(state.device),
        "processes": state.num_processes,
        "dtype": schedule.dtype(),
        "clips": {part: len(members) for part, members in schedule.parts.items()},
        "steps": described,
    }
