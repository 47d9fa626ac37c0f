"""Options that several verbs share, and what they select."""

from dataclasses import dataclass
from typing import Annotated

import typer

from data_builders.command_line.options import READING, BatchSize, Device, KnowledgeBase, Model, Part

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


@dataclass(frozen=True)
class TrackOptions:
    part: Part = "0:1"
    stride: Stride = None
    focal: Focal = False


@dataclass(frozen=True)
class ForecastOptions:
    model: Model = None
    knowledge_base: KnowledgeBase = None
    same_place: SamePlace = False
    device: Device = None
    batch_size: BatchSize = 256
