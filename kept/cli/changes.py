"""`kept changes`."""

from typing import Annotated, Any

import typer
from rich.table import Table

import kept
from data_builders.command_line.drive_options import RecordingOptions
from data_builders.command_line.options import Device, ReportFile, Sources
from data_builders.command_line.running import prints, table


def _describe(result: dict[str, Any]) -> list[str | Table]:
    from kept.api.changes import summary_of

    rows = [
        [each["drive"], f"{each['time']:.1f}", each["name"] or "", f"{each['score']:.2f}", str(each["box"])]
        for each in result["changes"]
    ]
    listed = [table(["drive", "time (s)", "name", "score", "box"], rows)] if rows else []
    return [*listed, summary_of(result), *([f"report: {result['report']}"] if "report" in result else [])]


@prints(_describe)
def changes(
    sources: Sources,
    knowledge_base: Annotated[
        str, typer.Option("--kb", "--knowledge-base", help="A knowledge base, or the earlier recording itself.")
    ],
    how: RecordingOptions,
    model: Annotated[str | None, typer.Option(help="A pretrained VLM that names each thing.")] = None,
    backbone: Annotated[
        str | None, typer.Option(help="For an earlier recording: compare with this pretrained image model.")
    ] = None,
    report: ReportFile = None,
    device: Device = None,
) -> dict[str, Any]:
    """List each thing that is new since a remembered drive. A video or a folder of pictures needs no poses.

    Example: kept changes rounds/today --kb round-kb --report new.html
    """
    using: dict[str, Any] = {"model": model, "backbone": backbone, "report": report, "device": device}
    return kept.changes(sources, knowledge_base, **using, **vars(how))
