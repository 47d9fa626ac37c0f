"""Options that several verbs share, and what they select."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from data_builders.command_line.options import READING, Part, parse_part

if TYPE_CHECKING:
    from data_builders.scenarios.samples import Shape
    from data_builders.scenarios.sources import Stream

Stride = Annotated[
    float | None,
    typer.Option(help="Seconds between a track's samples.", show_default="no overlap", rich_help_panel=READING),
]
Focal = Annotated[
    bool, typer.Option("--focal", help="Take the dataset's own targets, at its own present.", rich_help_panel=READING)
]
History = Annotated[float, typer.Option(help="Seconds of past. A model brings its own.", rich_help_panel=READING)]
Future = Annotated[float, typer.Option(help="Seconds of future. A model brings its own.", rich_help_panel=READING)]
SamePlace = Annotated[
    bool,
    typer.Option("--same-place", help="Retrieve from a sample's own junction or city, if the knowledge base has it."),
]


def shape_of(history: float, future: float) -> "Shape":
    from data_builders.scenarios.cutting import steps_of
    from data_builders.scenarios.samples import Shape

    return Shape(steps_of(history, "--history", least=2), steps_of(future, "--future"))


@dataclass(frozen=True)
class Reading:
    part: Part = "0:1"
    stride: Stride = None
    focal: Focal = False

    def stream(self, sources: list[str], shape: "Shape", scored: bool = True, workers: int = 1) -> "Stream":
        from data_builders.scenarios.cutting import Cut, steps_of
        from data_builders.scenarios.sources import Stream

        steps = None if self.stride is None else steps_of(self.stride, "--stride")
        return Stream(sources, Cut(shape, steps, parse_part(self.part), self.focal, scored), workers)
