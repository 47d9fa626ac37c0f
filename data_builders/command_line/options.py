"""Options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer

from data_builders.errors import InputError

READING = "Reading"

Sources = Annotated[
    list[str],
    typer.Argument(metavar="SOURCE...", help="Files, folders, prepared datasets, Hub dataset ids or sim:<seed>."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]
Part = Annotated[str, typer.Option(help="That span of each recording's time, such as 0:0.8.", rich_help_panel=READING)]
Model = Annotated[str | None, typer.Option(help="A folder or Hub id.", show_default="the bundled model")]
KnowledgeBase = Annotated[str | None, typer.Option("--kb", help="A knowledge base.", show_default="the model's own")]
KnowledgeFolder = Annotated[Path, typer.Argument(metavar="KB", help="A knowledge base's folder.")]
NewDataset = Annotated[Path, typer.Option(help="A new folder, or a prepared dataset to replace.")]
NewKnowledgeBase = Annotated[Path, typer.Option(help="A new folder, or a knowledge base to replace.")]
BatchSize = Annotated[int, typer.Option(min=1, help="Samples at once.")]
Device = Annotated[str | None, typer.Option(help="Such as cpu or cuda:1.", show_default="a GPU if there is one")]
DemoFolder = Annotated[Path, typer.Option(help="Where the results go.")]
TrainingData = Annotated[list[str], typer.Option(help="A SOURCE. Repeat it for more.")]
RunFolder = Annotated[Path, typer.Option(help="The model's folder. A run that is in it goes on.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", help="A setting of the recipe, such as seed=1.")]


def parse_part(text: str) -> tuple[float, float]:
    try:
        start, end = text.split(":")
        return float(start or 0), float(end or 1)
    except ValueError:
        raise InputError(f"--part is {text!r}. Give two fractions, such as 0:0.8.") from None


def require_one_of(**given: object) -> None:
    if sum(map(bool, given.values())) > 1:
        raise InputError(f"Give only one of {', '.join(f'--{name}' for name in given)}.")
