"""Options that mean the same in every command."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

READING = "Reading"

Sources = Annotated[
    list[str],
    typer.Argument(metavar="SOURCE...", help="Files, folders, prepared datasets, Hub dataset ids or sim:<seed>."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Part = Annotated[str, typer.Option(help="That span of each recording's time, such as 0:0.8.", rich_help_panel=READING)]
Model = Annotated[str | None, typer.Option(help="A folder or Hub id.", show_default="the bundled model")]
KnowledgeBase = Annotated[
    str | None, typer.Option("--kb", "--knowledge-base", help="A knowledge base.", show_default="the model's own")
]
KnowledgeFolder = Annotated[Path, typer.Argument(metavar="KB", help="A knowledge base's folder.")]
NewDataset = Annotated[Path, typer.Option(help="A new folder, or a prepared dataset to replace.")]
NewKnowledgeBase = Annotated[Path, typer.Option(help="A new folder, or a knowledge base to replace.")]
BatchSize = Annotated[int, typer.Option(min=1, help="Samples at once.")]
Device = Annotated[str | None, typer.Option(help="Such as cpu or cuda:1.", show_default="a GPU if there is one")]
Changes = Annotated[
    bool, typer.Option("--changes/--no-changes", help="Brake for what is new since the knowledge base's drives.")
]
Detector = Annotated[
    str | None, typer.Option(help="Brake for what this object detector finds, such as facebook/detr-resnet-50.")
]
DemoFolder = Annotated[Path, typer.Option(help="Where the results go.")]
TrainingData = Annotated[list[str], typer.Option(help="A SOURCE. Repeat it for more.")]
RunFolder = Annotated[Path, typer.Option(help="The model's folder. A run that is in it goes on.")]
ReportFile = Annotated[Path | None, typer.Option(help="FILE.html: one page that works offline.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", "--overrides", help="A setting of the recipe, such as seed=1.")
]


@dataclass(frozen=True)
class ReportOptions:
    report: ReportFile = None
    video: Annotated[Path | None, typer.Option(help="FILE.mp4 or FILE.gif: a picture for each sample.")] = None


Replace = Annotated[
    bool, typer.Option("--replace", help="Put each recording in the place of the stored one of its name.")
]
