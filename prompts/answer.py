"""The planner's text answer: six points as JSON, in metres and km/h to one decimal."""

import json
import re
from typing import Any

import numpy as np

from data_builders.drives.clip import FUTURE_TIMES, future_from_positions
from data_builders.drives.timed_points import KMH_PER_MPS, read_timed_points, rows_at
from data_builders.geometry import FloatArray

BEFORE_NUMBERS = tuple(
    text
    for index, time in enumerate(FUTURE_TIMES)
    for text in (("}, " if index else "{") + f'"{time} seconds": {{"x":', ', "y":', ', "velocity":')
)
"""The fixed text in front of each of the 18 numbers. A space follows it."""
CLOSING = "}}"
MOST_ANSWER_TOKENS = 512
"""What another engine may write. An answer takes about 190, and more if it is indented."""


def _object_of(properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}


_POINT_SCHEMA = _object_of({name: {"type": "number"} for name in ("x", "y", "velocity")})
ANSWER_SCHEMA = _object_of({f"{time} seconds": _POINT_SCHEMA for time in FUTURE_TIMES})
"""The answer's JSON schema."""


def one_decimal(value: float) -> str:
    return f"{round(float(value), 1) + 0.0:.1f}"  # adding zero turns -0.0 into 0.0


def numbers_of_answer(trajectory: FloatArray) -> list[str]:
    return [one_decimal(number) for number in (trajectory * [1, 1, KMH_PER_MPS]).ravel()]


def write_answer(trajectory: FloatArray) -> str:
    """The text for six rows of (x, y, speed in m/s)."""
    numbers = numbers_of_answer(trajectory)
    return "".join(f"{text} {n}" for text, n in zip(BEFORE_NUMBERS, numbers, strict=True)) + CLOSING


def as_written(trajectory: FloatArray) -> FloatArray:
    """With positions to one decimal, and the speeds that those imply, which then tell nothing finer than they do."""
    return future_from_positions(trajectory[:, :2].round(1))


def chosen_spans(text: str) -> list[tuple[int, int]]:
    """The parts of reasoning and an answer that a model chooses: the words, the opening brace, and each x and y."""
    start = text.rindex(BEFORE_NUMBERS[0])
    return [(0, start + 1), *(found.span(1) for found in re.compile(r'"[xy]":( -?[\d.]+)').finditer(text, start))]


def reasoning_in(text: str) -> str | None:
    """Return the words that come before the answer in a model's `text`, if there are any."""
    return re.split(r'```|\{\s*"', text)[0].strip() or None


def parse_answer(text: str) -> FloatArray | None:
    """The last whole, finite trajectory in `text`, which may hold reasoning or a code fence too."""
    for start in reversed(list(re.finditer(r'\{\s*"\s*\d', text))):
        try:
            points, _ = json.JSONDecoder().raw_decode(text, start.start())
            trajectory = rows_at(read_timed_points(points), FUTURE_TIMES)
        except (ValueError, RecursionError):
            continue
        if np.isfinite(trajectory).all():
            return trajectory
    return None
