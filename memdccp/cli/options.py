"""Options that several verbs share, and what they select."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from data_builders.command_line.drive_options import DriveOptions
from data_builders.command_line.options import READING, Device, KnowledgeBase, Model


@dataclass(frozen=True)
class WindowOptions(DriveOptions):
    every: Annotated[int, typer.Option(min=1, help="Frames between windows.", rich_help_panel=READING)] = 1


def _retrieval(*flag: str, help: str) -> Any:
    return typer.Option(
        *flag, help=help, show_default=False, rich_help_panel="Retrieval (the model's own settings are the default)"
    )


@dataclass(frozen=True)
class ControlOptions:
    model: Model = None
    knowledge_base: KnowledgeBase = None
    device: Device = None
    key: Annotated[str | None, _retrieval(help="place, prediction or features.")] = None
    k: Annotated[int | None, _retrieval("--k", help="Neighbours; 0 for the network alone.")] = None
    alpha: Annotated[float | None, _retrieval(help="The memory's share in the result.")] = None
    reach: Annotated[float | None, _retrieval(help="The key distance at which a neighbour's weight is 1/e.")] = None
    residual: Annotated[bool | None, _retrieval(help="Carry over the neighbours' errors, not their commands.")] = None
    by_situation: Annotated[bool | None, _retrieval(help="Search only among the same kind of turn.")] = None
    same_circuit: Annotated[bool | None, _retrieval(help="Search only this circuit's entries.")] = None
