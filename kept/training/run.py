"""The whole recipe in order: encoder, knowledge base, warm-up, and Stages A, B and C."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.hub.folders import KNOWLEDGE_BASE, part_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.progress import notices
from data_builders.runtime.sharding import on_main_process, process_state, release_memory
from data_builders.training.loop import run_trainer
from data_builders.training.recipes import Settings
from data_builders.training.runs import Metrics
from kept.batching import Batcher
from kept.configuration import KeptConfig
from kept.folders import ADAPTERS, ENCODER
from kept.modeling import KeptModel
from kept.retrieval.draft import Draft
from kept.retrieval.key_choice import keys_for, keys_of_model
from kept.retrieval.keys import MOTION_ONLY, KeyMaker
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.storage import write_stage
from kept.training.contrastive import train_encoder
from kept.training.folder import RunFolder, replace_part
from kept.training.memories import RetrievalCounts, drafts_from, drafts_from_practice
from kept.training.quantization import quantize, require_bitsandbytes
from kept.training.recipe import EncoderSettings, Practice, Recipe, StageSettings
from kept.training.schedule import Schedule
from kept.training.stages import StageTrainer
from kept.training.tasks import Task
from kept.training.visual_tokens import RunTokens, drop_vision_tower


def train(
    clips: Sequence[Clip], recipe: Recipe, out: Path, steps: Sequence[str], tokens_in: Path | None = None
) -> dict[str, Metrics]:
    """Run those `steps` (encoder, a, b, c) that `out` does not hold yet, resuming an interrupted one.

    With several steps, one that the data cannot feed is skipped with a notice. Returns each finished step's
    validation metrics. `tokens_in` is another run, whose stored visual tokens this one shares.
    """
    return _Run(clips, recipe, RunFolder(out), steps, tokens_in or out).perform()


class _Run:
    def __init__(
        self, clips: Sequence[Clip], recipe: Recipe, folder: RunFolder, steps: Sequence[str], tokens_in: Path
    ) -> None:
        self.recipe, self.folder, self._tokens_in = recipe, folder, tokens_in
        self.schedule = Schedule(clips, recipe, steps)
        self.parts = self.schedule.parts
        summary = hashlib.sha256()
        for clip in clips:
            summary.update(clip.id.encode() + clip.history.round(2).tobytes() + bytes([len(clip.frames)]))
        self._data = summary.hexdigest()
        self._drafts: dict[str, tuple[Practice | None, Sequence[Draft]]] = {}
        self._made_keys: dict[str, FloatArray] = {}

    def perform(self) -> dict[str, Metrics]:
        schedule = self.schedule
        if self.recipe.load_in_4bit:
            require_bitsandbytes()
        self.folder.start(self.recipe, {clip.origin for clips in self.parts.values() for clip in clips})
        if schedule.trains_encoder:
            self._step("encoder", self.recipe.encoder, self._train_encoder)
        self._build_knowledge_base()
        for name, settings in schedule.stages.items():
            self._step(name, settings, self._train_planner)
        return self.folder.finished()

    def _step(self, name: str, settings: Settings, work: Callable[[str, Any], Metrics]) -> None:
        finished = self.folder.finished()
        if name not in finished and (later := [s for s in finished if name in ("a", "b") and s in "bc" and s > name]):
            raise InputError(
                f"{self.folder.path}: holds Stage {later[0]}, which comes after {name}. Choose a new folder."
            )
        self.folder.perform(name, self._data, self.recipe, settings, lambda: work(name, settings))
        release_memory()

    def _train_encoder(self, name: str, settings: EncoderSettings) -> Metrics:
        checkpoints = self.folder.checkpoints(name)
        clips, validation = (self.schedule.usable(name, part) for part in (name, "validation"))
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

    def _drafts_of(self, part: str, config: KeptConfig, practice: Practice | None) -> Sequence[Draft]:
        """Return the draft of each of the part's clips. They are searched for again only for another `practice`."""
        if part not in self._drafts or self._drafts[part][0] != practice:
            recipe, clips = self.recipe, self.parts[part]
            top_k = max(max(stage.exemplars) for stage in (recipe.c, *recipe.warmup))
            counts = RetrievalCounts(top_k, config.candidates)
            found: Sequence[Draft]
            if practice:
                remembered = self.parts["stages"]
                found = drafts_from_practice(clips, remembered, self._keys_of, self._keys, counts, recipe, practice)
            else:
                retriever = Retriever.of(KnowledgeBase(self.folder.path / KNOWLEDGE_BASE), self._keys)
                blind = recipe.c.without_frames if config.candidates else 0.0
                rng = np.random.default_rng(recipe.seed)
                found = drafts_from(retriever, clips, self._keys_of(clips), counts, blind, rng)
            self._drafts[part] = practice, found
        return self._drafts[part][1]

    def _keys_of(self, clips: Sequence[Clip]) -> FloatArray:
        if new := {clip.id: clip for clip in clips if clip.id not in self._made_keys}:
            self._made_keys.update(zip(new, self._keys.all_keys(list(new.values())), strict=True))
        return np.array([self._made_keys[clip.id] for clip in clips])

    def _task(self, name: str, part: str, settings: StageSettings, model: KeptModel) -> Task:
        assert model.templates is not None
        batcher = Batcher(model.processor, model.config)

        def retrieve() -> Callable[[int], Draft]:
            return self._drafts_of(part, model.config, settings.practice or self.recipe.memory.practice).__getitem__

        return self.schedule.task(name, part, settings, batcher, model.templates, retrieve)

    def _load(self) -> KeptModel:
        options = {"attn_implementation": self.recipe.attention} if self.recipe.attention else {}
        return KeptModel.from_pretrained(self.folder.path, dtype=getattr(torch, self.schedule.dtype()), **options)

    def _train_planner(self, name: str, settings: StageSettings) -> Metrics:
        model, lora, checkpoints = self._load(), not name.startswith("warmup"), self.folder.checkpoints(name)
        train, validation = (self._task(name, part, settings, model) for part in ("stages", "validation"))
        tokens = None
        if lora and self.recipe.store_visual_tokens:
            tokens = RunTokens(model, self._tokens_in, process_state().device)
            drop_vision_tower(model)
        if lora and self.recipe.load_in_4bit:
            quantize(model, process_state().device)
        trainer = StageTrainer(model, train, validation, settings, self.recipe, checkpoints, lora, tokens)
        metrics = run_trainer(trainer)
        trainer.save_model(str(checkpoints / "final"))

        def keep() -> None:
            final = checkpoints / "final"
            if not lora:
                (final / "model.safetensors").replace(self.folder.path / "model.safetensors")
                return
            write_stage(final, final / name, model.config)
            replace_part(final / name, self.folder.path / ADAPTERS / name)

        on_main_process(keep)
        return metrics
