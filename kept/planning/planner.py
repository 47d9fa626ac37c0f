"""Planning with the model: retrieve, prompt, decode, check."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, repeat
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from cachetools import LRUCache, cached

from data_builders.arguments import setting
from data_builders.drives.clip import Clip, constant_velocity
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.runtime.sharding import has_onednn, send
from data_builders.runtime.turns import turn_at
from data_builders.runtime.weights import sampled_values
from kept.batching import Example, up_to_readout
from kept.engines.prefix import PrefixCache
from kept.engines.vision import VisionCache
from kept.modeling import KeptModel
from kept.planning.candidates import with_choices
from kept.planning.decoding import AnswerGrammar, Continuation, Reach
from kept.planning.plans import Evidence, Plan, PlanOptions
from kept.planning.prompting import believed_futures, prompt_with
from kept.planning.uncertainty import Asked, Calibrations, by_the_rule, calibrate
from kept.retrieval.branches import Way, reach_at, ways_of
from kept.retrieval.exemplars import BELIEVED, SMALLEST_SHARE, Exemplar, Recalled, best_of
from kept.retrieval.following import Following
from kept.retrieval.memory import Memory
from kept.retrieval.retriever import Retriever
from kept.trajectories.feasibility import Limits, violation
from kept.trajectories.kinematics import shortened
from prompts.answer import parse_answer
from prompts.messages import Prompt
from prompts.reasoning import write_reasoning
from prompts.templates import Templates

_LONG_PROMPT = 512
_REASONING_TOKENS = 64  # for a model that has learnt to reason, which ends by itself
_RECOGNISED = 0.5
_LOST_TO_SURE = (0.1, 0.6)
_CALIBRATES_ON_A_CPU = 500e6  # parameters. For a larger model the rule stands in, or the first plan would take hours.
_CALIBRATION_BATCH = 8
_TRUSTED = 0.02  # an exemplar with this share in a plan shows what the vehicle can do


@dataclass(frozen=True, eq=False)
class _Decoded:
    trajectory: FloatArray | None
    weights: Sequence[float] = ()
    """Of the candidates, if the memory gate made the trajectory."""
    answer: str | None = None
    own: FloatArray | None = None
    """The model's own plan, before the gate."""
    hidden: torch.Tensor | None = None
    reasoning: str | None = None


def _from_head(outputs: Any) -> list[_Decoded]:
    gated = outputs["trajectory"]
    trajectories = torch.cat([gated, outputs.get("own_trajectory", gated)], dim=1).flatten(1)
    weights = outputs.get("exemplar_weights", trajectories[:, :0])
    rows = torch.cat([trajectories, weights], dim=1).cpu().double().numpy()  # the one wait for a plan
    plans, shares = np.split(rows, [trajectories.shape[1]], axis=1)
    plans = plans.reshape(len(rows), 2, -1, 3)
    plans[..., 2] = plans[..., 2].clip(min=0)
    parts = zip(plans, shares.tolist(), outputs.get("readout_state", [None] * len(rows)), strict=True)
    return [_Decoded(plan, share, own=own, hidden=hidden) for (plan, own), share, hidden in parts]


@cached(LRUCache(64), key=lambda name, _: name, lock=Lock())
def _calibrated(name: bytes, make: Callable[[], Calibrations]) -> Calibrations:
    """A model and a knowledge base that are opened again need no second calibration."""
    return make()


class Caches:
    """What one model keeps from plan to plan. Planners with different options can share it."""

    def __init__(self, model: KeptModel) -> None:
        self.vision, self.prefix = VisionCache(model), PrefixCache(model)
        self.calibrations: WeakKeyDictionary[Memory, dict[Any, Calibrations]] = WeakKeyDictionary()


