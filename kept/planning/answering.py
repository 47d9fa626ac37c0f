"""The model step: the vision-language model reads a prompt, and answers through its head or in writing."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch

from data_builders.geometry import FloatArray
from data_builders.runtime.sharding import send
from kept.batching import Example, up_to_readout
from kept.engines.prefix import PrefixCache
from kept.engines.served import ServedModel
from kept.engines.vision import VisionCache
from kept.modeling import KeptModel
from kept.planning.checks import limits_of
from kept.planning.decoding import AnswerGrammar, Continuation, Reach
from kept.planning.plans import Answer, PlanOptions
from kept.planning.prompting import remembered_future
from kept.planning.settings import PlannerSettings
from prompts.answer import parse_answer, reasoning_in
from prompts.reasoning import obstacle_of, write_reasoning

_LONG_ON_A_CPU, _LONG_ON_A_GPU = 512, 2048
_TOKENS_AT_ONCE = 16_384  # they fill any GPU, and take 1.7 GB in Qwen2-VL-2B in bfloat16


def prompts_at_once(tokens: int, device: Any) -> int:
    """Return how many prompts of that length share a pass, so that no batch size can exhaust the memory.

    One long prompt fills the device by itself, and in turn it can reuse the start of the one before.
    """
    return 1 if tokens >= (_LONG_ON_A_CPU if device.type == "cpu" else _LONG_ON_A_GPU) else _TOKENS_AT_ONCE // tokens


class Caches:
    """What one model keeps from plan to plan. Planners with different options can share it."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.calibrations: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()

    @cached_property
    def vision(self) -> VisionCache:
        return VisionCache(self._model)

    @cached_property
    def prefix(self) -> PrefixCache:
        return PrefixCache(self._model)

    @cached_property
    def aside(self) -> PrefixCache:
        """For a second prompt within a plan that OpenVINO runs, which is not to push the first out of `prefix`."""
        return PrefixCache(self._model, self.prefix.engines)


def _from_head(outputs: Any) -> list[Answer]:
    planned = outputs["trajectory"]
    trajectories = torch.cat([planned, outputs.get("own_trajectory", planned)], dim=1).flatten(1)
    weights = outputs.get("exemplar_weights", trajectories[:, :0])
    rows = torch.cat([trajectories, weights], dim=1).cpu().double().numpy()  # the one wait for a plan
    plans, shares = np.split(rows, [trajectories.shape[1]], axis=1)
    plans = plans.reshape(len(rows), 2, -1, 3)
    plans[..., 2] = plans[..., 2].clip(min=0)
    return [Answer(plan, share, own) for (plan, own), share in zip(plans, shares, strict=True)]


