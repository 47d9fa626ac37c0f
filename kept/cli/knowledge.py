"""`kept kb`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from data_builders.command_line import AsJson, Sources, describe_fields, reporting
from kept.cli import options
from kept.cli.options import Device, ImageRoot, NoFrames, Part, Split, Stride, Wheelbase

if TYPE_CHECKING:
    from kept.keys import KeyMaker

app = typer.Typer(help="Build, grow and inspect knowledge bases.", no_args_is_help=True)
Folder = Annotated[Path, typer.Argument(metavar="KB", help="A knowledge base's folder.")]
EncoderOf = Annotated[
    str | None,
    typer.Option("--model", help="The model whose encoder makes the keys, or an encoder.", show_default="bundled"),
]


def _key_maker(model: str | None, device: str | None) -> "KeyMaker":
    from kept.folders import locate_encoder
    from kept.keys import KeyMaker
    from kept.loading import choose_device

    return KeyMaker.load(locate_encoder(model), choose_device(device))


@app.command()
def build(
    sources: Sources,
    out: Annotated[Path, typer.Option(help="A new folder, or a knowledge base to replace.")],
    model: EncoderOf = None,
    clusters: Annotated[int, typer.Option(min=1, help="k-means cells, each with its own HNSW graph.")] = 10,
    probes: Annotated[int, typer.Option(min=1, help="Cells that a query searches.")] = 3,
    device: Device = None,
    part: Part = "0:1",
    stride: Stride = 0.5,
    split: Split = None,
    image_root: ImageRoot = None,
    wheelbase: Wheelbase = 2.7,
    no_frames: NoFrames = False,
    as_json: AsJson = False,
) -> None:
    """Store clips, with their frames and futures, under their keys.

    Example: kept kb build drives/ --out my-kb
    """
    with reporting(as_json, describe_fields) as result:
        options.require_apart(out, *sources, model)
        reading = options.usable(
            options.read(sources, part, stride, split, image_root, wheelbase, no_frames).with_future()
        )
        from kept.index import IndexSettings
        from kept.retrieval import build_knowledge_base

        settings = IndexSettings(clusters=clusters, probes=probes)
        base = build_knowledge_base(reading.clips, out, _key_maker(model, device), settings)
        result |= base.info() | {"skipped": dict(reading.skipped)}


@app.command()
def add(
    kb: Folder,
    sources: Sources,
    model: EncoderOf = None,
    device: Device = None,
    part: Part = "0:1",
    stride: Stride = 0.5,
    split: Split = None,
    image_root: ImageRoot = None,
    wheelbase: Wheelbase = 2.7,
    no_frames: NoFrames = False,
    as_json: AsJson = False,
) -> None:
    """Add the clips that a knowledge base does not hold yet.

    Example: kept kb add my-kb drives/tuesday
    """
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, describe_fields) as result:
        before = KnowledgeBase(kb)
        reading = options.usable(
            options.read(sources, part, stride, split, image_root, wheelbase, no_frames).with_future()
        )
        from kept.retrieval import add_to_knowledge_base

        after = add_to_knowledge_base(before, reading.clips, _key_maker(model, device))
        result |= {"added": len(after) - len(before), "entries": len(after), "skipped": dict(reading.skipped)}


@app.command()
def remove(
    kb: Folder,
    ids: Annotated[list[str], typer.Argument(metavar="ID...", help="Clips, as plans name their exemplars.")],
    as_json: AsJson = False,
) -> None:
    """Remove entries.

    Example: kept kb remove my-kb tuesday/120 tuesday/125
    """
    from data_builders.drives.clip_rows import CLIPS
    from data_builders.knowledge.base import KnowledgeBase
    from kept.index import index_files

    with reporting(as_json, describe_fields) as result:
        base = KnowledgeBase(kb)
        base.require(CLIPS)
        result |= {"removed": len(set(ids)), "entries": len(base.remove(ids, index_files))}


@app.command()
def info(
    kb: Annotated[str, typer.Argument(metavar="KB", help="A folder or Hub dataset id.")], as_json: AsJson = False
) -> None:
    """Print a knowledge base's size and encoder, and how often its index finds the true top 2.

    Example: kept kb info my-kb
    """
    from data_builders.drives.clip_rows import CLIPS
    from data_builders.knowledge.base import KnowledgeBase
    from kept.index import open_index

    with reporting(as_json, describe_fields) as result:
        base = KnowledgeBase.open(kb)
        base.require(CLIPS)
        result |= base.info() | {"recall": open_index(base).recall() if len(base) else None}
