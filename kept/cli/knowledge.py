"""`kept kb build`, `add` and `encode`."""

from typing import Annotated

import typer

from data_builders.command_line.options import (
    AsJson,
    Device,
    KnowledgeFolder,
    Model,
    NewKnowledgeBase,
    Sources,
)
from data_builders.command_line.running import (
    describe_fields,
    reporting,
)
from data_builders.files.outputs import require_apart
from kept.cli import options
from kept.cli.options import Reading

KeysOf = Annotated[
    str | None,
    typer.Option("--model", help="The model that says which keys to make, or a TFSF encoder.", show_default="bundled"),
]
EncoderOf = Annotated[
    str | None, typer.Option("--model", help="For TFSF keys: the model whose encoder made them, or that encoder.")
]


def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: Reading,
    model: KeysOf = None,
    backbone: Annotated[
        str | None, typer.Option(help="Recognise places with this pretrained image model, a Hub id or a folder.")
    ] = None,
    by_position: Annotated[
        bool,
        typer.Option("--by-position", help="These drives and later queries share a world frame: recall by pose."),
    ] = False,
    clusters: Annotated[int, typer.Option(min=1, help="k-means cells, each with its own HNSW graph.")] = 10,
    probes: Annotated[int, typer.Option(min=1, help="Cells that a query searches.")] = 3,
    ef: Annotated[int, typer.Option(min=1, help="Candidates that a search of a graph holds.")] = 50,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Store clips, with their frames and futures, under their keys.

    Example: kept kb build drives/ --out my-kb
    """
    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources, model, backbone)
        reading = options.usable(how.read(sources).with_future())
        from data_builders.models.sharding import choose_device
        from kept.folders import locate_model
        from kept.index import IndexSettings
        from kept.key_choice import keys_of_model, place_keys
        from kept.knowledge import build_knowledge_base

        settings = IndexSettings(clusters=clusters, probes=probes, ef=ef)
        place = choose_device(device)
        keys = keys_of_model(locate_model(model), place) if backbone is None else place_keys(backbone, place)
        base = build_knowledge_base(reading.clips, out, keys, settings, by_position)
        result |= base.info() | {"skipped": dict(reading.skipped)}


def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: Reading,
    model: EncoderOf = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Add the clips that a knowledge base does not hold yet.

    Example: kept kb add my-kb drives/tuesday
    """
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, describe_fields) as result:
        before = KnowledgeBase(kb)
        reading = options.usable(how.read(sources).with_future())
        from data_builders.models.sharding import choose_device
        from kept.folders import locate_encoder
        from kept.key_choice import keys_for
        from kept.knowledge import add_to_knowledge_base

        keys = keys_for(before, locate_encoder(model), choose_device(device))
        after = add_to_knowledge_base(before, reading.clips, keys)
        result |= {"added": len(after) - len(before), "entries": len(after), "skipped": dict(reading.skipped)}


def encode(kb: KnowledgeFolder, model: Model = None, device: Device = None, as_json: AsJson = False) -> None:
    """Keep a model's visual tokens for every frame beside a knowledge base, so that no exemplar is encoded again.

    Example: kept kb encode my-kb --model runs/kept-2b
    """
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, describe_fields) as result:
        base = KnowledgeBase(kb)
        from kept.loading import load_model
        from kept.vision import Vision

        result["encoded"] = Vision(load_model(model, device)).store(base)
