"""`rag-tp kb`."""

from typing import Annotated

import typer

from data_builders.command_line.options import AsJson, Device, KnowledgeFolder, Model, NewKnowledgeBase, Sources
from data_builders.command_line.running import describe_fields, reporting
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from rag_tp.cli.options import Reading, SamePlace


def build(
    sources: Sources,
    out: NewKnowledgeBase,
    how: Reading,
    model: Model = None,
    clusters: Annotated[int, typer.Option(min=1, help="k-means clusters of history and map.")] = 64,
    per_cluster: Annotated[int, typer.Option(min=1, help="Representatives kept of each.")] = 200,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Cluster samples, and store each cluster's representatives.

    Example: rag-tp kb build data/waymo/training --model runs/av2 --out waymo-kb
    """
    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources, model)
        from rag_tp.index import Clustering
        from rag_tp.knowledge import build_knowledge_base
        from rag_tp.loading import load_model

        loaded = load_model(model, device)
        stream = how.stream(sources, loaded.config.sample_shape)
        base = build_knowledge_base(loaded, stream.read(), out, Clustering(clusters=clusters, per_cluster=per_cluster))
        result |= base.info() | {"skipped": dict(stream.skipped)}


def add(
    kb: KnowledgeFolder,
    sources: Sources,
    how: Reading,
    model: Model = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Add every sample that a knowledge base does not hold yet. The next forecast can use them.

    Example: rag-tp kb add my-kb tracks/tuesday.csv
    """
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, describe_fields) as result:
        before = KnowledgeBase(kb)
        from rag_tp.knowledge import add_to_knowledge_base
        from rag_tp.loading import load_model

        loaded = load_model(model, device)
        stream = how.stream(sources, loaded.config.sample_shape)
        after = add_to_knowledge_base(loaded, before, stream.read())
        result |= {"added": len(after) - len(before), "entries": len(after), "skipped": dict(stream.skipped)}


def prune(
    kb: KnowledgeFolder,
    sources: Sources,
    how: Reading,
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
    from data_builders.knowledge.base import KnowledgeBase

    with reporting(as_json, lambda shown: describe_fields(shown | {"ignored": len(shown["ignored"])})) as result:
        base = KnowledgeBase(kb)
        from rag_tp.forecaster import ignored_entries
        from rag_tp.index import index_files
        from rag_tp.loading import load_forecaster

        forecaster = load_forecaster(model, kb, device, same_place)
        samples = how.stream(sources, forecaster.model.config.sample_shape, False).read()
        ignored = ignored_entries(forecaster, samples, recalls, below)
        if len(ignored) == len(base):
            raise InputError(f"{kb}: that would drop every entry, so nothing was removed. Lower --below.")
        after = base if dry_run or not ignored else base.remove(ignored, index_files)
        result |= {"ignored": ignored, "removed": len(base) - len(after), "entries": len(after)}