class KeptPlanner:
    """`remembered` is a stream's own memory, which is searched beside the knowledge base.

    With `training` it makes examples for the head and the gate, trained or not, and leaves the model's mode alone.
    """

    def __init__(
        self,
        model: KeptModel,
        retriever: Retriever | None,
        options: PlanOptions | None = None,
        caches: Caches | None = None,
        remembered: Memory | None = None,
        training: bool = False,
    ) -> None:
        config, options = model.config, options or PlanOptions()
        has_memory = retriever is not None or remembered is not None
        self.top_k = (config.top_k if has_memory else 0) if options.top_k is None else options.top_k
        decoding = options.decoding or ("head" if config.plans_with_head and not options.reasoning_tokens else "text")
        for name, count in (("top_k", self.top_k), ("reasoning_tokens", options.reasoning_tokens)):
            if not isinstance(count, int | np.integer) or count < 0:
                raise InputError(f"{name} is {count!r}. Give a whole number, 0 or more.")
        if self.top_k and not has_memory:
            raise InputError(
                f"{model.name_or_path}: has no knowledge base of its own. Give one, or give {setting('top_k', 0)}."
            )
        if decoding not in ("head", "text"):
            raise InputError(f"decoding is {decoding!r}. Choose head or text.")
        if decoding == "head" and not config.plans_with_head:
            raise InputError(f"{model.name_or_path}: has no trained numeric head. Use text decoding, or train Stage C.")
        if decoding == "head" and options.reasoning_tokens:
            raise InputError("Reasoning is text, and head decoding writes none. Use text decoding.")
        if options.int8 and not has_onednn(model.device):
            raise InputError(f"int8 needs an x86 CPU with AVX2, and this model is on {model.device}. Plan without it.")
        if options.gate not in (None, True, False):
            raise InputError(f"gate is {options.gate!r}. Give True, False or None.")
        if options.gate and not config.plans_with_gate:
            raise InputError(f"{model.name_or_path}: has no trained memory gate. Plan without it, or train Stage C.")
        if model.processor is None:
            raise InputError("The model has no processor. Load it with KeptModel.from_pretrained.")
        self.model = model if training else model.eval()
        self.retriever, self.options = retriever, replace(options, decoding=decoding)
        self._has_head = training or config.plans_with_head
        self.templates = model.templates or Templates.load()
        self.caches = caches or Caches(model)
        self.batcher = self.caches.vision.batcher
        self.limits = Limits(config.max_acceleration, config.max_curvature)
        self.remembered, self._is_training = remembered, training
        self._reasoning_tokens = options.reasoning_tokens or (_REASONING_TOKENS if config.reasons else 0)
        wants_gate = (decoding == "head" or config.reasons) if options.gate is None else options.gate
        has_gate = config.candidates if training else config.plans_with_gate and wants_gate
        weighed = max(self.top_k, config.candidates) if options.top_k is None or training else self.top_k
        self.candidates = weighed if self.top_k and has_gate else 0

    def without_memory(self) -> "KeptPlanner | None":
        """The same planner at top-0, or None if this one is that."""
        return KeptPlanner(self.model, None, replace(self.options, top_k=0), self.caches) if self.top_k else None

    def _memories(self) -> list[Memory]:
        return [memory for memory in (self.remembered, self.retriever) if memory is not None and self.top_k]

    def uses_position(self) -> bool:
        return any(memory.by_position for memory in self._memories())

    @cached_property
    def _grammar(self) -> AnswerGrammar:
        return AnswerGrammar(self.batcher.tokenizer)

    def settings(self) -> dict[str, Any]:
        options, retriever = self.options, self.retriever if self.top_k else None
        return {
            "planner": "kept",
            "model": self.model.name_or_path,
            "knowledge_base": str(retriever.base.folder) if retriever is not None else None,
            "inputs": options.inputs(self.uses_position()),
            "top_k": self.top_k,
            "candidates": self.candidates,
            "gate": bool(self.candidates),
            "random_exemplars": options.random_exemplars,
            "decoding": options.decoding,
            "reasoning_tokens": options.reasoning_tokens,
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "int8": options.int8,
        }

    def prompt(self, clip: Clip, exemplars: Sequence[Exemplar | Clip], similarities: Sequence[float] = ()) -> Prompt:
        """`similarities` are for exemplars that are given as plain clips."""
        pairs = zip(exemplars, chain(similarities, repeat(0.0)), strict=False)
        shown = [Exemplar(each, similarity) if isinstance(each, Clip) else each for each, similarity in pairs]
        shown = shown if self.model.config.exemplars_in_prompt else []
        target = self.options.shown(shortened(clip, self.model.config.history_seconds))
        markers, reasoning = self._has_head, self._reasoning_tokens > 0
        return prompt_with(self.templates, target, shown, markers=markers, reasoning=reasoning)

    def _for_the_prompt(self, recalled: Sequence[Exemplar]) -> Sequence[Exemplar]:
        """A model that does not trust mere like motion leaves those exemplars to the gate, which tempers them."""
        best = recalled[: self.top_k]
        if self.candidates and self.model.config.unrecognised_share < 1 and not self._is_training:
            return [exemplar for exemplar in best if (exemplar.belief() or 0.0) >= BELIEVED]
        return best

    def _ways(self, clips: Sequence[Clip], following: Following | None = None) -> list[list[Way]]:
        pairs = zip(clips, self.recall(clips, following), strict=True)
        return [ways_of(recalled, clip.command, reach_at(clip.history)) for clip, recalled in pairs]

    def prompt_of(self, clip: Clip) -> Prompt:
        """That of its likeliest way, for a reader."""
        way = self._ways([shortened(clip, self.model.config.history_seconds)])[0][0]
        return self.prompt(replace(clip, command=way.command), self._for_the_prompt(way.recalled))

    def _tensors(self, examples: list[Example]) -> dict[str, Any]:
        batch = self.batcher(examples, partial(self.caches.vision, int8=self.options.int8))
        if self.options.decoding == "head":
            batch = up_to_readout(batch, self.model.config.vlm_config.image_token_id)
        return batch

    def _on_device(self, batch: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: value for name, value in batch.items() if name != "image_tokens"}
        return batch | {name: send(value, self.model.device) for name, value in tensors.items()}

    def _write(self, prompt: Prompt, text: Continuation, draft: FloatArray) -> _Decoded:
        assert prompt.target is not None
        history, reach, expected = prompt.target.history, None, ""
        if self.model.config.reasons and np.isfinite(draft).all():
            believed = believed_futures(prompt)
            limits = self._widened([history[:, :2], *(np.vstack([np.zeros(2), each[:, :2]]) for each in believed)])
            reach = Reach(history, limits.acceleration)
            expected = write_reasoning(history, draft, believed, sees=bool(prompt.pictures))
        reasoning = self._grammar.reason(text, self._reasoning_tokens, expected, reach)
        answer = self._grammar.write(text, draft, reach)
        said = reasoning + answer if self.options.reasoning_tokens else answer
        return _Decoded(parse_answer(answer), answer=said, reasoning=reasoning.strip() or None)

    def _decode_one(self, example: Example) -> _Decoded:
        prefix = self.caches.prefix
        weights = prefix.weights()
        batch = self._tensors([example])
        readout, last = prefix.read(batch, self.options.int8, weights)
        if self.model.config.plans_with_head:
            (draft,) = _from_head(self.model.read_out(readout, **self._on_device(batch)))
        else:
            (draft,) = _from_head({"trajectory": batch["constant_velocity"]})
        if self.options.decoding == "head":
            return draft
        assert draft.own is not None
        written = self._write(example.prompt, Continuation(prefix, last), draft.own)
        if written.trajectory is None or not example.candidates:
            return written
        own = send(torch.tensor(written.trajectory[None], dtype=torch.float32), self.model.device)
        (weighed,) = _from_head(self.model.weigh(own, readout, **self._on_device(batch)))
        return replace(weighed, answer=written.answer, reasoning=written.reasoning)

    def _decode(self, examples: list[Example]) -> list[_Decoded]:
        if self.options.decoding == "head" and len(examples) > 1 and not self.options.int8:
            batch = self._tensors(examples)
            # One long prompt fills a CPU, so there it pays more to go in turn and reuse the last one's start.
            if self.model.device.type != "cpu" or batch["input_ids"].shape[1] < _LONG_PROMPT:
                return _from_head(self.model(**self._on_device(batch)))
        return [self._decode_one(example) for example in examples]

    def recall(self, clips: Sequence[Clip], following: Following | None = None) -> list[Recalled]:
        """For each clip, the exemplars and then the gate's further candidates. `following` is for a single clip."""
        count, each = max(self.top_k, self.candidates), []
        for memory in self._memories():
            targets = [self.options.shown(clip, memory.by_position) for clip in clips]
            localizer = None if following is None else following(memory, targets[0])
            each.append(memory.recall(targets, count, random=self.options.random_exemplars, following=localizer))
        if len(each) == 2:
            return [best_of(remembered, known, count) for remembered, known in zip(*each, strict=True)]
        return each[0] if each else [Recalled() for _ in clips]

    def example(self, clip: Clip, recalled: list[Exemplar]) -> Example:
        prompt = self.prompt(clip, self._for_the_prompt(recalled))
        if not self.model.config.gate_reads_place:  # it cannot tell by itself that the localizer is lost
            recalled = [
                each
                for each in recalled
                if each.recognition is None or max(each.on_map, each.recognition) >= _RECOGNISED
            ]
        return Example(prompt, candidates=recalled if self.candidates else None)

    def _widened(self, driven: list[FloatArray]) -> Limits:
        return self.limits.widened(driven) if self.model.config.adaptive_limits else self.limits

    def _fault(self, clip: Clip, trajectory: FloatArray, trusted: list[Exemplar]) -> str | None:
        if not violation(trajectory, clip.history, self.limits):
            return None
        driven = [clip.history[:, :2], *(exemplar.recorded() for exemplar in trusted)]
        return violation(trajectory, clip.history, self._widened(driven))

    def _trusted(self, recalled: Recalled, weights: dict[Exemplar, float]) -> list[Exemplar]:
        """Those that had a say in the plan, through the gate or through the prompt."""
        shown = recalled[: self.top_k] if self.model.config.exemplars_in_prompt else []
        believed = [exemplar for exemplar in shown if (exemplar.belief() or 0.0) >= BELIEVED]
        return believed + [exemplar for exemplar, weight in weights.items() if weight >= _TRUSTED]

    def _tempered(self, decoded: _Decoded, probability: float) -> _Decoded:
        """Nearer to the model's own plan, as far as the localizer is lost."""
        share = float(np.interp(probability, _LOST_TO_SURE, [self.model.config.unrecognised_share, 1.0]))
        if share == 1 or decoded.own is None or decoded.trajectory is None:
            return decoded
        trajectory = decoded.own + share * (decoded.trajectory - decoded.own)
        return replace(decoded, trajectory=trajectory, weights=[share * weight for weight in decoded.weights])

    def _checked(self, clip: Clip, recalled: Recalled, example: Example, decoded: _Decoded) -> Plan:
        """The first that can be driven: the decoded plan, the model's own without the gate, or constant velocity."""
        decoded = self._tempered(decoded, recalled.probability)
        trajectory, weights = decoded.trajectory, dict(zip(example.candidates or (), decoded.weights, strict=False))
        trusted = self._trusted(recalled, weights)
        fault = "the answer is unreadable" if trajectory is None else self._fault(clip, trajectory, trusted)
        if fault and decoded.own is not None and not self._fault(clip, decoded.own, trusted):
            trajectory, weights, fault = decoded.own, {}, None
        if trajectory is None or fault:
            trajectory, weights = constant_velocity(clip.history), {}
        evidence = tuple(
            Evidence(exemplar.clip.id, exemplar.similarity, weights.get(exemplar, 0.0))
            for rank, exemplar in enumerate(recalled)
            if rank < self.top_k or weights.get(exemplar, 0.0) >= SMALLEST_SHARE
        )
        fallback = f"constant-velocity: {fault}" if fault else None
        share = float(sum(weights.values()))
        return Plan(trajectory, evidence, fallback, decoded.answer, share, recalled.place, decoded.reasoning)

    @torch.no_grad()
    def own_plan(self, clip: Clip) -> tuple[Plan, FloatArray | None]:
        """With no memory. Also the state that its head read."""
        example = Example(self.prompt(clip, []))
        with turn_at(self.model):
            decoded = self._decode_one(example)
        hidden = None if decoded.hidden is None else decoded.hidden.float().cpu().numpy()
        return self._checked(clip, Recalled(), example, decoded), hidden

    def _plans(self, asked: Asked) -> list[Plan]:
        examples = [self.example(clip, recalled) for clip, recalled in asked]
        parts = zip(asked, examples, self._decode(examples), strict=True)
        return [self._checked(clip, recalled, example, decoded) for (clip, recalled), example, decoded in parts]

    def _plans_of_head(self, asked: Asked) -> list[Plan]:
        options = PlanOptions(self.options.top_k, gate=bool(self.candidates))
        head, size = KeptPlanner(self.model, self.retriever, options, self.caches), _CALIBRATION_BATCH
        return [plan for start in range(0, len(asked), size) for plan in head._plans(asked[start : start + size])]

    def _calibrations(self, sees: bool) -> Calibrations:
        """They are made once for a knowledge base, at the first plan."""
        if self.retriever is None or self.options.random_exemplars:
            return Calibrations()
        made, key = self.caches.calibrations.setdefault(self.retriever, {}), (self.top_k, self.candidates, sees)
        if key not in made:
            is_quick = self.model.device.type != "cpu" or self.model.num_parameters() < _CALIBRATES_ON_A_CPU
            plan = self._plans_of_head if is_quick and self.model.config.plans_with_head else by_the_rule
            weights, rows = sampled_values(self.model.parameters()), self.retriever.base.manifest.model_dump_json()
            settings = repr((rows, key, self.templates.texts, self.model.config))
            name = hashlib.sha256(weights + settings.encode()).digest()
            count = max(self.top_k, self.candidates)
            made[key] = _calibrated(name, partial(calibrate, self.retriever, count, sees, plan))
        return made[key]

    def _with_choices(self, clip: Clip, ways: list[Way], plans: list[Plan]) -> Plan:
        plans = [way.followed_by(plan) for way, plan in zip(ways, plans, strict=True)]
        plan, recalled = plans[0], ways[0].recalled
        calibrations = self._calibrations(self.options.frames and bool(clip.frames)) if recalled else Calibrations()
        limits = self._widened([clip.history[:, :2], np.vstack([clip.history[-2:, :2], plan.trajectory[:, :2]])])
        return with_choices(clip, ways, plans, calibrations.of(recalled), limits)

    @torch.no_grad()
    def plan(self, clips: Sequence[Clip], following: Following | None = None) -> list[Plan]:
        """Where the memory went several ways, the model plans each of them."""
        clips = [shortened(clip, self.model.config.history_seconds) for clip in clips]
        ways = self._ways(clips, following)
        asked = [
            (replace(clip, command=way.command), way.recalled)
            for clip, some in zip(clips, ways, strict=True)
            for way in some
        ]
        plans = iter(self._plans(asked))
        return [
            self._with_choices(clip, some, [next(plans) for _ in some]) for clip, some in zip(clips, ways, strict=True)
        ]
