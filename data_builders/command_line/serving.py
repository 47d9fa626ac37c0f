"""What the `serve` and `ros` commands share."""

from dataclasses import dataclass
from typing import Annotated

import typer

from data_builders.command_line.options import Changes, Detector, Device, Model

Host = Annotated[str, typer.Option(help="Any but loopback needs a token in KEPT_TOKEN.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")]
RosArguments = Annotated[
    list[str] | None, typer.Argument(metavar="[--ros-args ...]", help="Remappings and parameters, for ROS.")
]


@dataclass(frozen=True)
class VehicleOptions:
    knowledge_base: Annotated[
        str | None, typer.Option("--kb", "--knowledge-base", help="The taught route, or a new folder to teach into.")
    ] = None
    model: Model = None
    max_speed: Annotated[float | None, typer.Option(help="In m/s.", show_default="the teacher's")] = None
    footprint: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LENGTH WIDTH", help="The vehicle's size in metres.")
    ] = None
    goal: Annotated[str | None, typer.Option(help="The taught drive to whose end to go at first.")] = None
    rotate: Annotated[
        int | None, typer.Option(help="Degrees to turn the frames clockwise, when teaching into a new folder.")
    ] = None
    changes: Changes = True
    detector: Detector = None
    device: Device = None
