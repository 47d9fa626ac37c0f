"""`kept inspect` and `kept prepare`."""

from pathlib import Path
from typing import Annotated

import typer

import kept
from data_builders.command_line.options import (
    AsJson,
    ReportFile,
    Sources,
)
from data_builders.command_line.running import (
    describe_fields,
    describe_inspection,
    reporting,
)
from kept.cli.options import ClipOptions


def inspect(
    sources: Sources,
    how: ClipOptions,
    report: ReportFile = None,
    as_json: AsJson = False,
) -> None:
    """Say what was read, what was skipped, and why.

    Example: kept inspect data/nuscenes --split val
    """
    with reporting(as_json, describe_inspection) as result:
        result |= kept.inspect(sources, report=report, **vars(how))


def prepare(
    sources: Sources,
    out: Annotated[Path, typer.Option(help="A folder for a Dataset, or FILE.json for a LLaMA-Factory SFT file.")],
    how: ClipOptions,
    ego_status: Annotated[bool, typer.Option("--ego-status", help="Show the status in an SFT file.")] = False,
    waypoint: Annotated[bool, typer.Option("--waypoint", help="Show the waypoint in an SFT file.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write clips as a Dataset in which each frame is stored once.

    Example: kept prepare data/nuscenes --split train --out data/train-clips
    """
    with reporting(as_json, describe_fields) as result:
        result |= kept.prepare(sources, out, ego_status=ego_status, waypoint=waypoint, **vars(how))
