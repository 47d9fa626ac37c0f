"""`rag-tp kb`."""

from typing import Annotated

import typer

import rag_tp
from data_builders.command_line.options import (
    AsJson,
    Device,
    KnowledgeFolder,
    Model,
    NewKnowledgeBase,
    Sources,
)
from data_builders.command_line.running import describe_fields, reporting
from rag_tp.cli.options import SamePlace, TrackOptions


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
    as_json: AsJson = False,
) -> None:
    """Cluster samples, and store each cluster's representatives.

    Example: rag-tp kb build data/waymo/training --model runs/av2 --out waymo-kb
    """
    with reporting(as_json, describe_fields) as result:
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
        result |= built.info() | {"skipped": built.skipped}


def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: TrackOptions,
    model: Model = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Add every sample that a knowledge base does not hold yet. The next forecast can use them.

    Example: rag-tp kb add my-kb tracks/tuesday.csv
    """
    with reporting(as_json, describe_fields) as result:
        result |= rag_tp.open_knowledge_base(kb, model, device=device).add(sources, **vars(how))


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
    as_json: AsJson = False,
) -> None:
    """Drop the entries that these samples recall again and again, and that the gate ignores each time.

    Example: rag-tp kb prune my-kb tracks/ --dry-run
    """
    with reporting(as_json, lambda shown: describe_fields(shown | {"ignored": len(shown["ignored"])})) as result:
        result |= rag_tp.open_knowledge_base(kb, model, device=device).prune(
            sources, recalls=recalls, below=below, dry_run=dry_run, same_place=same_place, **vars(how)
        )
