"""`memdccp drive` and `memdccp record`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import memdccp
from data_builders.command_line.driving import TeachingOptions, Worlds, describe_runs
from data_builders.command_line.options import ReportOptions
from data_builders.command_line.running import describe_fields, prints
from memdccp.cli.options import ControlOptions

CircuitName = Annotated[str, typer.Argument(metavar="CIRCUIT", help="A CSV or GeoJSON centre line, or sim:<seed>.")]


def _option(*flag: str, help: str) -> Any:
    return typer.Option(*flag, help=help, rich_help_panel="Simulator")


@dataclass(frozen=True)
class LapOptions:
    reverse: Annotated[bool, _option("--reverse", help="Drive the other way round.")] = False
    scale: Annotated[float, _option(help="Multiplies the circuit's size.")] = 1.0
    look: Annotated[str, _option(help="standard, no-line, white, desert, night or random.")] = "standard"
    shift: Annotated[float, _option(help="Metres by which the camera sits to the left.")] = 0.0
    tilt: Annotated[float, _option(help="Radians by which the camera points further down.")] = 0.0
    noise: Annotated[float, _option(help="The share of pixels that turn black or white.")] = 0.0
    seed: Annotated[int, typer.Option(min=0, help="Of a random look, and the wobble.", rich_help_panel="Simulator")] = 0


@prints(describe_runs)
def drive(
    worlds: Worlds,
    lap: LapOptions,
    using: ControlOptions,
    teaching: TeachingOptions,
    showing: ReportOptions,
    gif: Annotated[Path | None, typer.Option(help="FILE.gif: what the camera saw.")] = None,
    expert: Annotated[bool, typer.Option("--expert", help="Let the simulator's expert drive.")] = False,
) -> dict[str, Any]:
    """Drive simulated roads in closed loop. Here sim:<seed> is a circuit, and the simulator's options are a circuit's.

    Example: memdccp drive sim:3 --reverse --noise 0.2 --gif lap.gif
    """
    return memdccp.drive(worlds, gif=gif, expert=expert, **vars(lap), **vars(using), **vars(teaching), **vars(showing))


@prints(describe_fields)
def record(
    circuit: CircuitName,
    out: Annotated[Path, typer.Option(help="A new folder. Name it after the circuit, such as monaco-2.")],
    lap: LapOptions,
    wobble: Annotated[
        float, typer.Option(min=0, max=2, help="rad/s of steering error for the expert to correct.")
    ] = 0.3,
) -> dict[str, Any]:
    """Record one lap by the simulator's expert, as a drive.csv with images.

    Example: memdccp record sim:3 --shift 0.5 --out laps/sim3-1
    """
    return memdccp.record(circuit, out, wobble=wobble, **vars(lap))
