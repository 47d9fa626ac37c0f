"""What each stage learns from: its examples, its numeric loss and its metrics."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_builders.drives.boxes import CATEGORIES
from data_builders.drives.clip import HORIZON_S, STEP_S, Clip
from data_builders.drives.manoeuvres import command_of
from data_builders.simulator.seeds import is_recovery
from kept import losses
from kept.batching import Batcher, Example
from kept.modeling import KeptOutput
from kept.planning.prompting import example_of, with_answer
from kept.retrieval.alignment import align
from kept.retrieval.draft import Draft, weigh, without_draft
from kept.retrieval.exemplars import Exemplar
from kept.training.distractors import DistractorFrame
from kept.training.obstacles import with_obstacle
from kept.training.questions import ASKS, Sighting
from kept.training.recipe import Guidance, StageSettings
from kept.trajectories.kinematics import as_shown, with_past_of
from prompts.messages import question_prompt
from prompts.templates import Templates

_TOP_K_ALONE = 0.15  # the share of samples that stand for a caller who gives top_k, and so gets no further exemplars


class Task(Protocol):
    metric_names: tuple[str, ...]
    has_draft: bool

    def __len__(self) -> int: ...

    def example(self, index: int, rng: np.random.Generator | None, written: bool = True) -> tuple[Example, np.ndarray]:
        """Return an example and its numeric truth: varied by `rng` for training, or as it is planned in use.

        One that is not `written` teaches the head alone, and may leave out the text that costs most.
        """

    def loss(self, output: KeptOutput, truth: Tensor) -> Tensor: ...

    def metrics(self, output: KeptOutput, truth: Tensor) -> Tensor:
        """(batch, metrics), NaN where a metric does not apply to a sample."""


class PerceptionTask:
    """Stage A: the class, the size and the distance of each sighting."""

    metric_names: tuple[str, ...] = ("class_accuracy", "size_error", "distance_error", "distance_error_of_mean")
    has_draft = False

    def __init__(self, sightings: Sequence[Sighting], templates: Templates, batcher: Batcher) -> None:
        self.sightings, self.templates, self.batcher = sightings, templates, batcher
        self._mean_distance = float(np.mean([sighting.truth[4] for sighting in sightings] or [0]))

    def __len__(self) -> int:
        return len(ASKS) * len(self.sightings)

    def example(self, index: int, rng: np.random.Generator | None, written: bool = True) -> tuple[Example, np.ndarray]:
        sighting, asks = self.sightings[index // len(ASKS)], index % len(ASKS)
        size = self.batcher.image(sighting.picture.frame).size
        prompt = question_prompt(self.templates, sighting.picture, size, sighting.pixel_box(size), ASKS[asks])
        measures = dict(zip(("length", "width", "height", "distance"), sighting.truth[1:], strict=True))
        reply = self.templates.render("reply", asks=ASKS[asks], category=CATEGORIES[int(sighting.truth[0])], **measures)
        return Example(prompt, reply), np.append(sighting.truth, asks)

    def loss(self, output: KeptOutput, truth: Tensor) -> Tensor:
        guesses = output["category_logits"], output["object_size"], output["object_distance"]
        return losses.perception_loss(*guesses, truth[:, :5], truth[:, 5].long())

    def metrics(self, output: KeptOutput, truth: Tensor) -> Tensor:
        scores = [
            (output["category_logits"].argmax(dim=1) == truth[:, 0]).float(),
            (output["object_size"] - truth[:, 1:4]).abs().mean(dim=1),
            (output["object_distance"] - truth[:, 4]).abs(),
            (self._mean_distance - truth[:, 4]).abs(),
        ]
        asked = truth[:, 5:] == truth.new_tensor([ASKS.index(ask) for ask in (*ASKS, "distance")])
        return torch.stack(scores, dim=1).where(asked, torch.nan)


class PlanningTask:
    """Stage B with `surround`, else Stage C. `drafts(index)` gives a clip's exemplars, with their weights.

    `past` holds the model's `history_seconds` and `history_step_seconds`. Unless it `is_numeric`, its prompts have no
    markers, and it learns every token of an answer, since no grammar will write the fixed ones for it.
    """

    metric_names: tuple[str, ...] = ("l2_temavg", "own_l2_temavg", "memory_weight")

    def __init__(
        self,
        clips: Sequence[Clip],
        templates: Templates,
        settings: StageSettings,
        drafts: Callable[[int], Draft] | None = None,
        surround: bool = False,
        has_draft: bool = False,
        guidance: Guidance | None = None,
        past: tuple[float, float] = (HORIZON_S, STEP_S),
        is_numeric: bool = True,
    ) -> None:
        self.is_numeric = is_numeric
        self.clips, self.templates, self.settings = clips, templates, settings
        self.drafts, self.surround, self.has_draft = drafts, surround, has_draft
        self.guidance, self.past = guidance or Guidance(), past
        # A recording's own commands follow its route, and mean something else than where the next 3 s ended.
        self._command_share = 0.0 if any(clip.command for clip in clips) else self.guidance.command

    def __len__(self) -> int:
        return len(self.clips)

    def _with_distractors(self, clip: Clip, rng: np.random.Generator) -> Clip:
        other, seed = self.clips[int(rng.integers(len(self.clips)))], int(rng.integers(2**31))
        frames = (other.frames or clip.frames)[-len(clip.frames) :]
        return replace(clip, frames=tuple(DistractorFrame(frame, seed) for frame in frames))

    def _was_searched_blind(self, index: int) -> bool:
        """Whether the clip's exemplars were found without its frames. In use, the model would have none either."""
        return self.drafts is not None and self.drafts(index).is_blind

    def _draft(self, index: int, target: Clip, count: int, rng: np.random.Generator | None, written: bool) -> Draft:
        """Return the clip's draft. In training it varies as it does among the options that a caller may give."""
        history, guidance = target.history, self.guidance
        if not (self.drafts and count):
            return without_draft(history, align(history, []))
        found = self.drafts(index)
        aligned, certainty = found.aligned, found.certainty
        if self.past != (HORIZON_S, STEP_S):  # they were aligned to the whole past
            aligned = align(history, aligned.exemplars)
        if target.command:
            aligned = aligned.take(
                [row for row, each in enumerate(aligned.futures) if command_of(each) == target.command]
            )
        own = self.settings.without_draft
        undrafted = own if written and own is not None else guidance.without_draft
        chances = [guidance.random_exemplars, undrafted, _TOP_K_ALONE]
        is_drawn, is_without_draft, is_alone = (rng.random(3) < chances).tolist() if rng else [False] * 3
        if rng and is_drawn:  # of any place and speed, from which a model learns to go by the evidence
            drawn = [Exemplar(self.clips[row], rng.uniform(-0.1, 0.4)) for row in rng.integers(len(self), size=count)]
            aligned, certainty = align(history, drawn), 0.0
        if is_alone or is_without_draft or not self.has_draft:
            aligned = aligned.take(range(min(count, len(aligned))))
        if is_without_draft or not self.has_draft:
            return without_draft(history, aligned, certainty)
        return found if aligned is found.aligned else weigh(history, aligned, certainty, count)

    def example(self, index: int, rng: np.random.Generator | None, written: bool = True) -> tuple[Example, np.ndarray]:
        settings = self.settings
        chances = [settings.without_frames, settings.ego_status, settings.waypoint, settings.mirror]
        blind, status, waypoint, mirror = (rng.random(4) < chances).tolist() if rng else [False] * 4
        count = int(rng.choice(settings.exemplars)) if rng else min(2, max(settings.exemplars))
        # Only its own frames show that a car is beside its lane.
        needs_frames = self.surround or is_recovery(self.clips[index].drive)
        blind = (blind or bool(rng and self._was_searched_blind(index))) and not needs_frames
        mirror = mirror and not self.surround
        clip = with_past_of(self.clips[index], *self.past)
        assert clip.future is not None
        target = as_shown(clip, status=status, waypoint=waypoint, frames=0 if blind else settings.frames)
        is_decoy = bool(rng and target.frames and not is_recovery(clip.drive) and rng.random() < settings.decoy_frames)
        if rng and is_decoy:
            target = self._with_distractors(target, rng)
        if rng and self._command_share and rng.random() < self._command_share:
            target = replace(target, command=command_of(clip.future))
        draft = self._draft(index, target, count, rng, written)
        if is_decoy and draft.weights.any():  # at a known place, a picture that says nothing is no reason to change it
            clip = replace(clip, future=clip.future + draft.certainty * (draft.trajectory - clip.future))
        if rng and settings.obstacles and not self.surround and rng.random() < settings.obstacles:
            clip = with_obstacle(clip, rng)
            target = replace(target, obstacles=clip.obstacles)
        worked, reasons = count if written or not self.has_draft else 0, self.guidance.reasons
        shape = {"surround": self.surround, "reasoning": reasons, "markers": self.is_numeric}
        example = example_of(self.templates, target, draft, worked, mirror, **shape)
        if written and settings.text_weight:
            example = with_answer(example, clip, reasons, sees=not is_decoy)
            example = replace(example, choices_only=example.choices_only and self.is_numeric)
        assert clip.future is not None
        return example, clip.future * [1, -1, 1] if mirror else clip.future

    def _plan_loss(self, trajectory: Tensor, truth: Tensor) -> Tensor:
        settings = self.settings
        return (
            losses.regression_loss(trajectory, truth, settings.error)
            + settings.smoothness * losses.smoothness_loss(trajectory)
            + settings.curvature * losses.curvature_loss(trajectory)
        )

    def loss(self, output: KeptOutput, truth: Tensor) -> Tensor:
        return losses.plan_loss(output, lambda trajectory: self._plan_loss(trajectory, truth))

    def metrics(self, output: KeptOutput, truth: Tensor) -> Tensor:
        error = l2_temavg(output["trajectory"], truth)
        if "own_trajectory" not in output:
            return functional.pad(error[:, None], (0, 2), value=torch.nan)
        own_error = l2_temavg(output["own_trajectory"], truth)
        return torch.stack([error, own_error, output["exemplar_weights"].sum(dim=1)], dim=1)


def l2_temavg(trajectory: Tensor, truth: Tensor) -> Tensor:
    errors = (trajectory - truth)[..., :2].norm(dim=2)
    return torch.stack([errors[:, :steps].mean(dim=1) for steps in (2, 4, 6)]).mean(dim=0)
