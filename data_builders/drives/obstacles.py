"""The Obstacle record: something that a frame shows, whether a change detector or an object detector found it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from data_builders.geometry import FloatArray

PixelBox = tuple[float, float, float, float]
"""The left, top, right and bottom edges, in a frame's pixels."""


@dataclass(frozen=True, eq=False)
class Obstacle:
    box: PixelBox
    score: float
    """From 0.5 to 1. For a change, 0.5 is the largest ordinary difference. For a road user, it is a probability."""
    name: str | None = None
    in_path: bool = False
    distance: float = math.inf
    """The metres along the path from the camera to its foot, if it is in the path."""
    room: float = math.inf
    """The metres that the vehicle may still drive, so as to stand with the obstacle's foot in view."""
    speed: float = 0.0
    """How fast it moves away along the path, in m/s."""
    foot: FloatArray | None = field(default=None, repr=False)
    """(n, 2): evenly spaced points of its lower outline, across and down the frame from 0 to 1."""

    def to_json(self) -> dict[str, Any]:
        box = [round(float(edge), 1) for edge in self.box]
        found = {"box": box, "score": round(self.score, 4), "name": self.name, "in_path": self.in_path}
        return found | {"distance": round(self.distance, 2) if self.in_path else None}


def nearest_in_path(obstacles: Iterable[Obstacle]) -> Obstacle | None:
    return min((each for each in obstacles if each.in_path), key=lambda each: each.room, default=None)
