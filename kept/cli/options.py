"""Options that several verbs share, and what they select."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from data_builders.command_line.drive_options import DriveOptions, reading_option

Encoder = Annotated[
    str | None, typer.Option(help="A TFSF encoder, or a model with one.", show_default="the model's own")
]
Server = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="An OpenAI-compatible server that runs the model. Its key is read from OPENAI_API_KEY.",
        rich_help_panel="Server",
    ),
]
ServerModel = Annotated[
    str | None,
    typer.Option(help="The model's name there.", show_default="--model, or its only one", rich_help_panel="Server"),
]
ServerTimeout = Annotated[
    float | None, typer.Option(help="Seconds that a request waits.", show_default="120", rich_help_panel="Server")
]
Collision = Annotated[str, typer.Option(help="The collision rule: exact, uniad, vad, paper or kept-release.")]
DataPart = Annotated[str, typer.Option(help="--part for --data.")]
DataStride = Annotated[float, typer.Option(help="--stride for --data.")]
DataSplit = Annotated[str | None, typer.Option(help="--split for --data.")]


@dataclass(frozen=True)
class ClipOptions(DriveOptions):
    stride: Annotated[float, reading_option(help="Seconds between clips.")] = 0.5
    no_frames: Annotated[bool, reading_option("--no-frames", help="Use past motion alone.")] = False
    tokens: Annotated[Path | None, reading_option(help="One of NAVSIM's scene filters, such as navtrain.yaml.")] = None


@dataclass(frozen=True)
class FittingOptions:
    data: Annotated[
        list[str] | None, typer.Option(help="A SOURCE to train on, for what needs it. Repeat it for more.")
    ] = None
    data_part: DataPart = "0:1"
    data_stride: DataStride = 0.5
    data_split: DataSplit = None
