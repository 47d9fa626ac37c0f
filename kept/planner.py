"""Planning with the model: retrieve, prompt, decode, check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from data_builders.arguments import setting
from data_builders.drives.clip import Clip, constant_velocity
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.models.sharding import has_onednn
from data_builders.models.turns import turn_at
from kept.acceleration.prefix import PrefixCache
from kept.acceleration.vision import VisionCache
from kept.batching import Example, up_to_readout
from kept.decoding import AnswerGrammar, Continuation
from kept.feasibility import Limits, violation
from kept.kinematics import as_shown
from kept.modeling import KeptModel
from kept.plans import Evidence, Plan, PlanOptions
from kept.retrieval.exemplars import Exemplar, Recalled, best_of
from kept.retrieval.following import Following
from kept.retrieval.memory import Memory
from kept.retrieval.retriever import Retriever
from prompts.answer import parse_answer
from prompts.messages import Prompt, plan_prompt
from prompts.templates import Templates

_LONG_PROMPT = 512
_NAMED = 0.002  # a result lists every exemplar with this share
_RECOGNISED = 0.5
_LOST_TO_SURE = (0.1, 0.6)
_TRUSTED = 0.02  # an exemplar with this share in a plan shows what the vehicle can do


@dataclass(frozen=True, eq=False)
class _Decoded:
    trajectory: FloatArray | None
    weights: Sequence[float] = ()
    """Of the candidates, if the memory gate made the trajectory."""
    answer: str | None = None
    own: FloatArray | None = None
    """The numeric head's plan, before the gate."""
    hidden: torch.Tensor | None = None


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


class Caches:
    """What one model keeps from plan to plan. Planners with different options can share it."""

    def __init__(self, model: KeptModel) -> None:
        self.vision, self.prefix = VisionCache(model), PrefixCache(model)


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
        if model.processor is None:
            raise InputError("The model has no processor. Load it with KeptModel.from_pretrained.")
        self.model = model if training else model.eval()
        self.retriever, self.options = retriever, replace(options, decoding=decoding)
        self._has_head = training or config.plans_with_head
        self.templates = model.templates or Templates.load()
        self.caches = caches or Caches(model)
        self.batcher = self.caches.vision.batcher
        self.limits = Limits(config.max_acceleration, config.max_curvature)
        self.remembered = remembered
        has_gate = config.candidates if training else config.plans_with_gate and decoding == "head"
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
            "random_exemplars": options.random_exemplars,
            "decoding": options.decoding,
            "reasoning_tokens": options.reasoning_tokens,
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "int8": options.int8,
        }

    def prompt(self, clip: Clip, exemplars: list[Clip], similarities: Sequence[float] = ()) -> Prompt:
        options, target = self.options, self.options.shown(clip)
        exemplars = exemplars if self.model.config.exemplars_in_prompt else []
        shown = [as_shown(c, waypoint=options.waypoint, frames=len(target.frames), future=True) for c in exemplars]
        marked, reasoning = self._has_head, options.reasoning_tokens > 0
        return plan_prompt(
            self.templates, target, shown, markers=marked, reasoning=reasoning, similarities=similarities
        )

    def _tensors(self, examples: list[Example]) -> dict[str, Any]:
        batch = self.batcher(examples, self.caches.vision)
        if self.options.decoding == "head":
            batch = up_to_readout(batch, self.model.config.vlm_config.image_token_id)
        return batch

    def _on_device(self, batch: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: value for name, value in batch.items() if name != "image_tokens"}
        return batch | {name: value.to(self.model.device, non_blocking=True) for name, value in tensors.items()}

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
        assert draft.trajectory is not None
        answer = self._grammar.write(Continuation(prefix, last), draft.trajectory, self.options.reasoning_tokens)
        return _Decoded(parse_answer(answer), answer=answer)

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
        best = recalled[: self.top_k]
        prompt = self.prompt(clip, [exemplar.clip for exemplar in best], [exemplar.similarity for exemplar in best])
        if not self.model.config.gate_reads_place:  # it cannot tell by itself that the localizer is lost
            recalled = [
                each
                for each in recalled
                if each.recognition is None or max(each.on_map, each.recognition) >= _RECOGNISED
            ]
        return Example(prompt, candidates=recalled if self.candidates else None)

    def _fault(self, clip: Clip, trajectory: FloatArray, trusted: list[Exemplar]) -> str | None:
        fault = violation(trajectory, clip.history, self.limits)
        if fault and self.model.config.adaptive_limits:
            driven = [clip.history[:, :2], *(exemplar.recorded() for exemplar in trusted)]
            return violation(trajectory, clip.history, self.limits.widened(driven))
        return fault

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
        trusted = [exemplar for exemplar, weight in weights.items() if weight >= _TRUSTED]
        fault = "the answer is unreadable" if trajectory is None else self._fault(clip, trajectory, trusted)
        if fault and decoded.own is not None and not self._fault(clip, decoded.own, trusted):
            trajectory, weights, fault = decoded.own, {}, None
        if trajectory is None or fault:
            trajectory, weights = constant_velocity(clip.history), {}
        evidence = tuple(
            Evidence(exemplar.clip.id, exemplar.similarity, weights.get(exemplar, 0.0))
            for rank, exemplar in enumerate(recalled)
            if rank < self.top_k or weights.get(exemplar, 0.0) >= _NAMED
        )
        fallback = f"constant-velocity: {fault}" if fault else None
        return Plan(trajectory, evidence, fallback, decoded.answer, float(sum(weights.values())), recalled.place)

    @torch.no_grad()
    def own_plan(self, clip: Clip, recalled: Recalled) -> tuple[Plan, FloatArray | None]:
        """With exemplars in its prompt if it reads them, but with no gate. Also the state that its head read."""
        example = replace(self.example(clip, recalled), candidates=None)
        with turn_at(self.model):
            decoded = self._decode_one(example)
        hidden = None if decoded.hidden is None else decoded.hidden.float().cpu().numpy()
        return self._checked(clip, recalled, example, decoded), hidden

    @torch.no_grad()
    def plan(self, clips: Sequence[Clip], following: Following | None = None) -> list[Plan]:
        recalled = self.recall(clips, following)
        examples = [self.example(clip, found) for clip, found in zip(clips, recalled, strict=True)]
        return [self._checked(*parts) for parts in zip(clips, recalled, examples, self._decode(examples), strict=True)]