@dataclass
class Answerer:
    model: KeptModel
    options: PlanOptions
    settings: PlannerSettings
    caches: Caches

    @cached_property
    def _grammar(self) -> AnswerGrammar:
        return AnswerGrammar(self.caches.vision.batcher.tokenizer)

    def _tensors(self, examples: Sequence[Example]) -> dict[str, Any]:
        vision = self.caches.vision
        batch = vision.batcher(examples, partial(vision, int8=self.options.int8))
        if self.settings.decoding == "head":
            batch = up_to_readout(batch, self.model.config.vlm_config.image_token_id)
        return batch

    def _on_device(self, batch: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: value for name, value in batch.items() if name != "image_tokens"}
        return batch | {name: send(value, self.model.device) for name, value in tensors.items()}

    def _write(self, example: Example, text: Continuation, guess: FloatArray) -> Answer:
        """Continue the prompt with the reasoning and the answer. `guess` is a plan that they are likely to be near."""
        prompt, draft = example.prompt, example.draft
        assert prompt.target is not None
        assert draft is not None
        history, reach, expected = prompt.target.history, None, ""
        if self.model.config.reasons and np.isfinite(guess).all():
            if self.model.config.uses_numeric_modules:  # any other is to write here what it writes on other engines
                reach = Reach(history, limits_of(self.model.config, history, draft).acceleration)
            remembered, obstacle = remembered_future(draft), obstacle_of(prompt.target)
            expected = write_reasoning(history, guess, remembered, obstacle, sees=bool(prompt.pictures))
        reasoning = self._grammar.reason(text, self.settings.reasoning_tokens, expected, reach)
        answer = self._grammar.write(text, guess, reach)
        said = reasoning + answer if self.options.reasoning_tokens else answer
        return Answer(parse_answer(answer), draft.weights, text=said, reasoning=reasoning.strip() or None)

    def _answer_one(self, example: Example, prefix: PrefixCache) -> Answer:
        model = self.model
        weights = prefix.weights()
        batch = self._tensors([example])
        hidden = prefix.read(batch, self.options.int8, weights)
        batch = self._on_device(batch)
        assert example.draft is not None
        if not self.settings.has_markers:
            return self._write(example, Continuation(prefix, hidden[-1:]), example.draft.trajectory)
        outputs = model.read_out(hidden[None], **batch)
        (head,) = _from_head(outputs)
        if self.settings.decoding == "head":
            return head
        guess = head.own if model.config.is_legacy else head.trajectory
        assert guess is not None
        written = self._write(example, Continuation(prefix, hidden[-1:]), guess)
        if written.trajectory is None or not example.for_the_gate:
            return written
        own = send(torch.tensor(written.trajectory[None], dtype=torch.float32), model.device)
        (gated,) = _from_head(model.gated(own, outputs["readout_state"], **batch))
        return replace(gated, text=written.text, reasoning=written.reasoning)

    def _is_compiled(self) -> bool:
        """Whether OpenVINO runs the language model, which takes one prompt at a time."""
        prefix = self.caches.prefix
        return self.model.device.type == "cpu" and prefix.engines.of(prefix.weights(), self.options.int8).is_compiled

    @torch.no_grad()
    def __call__(self, examples: Sequence[Example], aside: bool = False) -> list[Answer]:
        """Answer the prompts. Those for the head that are asked `aside` leave the last prompt in the KV cache."""
        if self.settings.decoding == "head" and len(examples) > 1 and not self._is_compiled():
            batch = self._tensors(examples)
            at_once = prompts_at_once(batch["input_ids"].shape[1], self.model.device)
            if at_once >= len(examples):
                return _from_head(self.model(**self._on_device(batch)))
            if at_once > 1:
                parts = (examples[start : start + at_once] for start in range(0, len(examples), at_once))
                return [answer for part in parts for answer in self(part, aside)]
        if aside and examples and not self._is_compiled():
            return [_from_head(self.model(**self._on_device(self._tensors([example]))))[0] for example in examples]
        return [self._answer_one(example, self.caches.aside if aside else self.caches.prefix) for example in examples]

    def settings_of_engine(self) -> dict[str, Any]:
        engines = {"vision": self.caches.vision.engine, "language": self.caches.prefix.engines.last.name}
        return {"dtype": str(self.model.dtype).removeprefix("torch."), "engines": engines}


@dataclass
class ServerAnswerer:
    model: ServedModel
    options: PlanOptions
    settings: PlannerSettings

    def _read(self, text: str, example: Example) -> Answer:
        """As in this process, the reasons that a model has learnt to give are no part of its answer."""
        assert example.draft is not None
        reasoning = reasoning_in(text)
        if reasoning and self.model.config.reasons and not self.options.reasoning_tokens:
            text = text.strip().removeprefix(reasoning).lstrip()
        return Answer(parse_answer(text), example.draft.weights, text=text, reasoning=reasoning)

    def __call__(self, examples: Sequence[Example], aside: bool = False) -> list[Answer]:
        texts = self.model.write([example.prompt for example in examples], self.settings.reasoning_tokens)
        return list(map(self._read, texts, examples))

    def settings_of_engine(self) -> dict[str, Any]:
        return {"dtype": None, "server": self.model.server.url, "server_model": self.model.server.model}


def answerer_for(
    model: KeptModel | ServedModel, options: PlanOptions, settings: PlannerSettings, caches: Caches
) -> Answerer | ServerAnswerer:
    if isinstance(model, ServedModel):
        return ServerAnswerer(model, options, settings)
    return Answerer(model, options, settings, caches)
