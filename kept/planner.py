"""Planning with the model: retrieve, prompt, decode, check."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from data_builders.drives.clip import Clip, constant_velocity
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.models.sharding import has_onednn
from kept.batching import Example
from kept.decoding import AnswerGrammar, Continuation
from kept.feasibility import Limits, violation
from kept.kinematics import as_shown
from kept.modeling import KeptModel
from kept.plans import Plan, PlanOptions
from kept.prefix import PrefixCache
from kept.retrieval import Match, Retriever
from kept.vision import Vision
from prompts.answer import parse_answer
from prompts.messages import Prompt, plan_prompt
from prompts.templates import Templates

_LONG_PROMPT = 512


def _as_plans(trajectories: torch.Tensor) -> FloatArray:
    plans = trajectories.cpu().double().numpy()
    plans[..., 2] = plans[..., 2].clip(min=0)
    return plans


class Caches:
    """What one model keeps from plan to plan. Planners with different options can share it."""

    def __init__(self, model: KeptModel) -> None:
        self.vision, self.prefix = Vision(model), PrefixCache(model)


class KeptPlanner:
    def __init__(
        self,
        model: KeptModel,
        retriever: Retriever | None,
        options: PlanOptions | None = None,
        caches: Caches | None = None,
    ) -> None:
        config, options = model.config, options or PlanOptions()
        self.top_k = (config.top_k if retriever else 0) if options.top_k is None else options.top_k
        decoding = options.decoding or ("head" if config.plans_with_head and not options.reasoning_tokens else "text")
        for name, count in (("top_k", self.top_k), ("reasoning_tokens", options.reasoning_tokens)):
            if not isinstance(count, int | np.integer) or count < 0:
                raise InputError(f"{name} is {count!r}. Give a whole number, 0 or more.")
        if self.top_k and retriever is None:
            raise InputError(f"{model.name_or_path}: has no knowledge base of its own. Give one, or set top-k to 0.")
        if decoding not in ("head", "text"):
            raise InputError(f"decoding is {decoding!r}. Choose head or text.")
        if decoding == "head" and not config.plans_with_head:
            raise InputError(f"{model.name_or_path}: has no trained numeric head. Use text decoding, or train Stage C.")
        if decoding == "head" and options.reasoning_tokens:
            raise InputError("Reasoning is text, and head decoding writes none. Use text decoding.")
        if options.int8 and not has_onednn(model.device):
            raise InputError(f"int8 needs an x86 CPU with AVX2, and this model is on {model.device}. Plan without it.")
        if model.processor is None:
            raise InputError("The model has no processor. Load it with KeptModel.from_pretrained.")
        self.model, self.retriever, self.options = model.eval(), retriever, replace(options, decoding=decoding)
        self.templates = model.templates or Templates.load()
        self.caches = caches or Caches(model)
        self.batcher = self.caches.vision.batcher
        self.limits = Limits(config.max_acceleration, config.max_curvature)

    @cached_property
    def _grammar(self) -> AnswerGrammar:
        return AnswerGrammar(self.batcher.tokenizer)

    def settings(self) -> dict[str, Any]:
        options, retriever = self.options, self.retriever if self.top_k else None
        return {
            "planner": "kept",
            "model": self.model.name_or_path,
            "knowledge_base": str(retriever.base.folder) if retriever else None,
            "inputs": options.inputs(),
            "top_k": self.top_k,
            "random_exemplars": options.random_exemplars,
            "decoding": options.decoding,
            "reasoning_tokens": options.reasoning_tokens,
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "int8": options.int8,
        }

    def prompt(self, clip: Clip, exemplars: list[Clip]) -> Prompt:
        options, target = self.options, self.options.shown(clip)
        shown = [as_shown(c, waypoint=options.waypoint, frames=len(target.frames), future=True) for c in exemplars]
        marked, reasoning = self.model.config.plans_with_head, options.reasoning_tokens > 0
        return plan_prompt(self.templates, target, shown, markers=marked, reasoning=reasoning)

    def _tensors(self, examples: list[Example]) -> dict[str, Any]:
        batch = self.batcher(examples, self.caches.vision)
        return {name: value if name == "image_tokens" else value.to(self.model.device) for name, value in batch.items()}

    def _decode_one(self, example: Example) -> tuple[FloatArray | None, str | None]:
        batch, prefix = self._tensors([example]), self.caches.prefix
        readout, last = prefix.read(batch, self.options.int8)
        draft = batch["constant_velocity"]
        if self.model.config.plans_with_head:
            draft = self.model.read_out(readout, draft)["trajectory"]
        (trajectory,) = _as_plans(draft)
        if self.options.decoding == "head":
            return trajectory, None
        answer = self._grammar.write(Continuation(prefix, last), trajectory, self.options.reasoning_tokens)
        return parse_answer(answer), answer

    def _decode(self, examples: list[Example]) -> list[tuple[FloatArray | None, str | None]]:
        if self.options.decoding == "head" and len(examples) > 1 and not self.options.int8:
            batch = self._tensors(examples)
            # One long prompt fills a CPU, so there it pays more to go in turn and reuse the last one's start.
            if self.model.device.type != "cpu" or batch["input_ids"].shape[1] < _LONG_PROMPT:
                return [(trajectory, None) for trajectory in _as_plans(self.model(**batch).trajectory)]
        return [self._decode_one(example) for example in examples]

    @torch.no_grad()
    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        targets = [self.options.shown(clip) for clip in clips]
        matches: list[list[Match]] = [[] for _ in targets]
        exemplars: list[list[Clip]] = [[] for _ in targets]
        if self.top_k and self.retriever:
            matches = self.retriever.search(targets, self.top_k, random=self.options.random_exemplars)
            exemplars = [[self.retriever.clip(row) for row, _ in found] for found in matches]
        decoded = self._decode([Example(self.prompt(*scenes)) for scenes in zip(targets, exemplars, strict=True)])
        plans = []
        for target, shown, found, (trajectory, answer) in zip(targets, exemplars, matches, decoded, strict=True):
            evidence = tuple((clip.id, similarity) for clip, (_, similarity) in zip(shown, found, strict=True))
            fault = (
                "the answer is unreadable" if trajectory is None else violation(trajectory, target.history, self.limits)
            )
            if trajectory is None or fault:
                plans.append(Plan(constant_velocity(target.history), evidence, f"constant-velocity: {fault}", answer))
            else:
                plans.append(Plan(trajectory, evidence, None, answer))
        return plans
