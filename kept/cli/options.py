"""Options that several verbs share, and what they select."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from data_builders.command_line import parse_part
from data_builders.errors import InputError
from data_builders.progress import notices

if TYPE_CHECKING:
    from data_builders.drives.sources import Reading

_READING = "Reading"
Part = Annotated[str, typer.Option(help="That span of each drive's time, such as 0:0.8.", rich_help_panel=_READING)]
Stride = Annotated[float, typer.Option(help="Seconds between clips.", rich_help_panel=_READING)]
Split = Annotated[str | None, typer.Option(help="An official nuScenes split, such as val.", rich_help_panel=_READING)]
ImageRoot = Annotated[
    Path | None, typer.Option(help="Where the images of the KEPT authors' files are.", rich_help_panel=_READING)
]
Wheelbase = Annotated[float, typer.Option(help="Metres, for Udacity logs.", rich_help_panel=_READING)]
NoFrames = Annotated[bool, typer.Option("--no-frames", help="Use past motion alone.", rich_help_panel=_READING)]

Model = Annotated[str | None, typer.Option(help="A folder or Hub id.", show_default="the bundled model")]
KnowledgeBase = Annotated[str | None, typer.Option("--kb", help="A knowledge base.", show_default="the model's own")]
Encoder = Annotated[
    str | None, typer.Option(help="A TFSF encoder, or a model with one.", show_default="the model's own")
]
BatchSize = Annotated[int, typer.Option(min=1, help="Clips planned at once.")]
Device = Annotated[str | None, typer.Option(help="Such as cpu or cuda:1.", show_default="a GPU if there is one")]
Collision = Annotated[str, typer.Option(help="The collision rule: exact, uniad, vad or kept-release.")]


def read(
    sources: list[str],
    part: str,
    stride: float,
    split: str | None,
    image_root: Path | None,
    wheelbase: float,
    no_frames: bool,
) -> "Reading":
    from data_builders.drives.cutting import Cut
    from data_builders.drives.formats import ReaderOptions
    from data_builders.drives.sources import read_clips

    reading = read_clips(sources, Cut(stride, parse_part(part)), ReaderOptions(split, image_root, wheelbase))
    return reading.without_frames() if no_frames else reading.with_whole_frames()


def usable(reading: "Reading") -> "Reading":
    """Refuse a reading with no clips, and point out a missing image."""
    if reading.require_clips().first_missing_image:
        count = reading.skipped["missing image"]
        notices.warning("Skipping %d clips with a missing image, such as %s", count, reading.first_missing_image)
    return reading


def require_apart(out: Path | None, *inputs: str | Path | None) -> None:
    """Sources are never written to."""
    if out is None:
        return
    for source in (Path(name).resolve() for name in inputs if name):
        if source.exists() and source.is_relative_to(out.resolve()):
            raise InputError(f"{out}: is, or holds, an input of this command. Choose another --out.")
    if not out.is_file():
        return
    with out.open("rb") as file:
        head = file.read(4096)
    ours = not head or any(key in head for key in (b'"trajectory"', b'"validation_id"'))
    in_source = any(out.resolve().is_relative_to(Path(name).resolve()) for name in inputs if name)
    if not ours and (in_source or out.suffix.lower() not in (".json", ".jsonl")):
        raise InputError(f"{out}: exists, and is not a file of plans. Choose another --out.")
