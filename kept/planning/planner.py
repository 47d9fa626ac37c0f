"""The one path from a clip to a plan: retrieve, see, prompt, model, check. Every caller of KEPT takes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.drives.manoeuvres import STOP
from data_builders.drives.obstacles import Obstacle
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.perception.sight import Detect, Sight
from data_builders.places.keyframes import axis_of
from data_builders.runtime.blas import one_blas_thread
from kept.batching import Batcher, Example
from kept.engines.served import ServedModel
from kept.modeling import KeptModel
from kept.planning.answering import Caches, answerer_for
from kept.planning.calibration import Calibration, calibrate, calibration_name, once
from kept.planning.candidates import with_choices
from kept.planning.checks import behind, copies, emptiness_of, fallback_for, fault_of, stopping, widened_limits
from kept.planning.earlier_formats import legacy_answer, legacy_exemplars
from kept.planning.plans import Answer, Plan, PlanOptions, evidence_of
from kept.planning.prompting import example_of
from kept.planning.seeing import Scene
from kept.planning.settings import resolve
from kept.planning.trust import Trust, relevance_of
from kept.retrieval.alignment import align
from kept.retrieval.branches import RetrievedBranch, branches_of
from kept.retrieval.draft import Draft, draft_of, without_draft
from kept.retrieval.exemplars import Retrieved
from kept.retrieval.localization import Localize, localize
from kept.retrieval.retriever import Retriever, merged
from kept.trajectories.kinematics import with_past_of
from kept.trajectories.paths import distances_along, points_along
from prompts.messages import Prompt
from prompts.templates import Templates

_MOST_WORKED = 8  # further exemplars are one marker each, so that no top_k overfills the prompt
_TRIAL_BATCH = 8
_TRIAL_ON_A_CPU = 2e10  # parameters times a prompt's tokens. Beyond that, calibrating would take many minutes.


@dataclass(frozen=True, eq=False)
class Query:
    """A clip with what was retrieved for it."""

    clip: Clip
    branches: list[RetrievedBranch]
    """The ways that the memory knows from here, the likeliest first. The model plans each of them."""
    retriever: Retriever | None = None
    """The one that knows the place best."""
    scene: Scene | None = None
    """What the clip's frame shows, if that was looked at and is anything."""
    stops: bool = False
    """Whether the command was to stop. The clip then has no command."""

    def clip_on(self, branch: RetrievedBranch) -> Clip:
        """Return the clip with its obstacles as they stand to that branch's draft."""
        if self.scene is None:
            return self.clip
        path = draft_of(self.clip.history, branch.retrieved).trajectory[:, :2]
        return replace(self.clip, obstacles=self.scene.obstacles_on(path))

    def obstacles_on(self, trajectory: FloatArray, draft: Draft) -> tuple[Obstacle, ...]:
        """Return them as they stand to a plan. One that brakes is followed as far as its draft would have gone."""
        if self.scene is None:
            return self.clip.obstacles or ()
        planned = distances_along(trajectory[:, :2])
        reach = np.maximum(planned, distances_along(draft.trajectory[:, :2]))
        is_short = reach[-1] > 2 * planned[-1]  # its own direction then tells too little
        return self.scene.obstacles_on(points_along((draft.trajectory if is_short else trajectory)[:, :2], reach))


