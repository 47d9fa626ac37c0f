"""What the `drive` commands share."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer
from rich.table import Table

from data_builders.command_line.options import Changes, Detector
from data_builders.command_line.running import table

Worlds = Annotated[
    list[str],
    typer.Argument(
        metavar="WORLD...",
        help="sim:course<seed>, sim:route<seed>, sim:circuit<seed>, sim:<seed>, sim:rooms<seed>, "
        "metadrive:<seed>, or a CSV or GeoJSON centre line.",
    ),
]


@dataclass(frozen=True)
class TeachingOptions:
    teach: Annotated[bool, typer.Option("--teach", help="Record the expert's pass, and then repeat it.")] = False
    goal: Annotated[str | None, typer.Option(help="The taught drive to whose end to go, such as kitchen.")] = None
    baseline: Annotated[str | None, typer.Option(help="repeat: the teach-and-repeat rule, with no model.")] = None
    max_speed: Annotated[float | None, typer.Option(help="In m/s.", show_default="the teacher's")] = None
    changes: Changes = True
    detector: Detector = None


def describe_runs(result: dict[str, Any]) -> list[str | Table]:
    from data_builders.closed_loop.report import runs_table

    figures = runs_table(result["worlds"])
    total = f"Finished {result['finished']} of {result['runs']}, {result['mean_offset']:.2f} m from the lane's centre."
    files = [f"{name}: {result[name]}" for name in ("report", "video") if name in result]
    return [table(figures.headers, figures.rows), total, *files]
