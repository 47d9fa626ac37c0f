"""The whole recipe in order: encoder, knowledge base, warm-up, and Stages A, B and C."""

import hashlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.record import SURROUND
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.models.folders import KNOWLEDGE_BASE, part_of
from data_builders.models.sharding import lacks_accelerator, on_main_process, process_state
from data_builders.progress import notices
from data_builders.training.loop import run_trainer
from data_builders.training.runs import Metrics
from kept.batching import Batcher
from kept.configuration import KeptConfig
from kept.folders import ADAPTERS, ENCODER
from kept.modeling import KeptModel
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.key_choice import keys_for, keys_of_model
from kept.retrieval.keys import MOTION_ONLY, KeyMaker
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.training.contrastive import train_encoder
from kept.training.folder import RunFolder, replace_part
from kept.training.memories import recall_from, recall_from_practice
from kept.training.questions import find_sightings
from kept.training.recipe import EncoderSettings, Recipe, StageSettings
from kept.training.splits import require_part, split_clips
from kept.training.stages import StageTrainer
from kept.training.tasks import PerceptionTask, PlanningTask, Task

_NEEDS = {"encoder": "front frames", "a": "boxes and calibrated cameras", "b": "six cameras"}


def train(clips: Sequence[Clip], recipe: Recipe, out: Path, steps: Sequence[str]) -> dict[str, Metrics]:
    """Run those `steps` (encoder, a, b, c) that `out` does not hold yet, resuming an interrupted one.

    With several steps, one that the data cannot feed is skipped with a notice. Returns each finished step's
    validation metrics.
    """
    return _Run(clips, recipe, RunFolder(out)).perform(steps)


