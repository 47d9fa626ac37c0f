"""`kept inspect` and `kept prepare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.options import ReportFile, Sources
from data_builders.command_line.running import describe_fields, describe_inspection, prints
from kept.cli.options import ClipOptions


@prints(describe_inspection)
def inspect(sources: Sources, how: ClipOptions, report: ReportFile = None) -> dict[str, Any]:
    """Say what was read, what was skipped, and why.

    Example: kept inspect data/nuscenes --split val
    """
    return kept.inspect(sources, report=report, **vars(how))


@prints(describe_fields)
def prepare(
    sources: Sources,
    out: Annotated[Path, typer.Option(help="A folder for a Dataset, or FILE.json for a LLaMA-Factory SFT file.")],
    how: ClipOptions,
    ego_status: Annotated[bool, typer.Option("--ego-status", help="Show the status in an SFT file.")] = False,
    waypoint: Annotated[bool, typer.Option("--waypoint", help="Show the waypoint in an SFT file.")] = False,
) -> dict[str, Any]:
    """Write clips as a Dataset in which each frame is stored once.

    Example: kept prepare data/nuscenes --split train --out data/train-clips
    """
    return kept.prepare(sources, out, ego_status=ego_status, waypoint=waypoint, **vars(how))
