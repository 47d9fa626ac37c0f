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
from kept.planning.answering import prompts_at_once
from kept.planning.plans import PlanOptions
from kept.planning.prompting import example_of
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.storage import config_on_base
from kept.training.folder import require_model_settings, templates_of
from kept.training.peak_memory import encoder_bytes, planning_bytes, planning_dtype, stage_bytes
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
    draft = draft_of(clips[0].history, stand_ins, count)
    task = schedule.task(name, "stages", settings, batcher, templates, lambda: lambda _: draft)
    length = _length(SFTConfig, settings.trainer, len(task), schedule.recipe)
    examples = [task.example(int(index), rng)[0] for index in rng.integers(len(task), size=_SAMPLED)]
    tokens = round(float(np.mean([batcher([example])["input_ids"].shape[1] for example in examples])))
    return length | {"tokens_per_sample": tokens, "tokens": tokens * length["batch"] * length["steps"]}


def describe_planning(
    clips: Sequence[Clip], recipe: Recipe, options: PlanOptions, batch_size: int, dtype: str = "auto"
) -> dict[str, Any]:
    """Return the length of a prompt under `options`, how many of `batch_size` go at once, and the peak memory."""
    (batcher, templates), device = reader_of(recipe), process_state().device
    clip = next((clip for clip in clips if clip.frames), clips[0])
    worked = options.top_k or 0
    draft = draft_of(clip.history, Retrieved(Exemplar(clip, 0.0) for _ in range(worked)), worked)
    tokens = batcher([example_of(templates, options.shown(clip), draft, worked)])["input_ids"].shape[1]
    at_once = 1 if options.decoding == "text" else min(batch_size, prompts_at_once(tokens, device))
    dtype = planning_dtype(batcher.config, device) if dtype == "auto" else dtype
    needed = planning_bytes(batcher.config, tokens * at_once, dtype)
    return {"tokens_per_sample": tokens, "batch": at_once, "dtype": dtype, "memory_gb": round(needed / 1e9, 1)}


def describe_run(clips: Sequence[Clip], recipe: Recipe, steps: Sequence[str]) -> dict[str, Any]:
    """Return the devices, and each step's samples, optimizer steps, tokens and peak memory. Tokens count the answer."""
    require_model_settings(recipe)
    if recipe.load_in_4bit:
        require_bitsandbytes()
    schedule, state = Schedule(clips, recipe, steps), process_state()
    batcher, templates = reader_of(recipe)
    described: dict[str, dict[str, Any]] = {}
    if schedule.trains_encoder:
        samples = len(schedule.usable("encoder", "encoder"))
        described["encoder"] = _length(TrainingArguments, recipe.encoder.trainer, samples, recipe)
    for name, settings in schedule.stages.items():
        described[name] = _stage(name, settings, schedule, batcher, templates)
    for name, step in described.items():
        if name == "encoder":
            needed = encoder_bytes(recipe.encoder, schedule.dtype())
        else:
            needed = stage_bytes(
                batcher.config, schedule.stages[name], int(step["tokens_per_sample"]), schedule.dtype()
            )
        step["memory_gb"] = round(needed / 1e9, 1)
    return {
        "dry_run": True,
        "device": str(state.device),
        "processes": state.num_processes,
        "dtype": schedule.dtype(),
        "clips": {part: len(members) for part, members in schedule.parts.items()},
        "steps": described,
    }
