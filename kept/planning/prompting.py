"""The prompt step: a clip with its draft and exemplars as one example, which is the same in training and in use."""

from dataclasses import replace
from typing import Any

import numpy as np

from data_builders.drives.clip import Clip, future_from_positions
from data_builders.geometry import FloatArray
from kept.batching import Example
from kept.retrieval.draft import Draft
from kept.trajectories.kinematics import as_shown, mirrored
from prompts.answer import as_written, write_answer
from prompts.messages import AlignedFuture, plan_prompt
from prompts.reasoning import obstacle_of, write_reasoning
from prompts.templates import Templates


def example_of(
    templates: Templates, target: Clip, draft: Draft, worked: int, mirror: bool = False, **options: Any
) -> Example:
    """Write the prompt for `target`, which holds only what the model may see.

    Args:
        worked: how many of the draft's exemplars are worked examples. Each of the others is one marker.
        mirror: swap left and right in all of it.
        options: those of `plan_prompt`.
    """
    exemplars, has_waypoint, frames = draft.aligned.exemplars, target.waypoint is not None, len(target.frames)
    shown = [as_shown(each.clip, waypoint=has_waypoint, frames=frames, future=True) for each in exemplars[:worked]]
    if mirror:
        target, draft, shown = mirrored(target), draft.mirrored(), [mirrored(clip) for clip in shown]
    aligned = [
        AlignedFuture(future_from_positions(future), each.belief(), each.similarity, float(mismatch[-1]), float(weight))
        for each, future, mismatch, weight in zip(
            exemplars[:worked], draft.aligned.futures, draft.aligned.mismatches, draft.weights, strict=False
        )
    ]
    others = [each.clip for each in exemplars[worked:]]
    drafted = draft.trajectory if draft.weights.any() else None
    prompt = plan_prompt(templates, target, shown, aligned=aligned, others=others, draft=drafted, **options)
    return Example(prompt, mirrored=mirror, draft=draft)


def remembered_future(draft: Draft | None) -> FloatArray | None:
    """Return the future that the reasoning credits to the memory: the best exemplar's, if the place is known."""
    if draft is None or draft.certainty < 1 or not len(draft.aligned) or not draft.aligned.exemplars[0].is_by_place:
        return None
    return draft.aligned.futures[0]


def with_answer(example: Example, clip: Clip, reasons: bool, sees: bool = True) -> Example:
    """Add what `clip` went on to drive as the text to learn. `sees` is False if the frames are not its own."""
    prompt = example.prompt
    assert clip.future is not None
    assert prompt.target is not None
    future = clip.future * [1, -1, 1] if example.mirrored else clip.future
    if not reasons:  # an answer's velocities have no sign, since its positions tell whether the vehicle reverses
        return replace(example, answer=write_answer(np.column_stack([future[:, :2], abs(future[:, 2])])))
    sees, remembered = sees and bool(prompt.pictures), remembered_future(example.draft)
    obstacle = obstacle_of(clip) if sees or clip.obstacles else None
    reasoning = write_reasoning(prompt.target.history, future, remembered, obstacle, sees)
    return replace(example, answer=reasoning + write_answer(as_written(future)), choices_only=True)