class KeptPlanner:
    """Plans with `model` from the exemplars of `retriever`.

    Args:
        remembered: a stream's own memory, which is searched beside the knowledge base.
        training: make examples for the head, trained or not, and leave the model's mode alone.
        drives: the plans steer a vehicle. At a known place the model then sets the pace, and the draft the path.
        detector: finds road users in the present frame.
    """

    def __init__(
        self,
        model: KeptModel | ServedModel,
        retriever: Retriever | None,
        options: PlanOptions | None = None,
        caches: Caches | None = None,
        remembered: Retriever | None = None,
        training: bool = False,
        drives: bool = False,
        detector: Detect | None = None,
    ) -> None:
        self.options = options or PlanOptions()
        self.resolved = resolve(model, self.options, retriever is not None or remembered is not None, training)
        self.model: Any = model if training or isinstance(model, ServedModel) else model.eval()
        self.retriever = retriever
        self._remembered = remembered
        self._drives = drives
        self._detector = detector
        self.templates = model.templates or Templates.load()
        self.caches = caches or Caches(model)
        self._answerer = answerer_for(model, self.options, self.resolved, self.caches)

    @property
    def batcher(self) -> Batcher:
        return self.caches.vision.batcher

    @property
    def _retrievers(self) -> list[Retriever]:
        return [each for each in (self._remembered, self.retriever) if each is not None and self.resolved.top_k]

    def plan(self, clips: Sequence[Clip], localize: Localize = localize) -> list[Plan]:
        """Plan each clip. A stream or a driver passes the `localize` that has followed its vehicle."""
        with one_blas_thread:
            queries = [self.see(query) for query in self.retrieve(clips, localize)]
            asked = [(query.clip_on(branch), branch) for query in queries for branch in query.branches]
            examples = [self.prompt(clip, branch) for clip, branch in asked]
            answers = iter(self.answer(examples, [branch.retrieved for _, branch in asked]))
            return [self.check(query, [next(answers) for _ in query.branches]) for query in queries]

    def retrieve(self, clips: Sequence[Clip], localize: Localize = localize) -> list[Query]:
        """Find each clip's exemplars, and sort them into the branches that they took."""
        config, stops = self.model.config, [clip.command == STOP for clip in clips]
        clips = [replace(clip, command=None) if clip.command == STOP else clip for clip in clips]
        clips = [with_past_of(clip, config.history_seconds, config.history_step_seconds) for clip in clips]
        count, random = self.resolved.retrieved, self.options.random_exemplars
        found = {}
        for retriever in self._retrievers:
            targets = [self.options.shown(clip, retriever.rows.by_position) for clip in clips]
            found[retriever] = retriever.retrieve(targets, count, random=random, localize=localize)
        queries = []
        for row, clip in enumerate(clips):
            ranked = sorted(found, key=lambda retriever: -found[retriever][row].probability)
            retrieved = merged([found[retriever][row] for retriever in ranked], count)
            branches = branches_of(retrieved, clip.history, clip.command)
            queries.append(Query(clip, branches, next(iter(ranked), None), stops=stops[row]))
        return queries

    def see(self, query: Query) -> Query:
        """Find the road users in the present frame, and what is new there if the knowledge base knows the place."""
        clip, retrieved, sight, place = query.clip, query.branches[0].retrieved, Sight(), None
        has_frames = self.options.frames and bool(clip.frames)
        if self._detector is not None and not has_frames:
            raise InputError(
                f"{clip.id}: is planned with no frames, and {setting('detector')} needs frames. Give them."
            )
        if clip.obstacles is not None or not has_frames:
            return query
        # A knowledge base that does not know the place may be of another camera. A stream's own memory is not compared.
        rows = self.retriever.rows if self.retriever is not None and query.retriever is self.retriever else None
        if rows is not None and rows.places is not None and retrieved.is_known and retrieved.place is not None:
            sight, axis = rows.sight, axis_of(rows.places)
            place = (axis, float(rows.places.number_of(retrieved.place))) if self.options.changes else None
        scene = Scene(clip, sight, self._detector, place)
        return replace(query, scene=scene) if (place or self._detector) and scene.present is not None else query

    def prompt(self, clip: Clip, branch: RetrievedBranch) -> Example:
        """Write the prompt for one branch: the clip, the draft, the worked examples and the other exemplars."""
        config, resolved, retrieved, for_the_gate = self.model.config, self.resolved, branch.retrieved, None
        if clip.instruction and resolved.decoding == "head":
            raise InputError(
                f"{clip.id}: has an instruction, and the numeric head reads no words. "
                f"Plan without it, or give {setting('decoding', 'text')}."
            )
        if config.is_legacy:
            draft, for_the_gate = legacy_exemplars(config, resolved, clip.history, retrieved)
        elif resolved.candidates:
            draft = draft_of(clip.history, retrieved, resolved.top_k)
        else:
            draft = without_draft(clip.history, align(clip.history, retrieved), retrieved.certainty)
        target = self.options.shown(replace(clip, command=branch.command))
        if config.is_legacy:  # it has no marker for them, so only the check brakes
            target = replace(target, obstacles=None)
        shape = {"markers": resolved.has_markers, "reasoning": resolved.reasoning_tokens > 0}
        worked = min(resolved.top_k, _MOST_WORKED) if resolved.has_markers else resolved.top_k
        return replace(example_of(self.templates, target, draft, worked, **shape), for_the_gate=for_the_gate)

    def answer(self, examples: Sequence[Example], retrieved: Sequence[Retrieved]) -> list[tuple[Draft, Answer]]:
        """Run the model on the prompts. Return each one's draft, and what the model made of it."""
        config, answered = self.model.config, []
        answers = self._as_far_as_they_apply(examples)
        for example, found, answer in zip(examples, retrieved, answers, strict=True):
            draft, target = example.draft, example.prompt.target
            assert draft is not None
            assert target is not None
            if config.is_legacy:
                draft, answer = legacy_answer(
                    config, self.resolved, target.history, found, example.for_the_gate, answer
                )
            answered.append((draft, answer))
        return answered

    def _relevance(self, draft: Draft) -> float:
        return relevance_of(draft, any(retriever.rows.keys.place_size for retriever in self._retrievers))

    def _relevances(self, examples: Sequence[Example]) -> list[float]:
        config, resolved = self.model.config, self.resolved
        if config.is_legacy or not (config.plans_with_head and resolved.candidates and resolved.decoding == "head"):
            return [1.0] * len(examples)
        return [self._relevance(each.draft) if each.draft and len(each.draft.aligned) else 1.0 for each in examples]

    def _as_far_as_they_apply(self, examples: Sequence[Example]) -> list[Answer]:
        """Where the exemplars are of another kind of vehicle or place, ask the head without them too, and blend."""
        answers, shares = self._answerer(examples), self._relevances(examples)
        rows = [row for row, share in enumerate(shares) if share < 1]
        targets = [target for row in rows if (target := examples[row].prompt.target) is not None]
        prompts = [self.prompt(target, RetrievedBranch(Retrieved(), command=target.command)) for target in targets]
        for row, own in zip(rows, self._answerer(prompts, aside=True), strict=True):
            aided, share = answers[row], shares[row]
            assert aided.trajectory is not None
            assert own.trajectory is not None
            trajectory = own.trajectory + share * (aided.trajectory - own.trajectory)
            answers[row] = replace(aided, trajectory=trajectory, weights=share * aided.weights)
        return answers

    def check(self, query: Query, answered: list[tuple[Draft, Answer]]) -> Plan:
        """Return the plan of the likeliest branch, with its radii, its alternatives and its conflicts."""
        clip, calibration = query.clip, self._calibration(query)
        pairs = zip(query.branches, answered, strict=True)
        plans = [self._checked(query, branch, draft, answer, calibration) for branch, (draft, answer) in pairs]
        planned = np.vstack([clip.history[-2:, :2], plans[0].trajectory[:, :2]])
        limits = widened_limits(self.model.config, [clip.history[:, :2], planned])
        draft, _ = answered[0]
        return with_choices(clip, query.branches, plans, draft, calibration.radii_for(draft), limits)

    def _checked(
        self, query: Query, branch: RetrievedBranch, draft: Draft, answer: Answer, calibration: Calibration
    ) -> Plan:
        """Move from the draft towards the answer as far as the model is trusted. Refuse what cannot be driven."""
        clip, config = query.clip, self.model.config
        # A model has learnt that a driver's last turn goes on. At the wheel, it would so repeat its own mistakes.
        fitted = replace(calibration.trust, across=0.0) if self._drives else calibration.trust
        when_lost = calibration.trust_when_lost.at(self._relevance(draft))
        trust = fitted.at(draft.certainty, when_lost) if self.resolved.candidates else Trust()
        if clip.instruction:  # the draft knows nothing of it
            trust = fitted = Trust()
        trajectory, fallback, fault = answer.trajectory, None, None
        if trajectory is not None and answer.text is not None and not config.plans_with_head:
            fault = emptiness_of(trajectory, clip, draft, self.resolved.top_k, bool(config.training_data))
            trajectory = draft.trajectory if copies(trajectory, draft) else trajectory
        weights = trust.weights_between(draft.weights, answer.weights)
        if trajectory is not None and np.isfinite(trajectory).all():
            trajectory = branch.hold(trust.blend(draft.trajectory, trajectory))
        if fault := fault or fault_of(trajectory, config, clip.history, draft):
            trajectory, weights, fallback = fallback_for(fault, config, clip.history, draft)
        assert trajectory is not None
        if query.stops:
            trajectory = stopping(trajectory, clip.history)
        obstacles = query.obstacles_on(trajectory, draft)
        return Plan(
            behind(trajectory, obstacles),
            evidence_of(draft.aligned.exemplars, weights),
            fallback,
            answer.text,
            memory_weight=min(float(weights.sum()), 1.0),
            place=branch.retrieved.place,
            reasoning=answer.reasoning,
            draft=draft.trajectory,
            trust=fitted,
            headings=draft.manoeuvre_headings(),
            obstacles=obstacles,
        )

    def _trial(self, clips: Sequence[Clip], retrieved: Sequence[Retrieved]) -> list[FloatArray]:
        """Return the head's answers for clips whose exemplars are given, before any trust or check."""
        options = PlanOptions(self.options.top_k, "head", gate=bool(self.resolved.candidates))
        head = KeptPlanner(self.model, self._retrievers[0], options, self.caches)
        answers: list[FloatArray] = []
        for start in range(0, len(clips), _TRIAL_BATCH):
            some = slice(start, start + _TRIAL_BATCH)
            pairs = zip(clips[some], retrieved[some], strict=True)
            examples = [head.prompt(clip, RetrievedBranch(found)) for clip, found in pairs]
            for draft, answer in head.answer(examples, retrieved[some]):
                is_finite = answer.trajectory is not None and np.isfinite(answer.trajectory).all()
                answers.append(answer.trajectory if is_finite and answer.trajectory is not None else draft.trajectory)
        return answers

    def _affords_a_trial(self, query: Query) -> bool:
        if not self.model.config.plans_with_head or self.model.device.type != "cpu":
            return self.model.config.plans_with_head
        tokens = int(self.batcher([self.prompt(query.clip, query.branches[0])])["readout"])
        return self.model.num_parameters() * tokens < _TRIAL_ON_A_CPU

    def _calibration(self, query: Query) -> Calibration:
        """Return the calibration on the memory that answered. It is made at the first plan from that memory."""
        if query.retriever is None or self.options.random_exemplars or not query.branches[0].retrieved:
            return Calibration()
        rows, resolved = query.retriever.rows.recorded(), self.resolved
        sees = self.options.frames and bool(query.clip.frames)
        # The memory gate of an earlier format predicts as it was released, but may not steer on a misread camera.
        fits_trust = bool(resolved.candidates) and (self._drives or not self.model.config.is_legacy)
        # A growing memory is calibrated again whenever it has doubled.
        key = resolved.top_k, resolved.candidates, sees, fits_trust, len(rows).bit_length()
        made = self.caches.calibrations.setdefault(rows, {})

        def make() -> Calibration:
            trial = self._trial if self._affords_a_trial(query) else None
            return calibrate(Retriever(rows), resolved.retrieved, sees, trial, fits_trust)

        if key not in made:
            is_served = isinstance(self.model, ServedModel)
            name = None if is_served else calibration_name(self.model, self.templates, rows, key)
            made[key] = make() if name is None else once(name, make)
        return made[key]

    def prompt_of(self, clip: Clip) -> Prompt:
        """Return the prompt of the clip's likeliest branch, for a reader."""
        (query,) = self.retrieve([clip])
        return self.prompt(self.see(query).clip_on(query.branches[0]), query.branches[0]).prompt

    def without_memory(self) -> "KeptPlanner | None":
        """Return the same planner at top-0, or None if this one is that."""
        options = replace(self.options, top_k=0, decoding=self.resolved.decoding)
        if not self.resolved.top_k or (options.decoding == "head" and not self.model.config.plans_with_head):
            return None
        return KeptPlanner(self.model, None, options, self.caches, detector=self._detector)

    def uses_position(self) -> bool:
        return any(retriever.rows.by_position for retriever in self._retrievers)

    def settings(self) -> dict[str, Any]:
        options, resolved = self.options, self.resolved
        return {
            "planner": "kept",
            "model": self.model.name_or_path,
            "knowledge_base": str(self.retriever.base.folder) if self.retriever and resolved.top_k else None,
            "inputs": options.inputs(self.uses_position()),
            "top_k": resolved.top_k,
            "candidates": resolved.candidates,
            "gate": bool(resolved.candidates),
            "changes": options.changes and options.frames and self.retriever is not None and bool(resolved.top_k),
            "detector": getattr(self._detector, "name", None),
            "random_exemplars": options.random_exemplars,
            "decoding": resolved.decoding,
            "reasoning_tokens": options.reasoning_tokens,
            "int8": options.int8,
        } | self._answerer.settings_of_engine()
