"""A clip with its exemplars as one example, which is the same in training and in use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray
from kept.batching import Example
from kept.retrieval.exemplars import BELIEVED, Exemplar
from kept.trajectories.kinematics import as_shown, mirrored
from prompts.answer import as_written, write_answer
from prompts.messages import Hint, Prompt, plan_prompt
from prompts.reasoning import obstacle_of, write_reasoning
from prompts.templates import Templates


def prompt_with(
    templates: Templates, target: Clip, exemplars: Sequence[Exemplar], mirror: bool = False, **options: Any
) -> Prompt:
    """`target` is as it is to be shown. `mirror` swaps left and right in all. `options` are `plan_prompt`'s."""
    has_waypoint, frames = target.waypoint is not None, len(target.frames)
    shown = [as_shown(each.clip, waypoint=has_waypoint, frames=frames, future=True) for each in exemplars]
    hints: list[Hint] = [each.hint(target.history) for each in exemplars]
    if mirror:
        target, shown = mirrored(target), [mirrored(clip) for clip in shown]
        hints = [replace(hint, carried=hint.carried * [1, -1, 1]) for hint in hints]
    return plan_prompt(templates, target, shown, hints=hints, **options)


def believed_futures(prompt: Prompt) -> list[FloatArray]:
    return [hint.carried for hint in prompt.hints.values() if (hint.belief or 0.0) >= BELIEVED]


def with_answer(example: Example, clip: Clip, reasons: bool, sees: bool = True) -> Example:
    """With what `clip` went on to drive as the text to learn. `sees` is False if its frames are not its own."""
    prompt = example.prompt
    assert clip.future is not None
    assert prompt.target is not None
    future = clip.future * [1, -1, 1] if example.mirrored else clip.future
    if not reasons:
        return replace(example, answer=write_answer(future))
    sees = sees and bool(prompt.pictures)
    reasoning = write_reasoning(prompt.target.history, future, believed_futures(prompt), obstacle_of(clip), sees)
    return replace(example, answer=reasoning + write_answer(as_written(future)), choices_only=True)
