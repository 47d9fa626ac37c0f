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
from kept.batching import Batcher, Example
from kept.decoding import AnswerGrammar
from kept.feasibility import Limits, violation
from kept.kinematics import as_shown
from kept.modeling import KeptModel
from kept.plans import Plan, PlanOptions
from kept.retrieval import Match, Retriever
from prompts.answer import parse_answer
from prompts.messages import plan_prompt
from prompts.templates import Templates


class KeptPlanner:
    def __init__(self, model: KeptModel, retriever: Retriever | None, options: PlanOptions | None = None) -> None:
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
        if model.processor is None:
            raise InputError("The model has no processor. Load it with KeptModel.from_pretrained.")
        self.model, self.retriever, self.options = model.eval(), retriever, replace(options, decoding=decoding)
        self.templates = model.templates or Templates.load()
        self.batcher = Batcher(model.processor, config)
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
        }

    def _example(self, target: Clip, exemplars: list[Clip]) -> Example:
        options = self.options
        shown = [as_shown(c, waypoint=options.waypoint, frames=len(target.frames), future=True) for c in exemplars]
        marked, reasoning = self.model.config.plans_with_head, options.reasoning_tokens > 0
        return Example(plan_prompt(self.templates, target, shown, markers=marked, reasoning=reasoning))

    def _tensors(self, examples: list[Example]) -> dict[str, torch.Tensor]:
        return {name: tensor.to(self.model.device) for name, tensor in self.batcher(examples).items()}

    def _decode(self, examples: list[Example]) -> list[tuple[FloatArray | None, str | None]]:
        if self.options.decoding == "head":
            trajectories = self.model(**self._tensors(examples)).trajectory.cpu().double().numpy()
            trajectories[..., 2] = trajectories[..., 2].clip(min=0)
            return [(trajectory, None) for trajectory in trajectories]
        answers = [self._grammar.write(self.model, self._tensors([e]), self.options.reasoning_tokens) for e in examples]
        return [(parse_answer(answer), answer) for answer in answers]

    @torch.no_grad()
    def plan(self, clips: Sequence[Clip]) -> list[Plan]:
        targets = [self.options.shown(clip) for clip in clips]
        matches: list[list[Match]] = [[] for _ in targets]
        exemplars: list[list[Clip]] = [[] for _ in targets]
        if self.top_k and self.retriever:
            matches = self.retriever.search(targets, self.top_k, random=self.options.random_exemplars)
            exemplars = [[self.retriever.clip(row) for row, _ in found] for found in matches]
        decoded = self._decode([self._example(*scenes) for scenes in zip(targets, exemplars, strict=True)])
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
