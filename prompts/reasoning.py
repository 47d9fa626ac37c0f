"""The reasoning before an answer: what is ahead, what the exemplars did, and the manoeuvre that is chosen.

It names where the plan ends, so that a model settles the whole manoeuvre first. One that begins with the point at 0.5 s
learns to read each later point off the earlier ones, and then only ever continues at constant velocity.
"""

import re

import numpy as np
import shapely

from data_builders.drives.boxes import CATEGORIES, Column, boxes_in_frame, footprints
from data_builders.drives.clip import Clip
from data_builders.drives.manoeuvres import MANOEUVRES, manoeuvre_of
from data_builders.drives.obstacles import nearest_in_path
from data_builders.geometry import FloatArray
from prompts.answer import one_decimal

_AHEAD, _MEMORY, _PLAN, _TO_X, _Y = "Ahead:", ".\nMemory:", ".\nPlan:", ", to x", " y"
_UNSEEN, _NO_MEMORY = " not seen", " none to go by"
_STRAIGHT, _LEFT, _RIGHT = " a straight road", " a left bend", " a right bend"
_OBSTACLES = [f", and {'an' if name[0] in 'aeiou' else 'a'} {name} in the way" for name in CATEGORIES]
PHRASES = (
    *(_AHEAD, _MEMORY, _PLAN, _TO_X, _Y, _UNSEEN, _NO_MEMORY, _STRAIGHT, _LEFT, _RIGHT),
    *_OBSTACLES,
    *(f" {name}" for name in MANOEUVRES),
)
"""All that reasoning is made of, but for its numbers."""

_UNNAMED = "movable object"
_BEND_RAD = 0.2
_SHORTEST_STEP_M = 0.1
_BEYOND_M, _HALF_WIDTH_M = 12.0, 1.0


def _course(future: FloatArray) -> float:
    """The heading of the last step that is long enough to have one."""
    steps = np.diff(future[:, :2], axis=0, prepend=np.zeros((1, 2)))
    moving = steps[np.linalg.norm(steps, axis=1) >= _SHORTEST_STEP_M]
    return float(np.arctan2(moving[-1, 1], moving[-1, 0])) if len(moving) else 0.0


def obstacle_of(clip: Clip) -> int | None:
    """The category of the obstacle that was seen in the path, or else of the nearest box on the recorded path."""
    if (seen := nearest_in_path(clip.obstacles or ())) is not None:
        return CATEGORIES.index(seen.name if seen.name in CATEGORIES else _UNNAMED)
    if clip.future is None or not clip.boxes or not len(clip.boxes[0]) or not np.isfinite(clip.pose).all():
        return None
    boxes, course = boxes_in_frame(clip.boxes[0], clip.pose), _course(clip.future)
    beyond = clip.future[-1, :2] + _BEYOND_M * np.array([np.cos(course), np.sin(course)])
    way = shapely.linestrings(np.vstack([np.zeros(2), clip.future[:, :2], beyond]))
    met = boxes[(shapely.distance(way, shapely.polygons(footprints(boxes))) < _HALF_WIDTH_M) & (boxes[:, Column.X] > 0)]
    return int(met[np.hypot(*met[:, :2].T).argmin(), Column.CATEGORY]) if len(met) else None


def _bend_of(future: FloatArray) -> str:
    course = _course(future)
    return _STRAIGHT if abs(course) < _BEND_RAD else _LEFT if course > 0 else _RIGHT


def _conclusion(history: FloatArray, future: FloatArray) -> str:
    x, y = map(one_decimal, future[-1, :2])
    return f"{_PLAN} {manoeuvre_of(history, future.round(1))}{_TO_X} {x}{_Y} {y}\n"


def write_reasoning(
    history: FloatArray,
    future: FloatArray,
    remembered: FloatArray | None = None,
    obstacle: int | None = None,
    sees: bool = True,
) -> str:
    """Write the steps that lead to `future`. `remembered` is the future of the exemplar to go by, if there is one."""
    ahead = (_bend_of(future) if sees else _UNSEEN) + ("" if obstacle is None else _OBSTACLES[obstacle])
    memory = _NO_MEMORY if remembered is None else f" {manoeuvre_of(history, remembered)}"
    return f"{_AHEAD}{ahead}{_MEMORY}{memory}{_conclusion(history, future)}"


def exemplar_reasoning(history: FloatArray, future: FloatArray) -> str:
    """Write a worked example's steps, in the words that the model uses for its own. It had no memory to consult."""
    return f"{_AHEAD}{_bend_of(future)}{_conclusion(history, future)}"


def named_manoeuvre(reasoning: str) -> str | None:
    named = re.search(rf"Plan: ({'|'.join(MANOEUVRES)})", reasoning)
    return named[1] if named else None


def named_end(reasoning: str) -> tuple[float, float]:
    """The x and y that `write_reasoning` ended on."""
    x, y = reasoning.rpartition(_TO_X)[2].split(_Y)
    return float(x), float(y)


def axis_to_follow(begun: str) -> int | None:
    """0 if the end point's x comes next in this reasoning, and 1 if its y does."""
    if begun.endswith(_TO_X):
        return 0
    return 1 if re.search(rf"{_TO_X} -?[\d.]+{_Y}$", begun) else None
