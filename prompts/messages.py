"""Chat messages for a plan or a question. They hold numbers, pictures and a caller's quoted instruction."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from data_builders.drives.clip import PAST_TIMES, Clip, constant_velocity
from data_builders.drives.manoeuvres import manoeuvre_of
from data_builders.drives.obstacles import Obstacle, nearest_in_path
from data_builders.drives.record import FRONT, SURROUND
from data_builders.drives.timed_points import KMH_PER_MPS
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray
from prompts.answer import write_answer
from prompts.reasoning import exemplar_reasoning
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


Marked = Clip | Box | Obstacle
"""What a marker can stand for."""


@dataclass(frozen=True, eq=False)
class AlignedFuture:
    """What an exemplar means for the target."""

    carried: FloatArray
    """(6, 3): its future, as the target would drive it from its own place, heading and speed."""
    belief: float | None = None
    """From 0 to 1: how sure it is that the target is at the same place. None if it was not found by place."""
    similarity: float = 0.0
    mismatch: float = 0.0
    """How far its last step differs from the target's, over their pace."""
    weight: float = 0.0
    """Its share in the draft."""


@dataclass
class Prompt:
    """Messages whose image entries are `pictures` and whose markers are `scenes`, in order of appearance."""

    messages: list[dict[str, Any]] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    scenes: list[Marked] = field(default_factory=list)
    target: Clip | None = None
    exemplars: list[Clip] = field(default_factory=list)
    """The worked examples, and after them the exemplars that are one marker each."""
    aligned: dict[Clip, AlignedFuture] = field(default_factory=dict)
    """For the worked examples."""
    obstacle: Obstacle | None = None
    """The nearest of those that are in the target's path."""


class _Slots:
    """Templates place pictures and markers as numbered slots, so that they may skip or reorder them."""

    def __init__(self) -> None:
        self.contents: list[Picture | Marked] = []

    def __call__(self, content: Picture | Marked) -> str:
        self.contents.append(content)
        return f"\0{len(self.contents) - 1}\0"

    def fill(self, prompt: Prompt, role: str, text: str) -> None:
        parts: list[dict[str, str]] = []
        for position, piece in enumerate(_SLOT.split(text)):
            content = self.contents[int(piece)] if position % 2 else piece
            if isinstance(content, Picture):
                prompt.pictures.append(content)
                parts.append({"type": "image"})
            elif isinstance(content, Marked):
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
        self.weight = 0.0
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

    def take(self, aligned: AlignedFuture, target: Clip) -> None:
        self.similarity, self.belief, self.weight = aligned.similarity, aligned.belief, aligned.weight
        self._carried, self._driven_from = aligned.carried, target.history

    @property
    def reasoning(self) -> str | None:
        return None if self._carried is None else exemplar_reasoning(self._driven_from, self._carried)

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


class _Target(_Scene):
    """The scene to plan. Where the memory gives no draft, that is constant velocity."""

    def __init__(
        self,
        clip: Clip,
        pictures: Sequence[Picture],
        slot: Callable[[Picture | Clip], str],
        marked: bool,
        draft: FloatArray | None,
    ) -> None:
        super().__init__(clip, pictures, slot, marked)
        self._draft = draft

    @property
    def draft(self) -> list[dict[str, float]]:
        return self.steady if self._draft is None else _points(self._draft)

    @property
    def draft_answer(self) -> str:
        return self.steady_answer if self._draft is None else write_answer(self._draft)


def _obstacle(obstacle: Obstacle, marker: str) -> dict[str, Any]:
    measures = {"distance": obstacle.distance, "room": obstacle.room, "kmh": obstacle.speed * KMH_PER_MPS}
    return {"name": obstacle.name, "marker": marker} | measures


def quoted(text: str) -> str:
    """Return `text` as a JSON string. The brackets that begin a tokenizer's special tokens are escaped."""
    return json.dumps(text, ensure_ascii=False).replace("<", "\\u003c").replace("[", "\\u005b")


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
    aligned: Sequence[AlignedFuture] = (),
    others: Sequence[Clip] = (),
    draft: FloatArray | None = None,
) -> Prompt:
    """Ask for `target`'s plan. Whatever status, waypoint, command, instruction and obstacles the clips have are shown.

    Args:
        exemplars: the worked examples, the best first. `aligned` holds what each means for the target.
        surround: show the six present views in place of the front frames.
        markers: place the tokens at which the scenes' numbers enter.
        reasoning: invite words before the answer.
        others: further exemplars, which are one marker each.
        draft: (6, 3) the exemplars' weighted mean.
    """
    if target.future is not None:
        raise ValueError("The target still holds its future. Remove it, so that no template can show it.")
    slots = _Slots()
    prompt = Prompt(target=target, exemplars=[*exemplars, *others], aligned=dict(zip(exemplars, aligned, strict=False)))
    own = [Picture(target.views[name].frame, camera=name) for name in SURROUND] if surround else _front_pictures(target)
    scenes = [_Scene(clip, _front_pictures(clip), slots, markers) for clip in exemplars]
    for scene, future in zip(scenes, aligned, strict=False):
        scene.take(future, target)
    prompt.obstacle = obstacle = nearest_in_path(target.obstacles or ())
    values = {
        "obstacle": obstacle and _obstacle(obstacle, slots(obstacle) if markers else ""),
        "target": _Target(target, own, slots, markers, draft),
        "exemplars": scenes,
        "others": [{"marker": slots(clip)} for clip in others if markers],
        "has_draft": draft is not None,
        "reasoning": reasoning,
        "instruction": (instruction := target.instruction and quoted(target.instruction)),
    }
    system, user = templates.render("system", **values), templates.render("plan", **values)
    if instruction and instruction not in system + user:
        raise InputError(
            f"{templates.files['plan']}: has no place for an instruction, so this model cannot use one. "
            "Plan without it, or use a stock model or one whose template shows {{ instruction }}."
        )
    slots.fill(prompt, "system", system)
    slots.fill(prompt, "user", user)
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
