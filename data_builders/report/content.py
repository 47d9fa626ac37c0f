"""What a report shows. A model's package fills these in, and the page, the picture and the video draw them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray

COLOURS = {
    "lane": "#adb5bd",
    "box": "#adb5bd",
    "past": "#6c757d",
    "baseline": "#9c36b5",
    "exemplar": "#2f9e44",
    "radius": "#868e96",
    "candidate": "#15aabf",
    "conflict": "#e03131",
    "truth": "#1c7ed6",
    "result": "#e8590c",
}
"""The kinds of line, in drawing order. Lanes and boxes are backdrop: they do not set the view's extent."""
MODE_COLOURS = ("#e8590c", "#c2255c", "#f59f00", "#7048e8", "#0c8599", "#8d5524")


@dataclass(frozen=True)
class Line:
    kind: str
    points: FloatArray
    """(n, 2): forward and left in metres or, on a frame, across and down from 0 to 1."""
    label: str = ""
    weight: float = 0.5
    """From 0 to 1: how boldly it is drawn."""
    colour: str | None = None
    """In place of its kind's, to tell it from others of that kind."""
    on_top: bool = False


def outlines_on(frame: Frame | None, obstacles: Sequence[Mapping[str, Any]]) -> list[Line]:
    """Return a box on `frame` for each of a result's obstacles. One that is not in the path is drawn faintly."""
    if frame is None or not obstacles:
        return []
    size, lines = decode(frame).size, []
    for obstacle in obstacles:
        left, top, right, bottom = obstacle["box"]
        corners = np.array([(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]) / size
        lines.append(
            Line("conflict", corners) if obstacle.get("in_path", True) else Line("candidate", corners, "", 0.1)
        )
    return lines


@dataclass(frozen=True)
class SceneView:
    """A view shows one moment: its camera frame with lines on the road, and the scene from above."""

    title: str
    frame: Frame | None = None
    on_frame: Sequence[Line] = ()
    from_above: Sequence[Line] = ()
    least_reach: float = 8.0

    def extent(self) -> tuple[float, float, float]:
        """The centre (forward, left) and half the side of a square that holds the paths."""
        points = np.vstack(
            [np.zeros(2), *(line.points for line in self.from_above if line.kind not in ("lane", "box", "radius"))]
        )
        forward, left = (points.min(axis=0) + points.max(axis=0)) / 2
        return float(forward), float(left), max(self.least_reach, 0.6 * float(np.ptp(points, axis=0).max()))


@dataclass(frozen=True)
class Detail:
    scene: SceneView
    exemplars: Sequence[SceneView] = ()
    texts: dict[str, str] = field(default_factory=dict)
    heading: str = "Exemplars"
    before: SceneView | None = None
    """The same place on an earlier drive, which is shown beside the scene."""


@dataclass(frozen=True)
class Entry:
    id: str
    group: str
    """The drive, track or cluster that the slider moves through."""
    error: float | None = None
    flags: tuple[str, ...] = ()
    time: float | None = None
    """In seconds, on any clock that its group shares."""
    position: Sequence[float] | None = None
    """x and y in metres, in any frame that its group shares."""
    error_without_memory: float | None = None
    memory_weight: float | None = None
    place: Mapping[str, Any] | None = None
    """A result's `place`."""
    speed: float | None = None
    traces: Mapping[str, float] = field(default_factory=dict)
    """Its values in the report's `charts`, `orders` and `shading`."""
    note: str = ""
    """A sentence that explains its result."""


@dataclass(frozen=True)
class Chart:
    """Some of the entries' traces over time."""

    title: str
    series: Sequence[tuple[str, str, str]]
    """Each trace's name, its kind of line, and its label."""


@dataclass(frozen=True)
class Figures:
    caption: str
    headers: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Report:
    title: str
    entries: Sequence[Entry]
    detail: Callable[[int], Detail]
    """Makes the detail of one of `entries`. It is asked only for those that are shown."""
    figures: Figures | None = None
    error_name: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    flags: tuple[str, ...] = ()
    """Those that the list can be filtered by."""
    error_unit: str = ""
    skipped: Mapping[str, int] = field(default_factory=dict)
    roads: Mapping[str, FloatArray] = field(default_factory=dict)
    """For a group, the line (n, 2) that its positions should follow."""
    charts: Sequence[Chart] = ()
    sketch: Callable[[int], SceneView] | None = None
    """Draws an entry whose pictures are left out."""
    summary: str = ""
    """The result in a sentence or two, with which the page opens."""
    error_label: str = "Error"
    """What an entry's `error` is called beside its picture."""
    unaided_name: str = "without the memory"
    """What an entry's `error_without_memory` is of."""
    orders: Mapping[str, str] = field(default_factory=dict)
    """Traces that the list can be sorted by, the largest first, each with its label."""
    shading: tuple[str, str] | None = None
    """A trace that colours the route in place of the error, and its label."""


def flags_of(**conditions: object) -> tuple[str, ...]:
    """An `Entry`'s flags: the names of the conditions that hold."""
    return tuple(name.replace("_", " ") for name, holds in conditions.items() if holds)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