class _Run:
    def __init__(self, clips: Sequence[Clip], recipe: Recipe, folder: RunFolder) -> None:
        self.recipe, self.folder = recipe, folder
        self.parts = split_clips(clips, recipe.split, recipe.seed)
        summary = hashlib.sha256()
        for clip in clips:
            summary.update(clip.id.encode() + clip.history.round(2).tobytes() + bytes([len(clip.frames)]))
        self._data = summary.hexdigest()
        self._exemplars: dict[str, list[list[Exemplar]]] = {}
        self._made_keys: dict[str, FloatArray] = {}

    def perform(self, steps: Sequence[str]) -> dict[str, Metrics]:
        wanted = [step for step in steps if len(steps) == 1 or step not in self.recipe.skip]
        for part in ("validation", "stages") if set(wanted) - {"encoder"} else ("validation",):
            require_part(self.parts, part)
        for step in [step for step in wanted if not self._can_feed(step)]:
            if len(steps) == 1:
                raise InputError(f"Step {step} needs {_NEEDS[step]}, in its part of the split and in validation.")
            notices.warning("Skipping step %s: it needs %s.", step, _NEEDS[step])
            wanted.remove(step)
        self.folder.start(self.recipe, {clip.origin for clips in self.parts.values() for clip in clips})

        if "encoder" in wanted:
            if self.recipe.memory.keys == "place" and len(steps) > 1:
                notices.info("Place keys need no encoder, so %s would save time.", setting("skip", "encoder"))
            self._step("encoder", self.recipe.encoder, self._train_encoder)
        self._build_knowledge_base()
        if stages := [step for step in wanted if step != "encoder"]:
            for number, phase in enumerate(self.recipe.warmup if self.recipe.base is None else [], start=1):
                self._step(f"warmup{number}", phase, self._train_planner)
            for stage in stages:
                self._step(stage, getattr(self.recipe, stage), self._train_planner)
        return self.folder.finished()

    def _usable(self, step: str, part: str) -> list[Clip]:
        clips = self.parts[part]
        if step == "encoder":
            return [clip for clip in clips if clip.frames]
        if step == "b":
            return [c for c in clips if all(name in c.views and c.views[name].frame.exists() for name in SURROUND)]
        return clips

    def _can_feed(self, step: str) -> bool:
        if step == "a":
            return all(find_sightings(self.parts[part], limit=1) for part in ("stages", "validation"))
        return all(self._usable(step, part) for part in ("encoder" if step == "encoder" else "stages", "validation"))

    def _step(self, name: str, settings: StageSettings | EncoderSettings, work: Callable[[str, Any], Metrics]) -> None:
        finished = self.folder.finished()
        if name not in finished and (later := [s for s in finished if name in ("a", "b") and s in "bc" and s > name]):
            raise InputError(
                f"{self.folder.path}: holds Stage {later[0]}, which comes after {name}. Choose a new folder."
            )
        self.folder.perform(name, self._data, self.recipe, settings, lambda: work(name, settings))

    def _train_encoder(self, name: str, settings: EncoderSettings) -> Metrics:
        checkpoints = self.folder.checkpoints(name)
        clips, validation = (self._usable(name, part) for part in (name, "validation"))
        encoder, metrics = train_encoder(clips, validation, self.recipe, checkpoints)

        def keep() -> None:
            encoder.config.note_data(clip.origin for clip in clips)
            encoder.save_pretrained(checkpoints / "final")
            replace_part(checkpoints / "final", self.folder.path / ENCODER)

        on_main_process(keep)
        return metrics

    @cached_property
    def _keys(self) -> KeyMaker:
        folder, device = self.folder.path, process_state().device
        base = part_of(folder, KNOWLEDGE_BASE)
        if base and self.recipe.memory.keys == "place":  # a resumed run goes on with the keys that it began with
            return keys_for(KnowledgeBase(base), None, device)
        return keys_of_model(folder, device)

    def _build_knowledge_base(self) -> None:
        if self.parts["knowledge"] and not part_of(self.folder.path, KNOWLEDGE_BASE):
            if self._keys.fingerprint == MOTION_ONLY:
                notices.info("There is no encoder, so the knowledge base is keyed by past motion alone.")
            build_knowledge_base(
                self.parts["knowledge"], self.folder.path / KNOWLEDGE_BASE, self._keys, self.recipe.index
            )

    def _recalled(self, part: str, config: KeptConfig) -> list[list[Exemplar]]:
        """The best matches of each of the part's clips, searched once."""
        if part not in self._exemplars:
            recipe, clips = self.recipe, self.parts[part]
            count = max(config.candidates, *(max(stage.exemplars) for stage in (recipe.c, *recipe.warmup)))
            if recipe.memory.practice:
                remembered = self.parts["stages"]
                found = recall_from_practice(clips, remembered, self._keys_of, self._keys, count, recipe)
            else:
                require_part(self.parts, "knowledge")
                retriever = Retriever(KnowledgeBase(self.folder.path / KNOWLEDGE_BASE), self._keys)
                blind = recipe.c.without_frames if config.candidates else 0.0
                rng = np.random.default_rng(recipe.seed)
                found = recall_from(retriever, clips, self._keys_of(clips), count, blind, rng)
            self._exemplars[part] = found
        return self._exemplars[part]

    def _keys_of(self, clips: Sequence[Clip]) -> FloatArray:
        if new := {clip.id: clip for clip in clips if clip.id not in self._made_keys}:
            self._made_keys.update(zip(new, self._keys.all_keys(list(new.values())), strict=True))
        return np.array([self._made_keys[clip.id] for clip in clips])

    def _task(self, name: str, part: str, settings: StageSettings, model: KeptModel) -> Task:
        assert model.templates is not None
        clips = self._usable(name, part)
        if name == "a":
            limit = self.recipe.validation_samples if part == "validation" else _samples_drawn(settings)
            return PerceptionTask(find_sightings(clips, limit), model.templates, Batcher(model.processor, model.config))
        if name == "b":
            return PlanningTask(clips, model.templates, settings, surround=True)
        config = model.config
        return PlanningTask(
            clips,
            model.templates,
            settings,
            self._recalled(part, config).__getitem__ if max(settings.exemplars) else None,
            candidates=config.candidates,
            exemplars_in_prompt=config.exemplars_in_prompt,
        )

    def _train_planner(self, name: str, settings: StageSettings) -> Metrics:
        dtype = self.recipe.dtype
        if dtype == "auto":
            dtype = "float32" if lacks_accelerator() or self.recipe.base is None else "bfloat16"
        options = {"attn_implementation": self.recipe.attention} if self.recipe.attention else {}
        model = KeptModel.from_pretrained(self.folder.path, dtype=getattr(torch, dtype), **options)
        lora, checkpoints = not name.startswith("warmup"), self.folder.checkpoints(name)
        tasks = [self._task(name, part, settings, model) for part in ("stages", "validation")]
        trainer = StageTrainer(model, tasks[0], tasks[1], settings, self.recipe, checkpoints, lora)
        metrics = run_trainer(trainer)
        trainer.save_model(str(checkpoints / "final"))

        def keep() -> None:
            final = checkpoints / "final"
            if not lora:
                (final / "model.safetensors").replace(self.folder.path / "model.safetensors")
                return
            (final / name).mkdir(exist_ok=True)
            for file in ("adapter_config.json", "adapter_model.safetensors"):
                (final / file).replace(final / name / file)
            replace_part(final / name, self.folder.path / ADAPTERS / name)

        on_main_process(keep)
        return metrics


def _samples_drawn(settings: StageSettings) -> int | None:
    """How many samples a run of fixed length can draw; None if it runs by epochs."""
    trainer = settings.trainer
    if trainer.get("max_steps", -1) <= 0:
        return None
    sizes = (
        trainer.get(name, 1) for name in ("max_steps", "per_device_train_batch_size", "gradient_accumulation_steps")
    )
    return math.prod(sizes) * process_state().num_processes
