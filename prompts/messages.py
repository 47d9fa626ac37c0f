"""Chat messages for a plan or a question. They hold numbers and pictures, and never a dataset's own text."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from data_builders.drives.clip import PAST_TIMES, Clip, constant_velocity
from data_builders.drives.manoeuvres import manoeuvre_of
from data_builders.drives.record import FRONT, SURROUND
from data_builders.drives.timed_points import KMH_PER_MPS
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray
from prompts.answer import write_answer
from prompts.templates import Templates

MARKER = "<|quad_start|>"
"""Where a scene's numbers enter the model. Each backbone puts a token of its own here, so no vocabulary grows."""
_SLOT = re.compile("\0(\\d+)\0")


@dataclass(frozen=True)
class Picture:
    frame: Frame
    seconds_ago: float = 0.0
    camera: str = FRONT


@dataclass(frozen=True)
class Box:
    """What a question is about: (left, top, right, bottom) from 0 to 1, in the picture of a camera."""

    outline: tuple[float, ...]
    camera: str


@dataclass(frozen=True, eq=False)
class Hint:
    """What an exemplar means for the target."""

    carried: FloatArray
    """(6, 3): its future, as the target would drive it from its own place, heading and speed."""
    belief: float | None = None
    """From 0 to 1: how sure it is that the target is at the same place. None if it was not found by place."""
    similarity: float = 0.0
    mismatch: float = 0.0
    """How far its last step differs from the target's, over their pace."""


@dataclass
class Prompt:
    """Messages whose image entries are `pictures` and whose markers are `scenes`, in order of appearance."""

    messages: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    scenes: list[Clip | Box] = field(default_factory=list)
    target: Clip | None = None
    hints: dict[Clip, Hint] = field(default_factory=dict)


class _Slots:
    """Templates place pictures and markers as numbered slots, so that they may skip or reorder them."""

    def __init__(self) -> None:
        self.contents: list[Picture | Clip | Box] = []

    def __call__(self, content: Picture | Clip | Box) -> str:
        self.contents.append(content)
        return f"\0{len(self.contents) - 1}\0"

    def fill(self, prompt: Prompt, role: str, text: str) -> None:
        parts: list[dict[str, str]] = []
        for position, piece in enumerate(_SLOT.split(text)):
            content = self.contents[int(piece)] if position % 2 else piece
            if isinstance(content, Picture):
                prompt.pictures.append(content)
                parts.append({"type": "image"})
            elif isinstance(content, Clip | Box):
                prompt.scenes.append(content)
                parts.append({"type": "text", "text": MARKER})
            elif content:
                parts.append({"type": "text", "text": content})
        if parts:
            prompt.messages.append({"role": role, "content": parts})


def _points(rows: FloatArray | None) -> list[dict[str, float]]:
    return [{"x": x, "y": y, "kmh": speed * KMH_PER_MPS} for x, y, speed in ([] if rows is None else rows.tolist())]


class _Scene:
    """A clip as a template sees it, in the prompt's units."""

    def __init__(self, clip: Clip, pictures: Sequence[Picture], slot: Callable[[Picture | Clip], str], marked: bool):
        self._clip, self.similarity, self.command = clip, 0.0, clip.command
        self.belief: float | None = None
        self._carried, self._driven_from = clip.future, clip.history
        self.marker = slot(clip) if marked else ""
        self.frames = [
            {"image": slot(picture), "seconds_ago": picture.seconds_ago, "camera": picture.camera.replace("_", " ")}
            for picture in pictures
        ]
        self.waypoint = None if clip.waypoint is None else dict(zip("xy", clip.waypoint, strict=True))
        self.status = None
        if clip.status is not None:
            names = ("kmh", "forward_acceleration", "left_acceleration", "yaw")
            self.status = dict(zip(names, clip.status * [KMH_PER_MPS, 1, 1, 1], strict=True))

    @cached_property
    def history(self) -> list[dict[str, float]]:
        rows = zip(PAST_TIMES.tolist(), self._clip.history.tolist(), strict=True)
        return [{"seconds_ago": abs(t), "x": x, "y": y, "kmh": speed * KMH_PER_MPS} for t, (x, y, speed) in rows]

    @property
    def future(self) -> list[dict[str, float]]:
        return _points(self._clip.future)

    def take(self, hint: Hint, target: Clip) -> None:
        self.similarity, self.belief = hint.similarity, hint.belief
        self._carried, self._driven_from = hint.carried, target.history

    @property
    def carried(self) -> list[dict[str, float]]:
        return _points(self._carried)

    @property
    def carried_answer(self) -> str | None:
        return None if self._carried is None else write_answer(self._carried)

    @property
    def manoeuvre(self) -> str | None:
        return None if self._carried is None else manoeuvre_of(self._driven_from, self._carried)

    @property
    def steady(self) -> list[dict[str, float]]:
        return _points(constant_velocity(self._clip.history))

    @property
    def steady_answer(self) -> str:
        return write_answer(constant_velocity(self._clip.history))

    @property
    def answer(self) -> str | None:
        return None if self._clip.future is None else write_answer(self._clip.future)


def _front_pictures(clip: Clip) -> list[Picture]:
    times = PAST_TIMES[len(PAST_TIMES) - len(clip.frames) :].tolist()
    return [Picture(frame, abs(time)) for frame, time in zip(clip.frames, times, strict=True)]


def plan_prompt(
    templates: Templates,
    target: Clip,
    exemplars: Sequence[Clip] = (),
    *,
    surround: bool = False,
    markers: bool = True,
    reasoning: bool = False,
    similarities: Sequence[float] = (),
    hints: Sequence[Hint] = (),
) -> Prompt:
    """Ask for `target`'s plan. Whatever status, waypoint and command the clips have are shown.

    `surround` shows the six present views in place of the front frames; `reasoning` invites words before the answer.
    """
    if target.future is not None:
        raise ValueError("The target still holds its future. Remove it, so that no template can show it.")
    slots, prompt = _Slots(), Prompt(target=target, hints=dict(zip(exemplars, hints, strict=False)))
    own = [Picture(target.views[name].frame, camera=name) for name in SURROUND] if surround else _front_pictures(target)
    scenes = [_Scene(clip, _front_pictures(clip), slots, markers) for clip in exemplars]
    for scene, similarity in zip(scenes, similarities, strict=False):
        scene.similarity = similarity
    for scene, hint in zip(scenes, hints, strict=False):
        scene.take(hint, target)
    values = {"target": _Scene(target, own, slots, markers), "exemplars": scenes, "reasoning": reasoning}
    slots.fill(prompt, "system", templates.render("system", **values))
    slots.fill(prompt, "user", templates.render("plan", **values))
    if markers and (not prompt.scenes or prompt.scenes[-1] is not target):
        raise InputError(
            f"{templates.files['plan']}: the last marker must be {{{{ target.marker }}}}. Put it at the end."
        )
    return prompt


def question_prompt(
    templates: Templates, picture: Picture, size: tuple[int, int], box: Sequence[int], asks: str
) -> Prompt:
    """Ask for the `class`, `size` or `distance` of the object in `box`, in pixels of an image of `size`."""
    slots, prompt = _Slots(), Prompt()
    camera = picture.camera.replace("_", " ")
    values = {"image": slots(picture), "camera": camera, "width": size[0], "height": size[1], "box": box, "asks": asks}
    outline = tuple(edge / side for edge, side in zip(box, size * 2, strict=True))
    values["marker"] = slots(Box(outline, picture.camera))
    slots.fill(prompt, "user", templates.render("question", **values))
    return prompt
