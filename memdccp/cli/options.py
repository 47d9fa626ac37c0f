"""Options that several verbs share, and what they select."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from data_builders.command_line.drive_options import DriveOptions
from data_builders.command_line.options import READING, Device, KnowledgeBase, Model, parse_part
from data_builders.progress import notices

if TYPE_CHECKING:
    from data_builders.drives.window_sources import WindowReading
    from memdccp.controller import Controller


@dataclass(frozen=True)
class Reading(DriveOptions):
    every: Annotated[int, typer.Option(min=1, help="Frames between windows.", rich_help_panel=READING)] = 1

    def read(self, sources: list[str]) -> "WindowReading":
        from data_builders.drives.window_sources import read_windows

        return read_windows(sources, parse_part(self.part), self.every, self.for_readers())

    def usable(self, sources: list[str]) -> "WindowReading":
        """Refuse sources with no windows, and point out a missing image."""
        reading = self.read(sources).require_windows()
        if reading.first_missing_image:
            count = reading.skipped["missing image"]
            notices.warning("Skipping %d windows with a missing image, such as %s", count, reading.first_missing_image)
        return reading


def _retrieval(*flag: str, help: str) -> Any:
    return typer.Option(
        *flag, help=help, show_default=False, rich_help_panel="Retrieval (the model's own settings are the default)"
    )


@dataclass(frozen=True)
class Controlling:
    model: Model = None
    kb: KnowledgeBase = None
    device: Device = None
    key: Annotated[str | None, _retrieval(help="prediction or features.")] = None
    k: Annotated[int | None, _retrieval("--k", help="Neighbours; 0 for the network alone.")] = None
    alpha: Annotated[float | None, _retrieval(help="The memory's share in the result.")] = None
    reach: Annotated[float | None, _retrieval(help="The key distance at which a neighbour's weight is 1/e.")] = None
    residual: Annotated[bool | None, _retrieval(help="Carry over the neighbours' errors, not their commands.")] = None
    by_situation: Annotated[bool | None, _retrieval(help="Search only among the same kind of turn.")] = None
    same_circuit: Annotated[bool | None, _retrieval(help="Search only this circuit's entries.")] = None

    def load(self, circuit: str | None = None) -> "Controller":
        from memdccp.loading import load_controller

        given = asdict(self)
        return load_controller(given.pop("model"), given.pop("kb"), circuit=circuit, **given)
