"""Options that several verbs share, and what they select."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from data_builders.command_line.drive_options import DriveOptions, reading_option
from data_builders.command_line.options import parse_part
from data_builders.progress import notices

if TYPE_CHECKING:
    from data_builders.drives import sources

Encoder = Annotated[
    str | None, typer.Option(help="A TFSF encoder, or a model with one.", show_default="the model's own")
]
Collision = Annotated[str, typer.Option(help="The collision rule: exact, uniad, vad or kept-release.")]
DataPart = Annotated[str, typer.Option(help="--part for --data.")]
DataStride = Annotated[float, typer.Option(help="--stride for --data.")]
DataSplit = Annotated[str | None, typer.Option(help="--split for --data.")]


@dataclass(frozen=True)
class Reading(DriveOptions):
    stride: Annotated[float, reading_option(help="Seconds between clips.")] = 0.5
    no_frames: Annotated[bool, reading_option("--no-frames", help="Use past motion alone.")] = False

    def cut(self, names: list[str]) -> "sources.Reading":
        from data_builders.drives.cutting import Cut
        from data_builders.drives.sources import read_clips

        return read_clips(names, Cut(self.stride, parse_part(self.part)), self.for_readers())

    def read(self, names: list[str]) -> "sources.Reading":
        reading = self.cut(names)
        return reading.without_frames() if self.no_frames else reading.with_whole_frames()


def usable(reading: "sources.Reading") -> "sources.Reading":
    """Refuse a reading with no clips, and point out a missing image."""
    if reading.require_clips().first_missing_image:
        count = reading.skipped["missing image"]
        notices.warning("Skipping %d clips with a missing image, such as %s", count, reading.first_missing_image)
    return reading
