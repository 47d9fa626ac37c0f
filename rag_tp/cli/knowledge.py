"""`rag-tp kb`."""

from typing import Annotated, Any

import typer

import rag_tp
from data_builders.command_line.options import Device, KnowledgeFolder, Model, NewKnowledgeBase, Replace, Sources
from data_builders.command_line.running import describe_fields, prints
from rag_tp.cli.options import SamePlace, TrackOptions


@prints(describe_fields)
def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: TrackOptions,
    model: Model = None,
    clusters: Annotated[int, typer.Option(min=1, help="k-means clusters of history and map.")] = 64,
    per_cluster: Annotated[int, typer.Option(min=1, help="Representatives kept of each.")] = 200,
    by_position: Annotated[
        bool, typer.Option("--by-position", help="Keep every sample, and recall the tracks that passed the same spot.")
    ] = False,
    device: Device = None,
) -> dict[str, Any]:
    """Cluster samples, and store each cluster's representatives.

    Example: rag-tp kb build data/waymo/training --model runs/av2 --out waymo-kb
    """
    built = rag_tp.build_knowledge_base(
        sources,
        out,
        model=model,
        clusters=clusters,
        per_cluster=per_cluster,
        by_position=by_position,
        device=device,
        **vars(how),
    )
    return built.info() | {"skipped": built.skipped}


@prints(describe_fields)
def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: TrackOptions,
    model: Model = None,
    device: Device = None,
    replace: Replace = False,
) -> dict[str, Any]:
    """Add every sample that a knowledge base does not hold yet. The next forecast can use them.

    Example: rag-tp kb add my-kb tracks/tuesday.csv
    """
    return rag_tp.open_knowledge_base(kb, model, device=device).add(sources, replace=replace, **vars(how))


@prints(lambda shown: describe_fields(shown | {"ignored": len(shown["ignored"])}))
def prune(
    kb: KnowledgeFolder,
    sources: Sources,
    how: TrackOptions,
    model: Model = None,
    recalls: Annotated[int, typer.Option(min=1, help="How often an entry must be recalled to be judged.")] = 10,
    below: Annotated[float, typer.Option(min=0, max=1, help="The gate weight that it never reached.")] = 0.02,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Count, and remove nothing.")] = False,
    same_place: SamePlace = False,
    device: Device = None,
) -> dict[str, Any]:
    """Drop the entries that these samples recall again and again, and that the gate ignores each time.

    Example: rag-tp kb prune my-kb tracks/ --dry-run
    """
    return rag_tp.open_knowledge_base(kb, model, device=device).prune(
        sources, recalls=recalls, below=below, dry_run=dry_run, same_place=same_place, **vars(how)
    )
