"""`kept kb build`, `add` and `encode`."""

from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.options import Device, KnowledgeFolder, Model, NewKnowledgeBase, Replace, Sources
from data_builders.command_line.running import describe_fields, prints
from data_builders.command_line.upkeep import describe_knowledge
from kept.cli.options import ClipOptions

KeysOf = Annotated[
    str | None,
    typer.Option("--model", help="The model that says which keys to make, or a TFSF encoder.", show_default="bundled"),
]
EncoderOf = Annotated[
    str | None, typer.Option("--model", help="For TFSF keys: the model whose encoder made them, or that encoder.")
]


@prints(describe_knowledge)
def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: ClipOptions,
    model: KeysOf = None,
    backbone: Annotated[
        str | None, typer.Option(help="Recognise places with this pretrained image model, a Hub id or a folder.")
    ] = None,
    by_position: Annotated[
        bool, typer.Option("--by-position", help="These drives and later queries share a world frame: recall by pose.")
    ] = False,
    clusters: Annotated[int, typer.Option(min=1, help="k-means cells, each with its own HNSW graph.")] = 1,
    probes: Annotated[int, typer.Option(min=1, help="Cells that a query searches.")] = 3,
    ef: Annotated[int, typer.Option(min=1, help="Candidates that a search of a graph holds.")] = 32,
    device: Device = None,
) -> dict[str, Any]:
    """Store clips, with their frames and futures, under their keys.

    Example: kept kb build drives/ --out my-kb
    """
    built = kept.build_knowledge_base(
        sources,
        out,
        model=model,
        backbone=backbone,
        by_position=by_position,
        clusters=clusters,
        probes=probes,
        ef=ef,
        device=device,
        **vars(how),
    )
    return built.info() | {"distinctness": built.distinctness, "skipped": built.skipped}


@prints(describe_fields)
def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: ClipOptions,
    model: EncoderOf = None,
    device: Device = None,
    replace: Replace = False,
) -> dict[str, Any]:
    """Add the clips that a knowledge base does not hold yet.

    Example: kept kb add my-kb drives/tuesday
    """
    return kept.open_knowledge_base(kb, model, device=device).add(sources, replace=replace, **vars(how))


@prints(describe_fields)
def encode(kb: KnowledgeFolder, model: Model = None, device: Device = None) -> dict[str, Any]:
    """Keep a model's visual tokens for every frame beside a knowledge base, so that no exemplar is encoded again.

    Example: kept kb encode my-kb --model runs/kept-2b
    """
    return kept.open_knowledge_base(kb).encode(model, device=device)
