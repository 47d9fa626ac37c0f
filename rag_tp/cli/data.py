"""`rag-tp inspect` and `rag-tp prepare`."""

import os
from typing import Annotated, Any

import typer

import rag_tp
from data_builders.command_line.options import NewDataset, Sources
from data_builders.command_line.running import describe_fields, prints
from rag_tp.cli.options import Future, History, TrackOptions


@prints(describe_fields)
def inspect(sources: Sources, how: TrackOptions, history: History = 4.0, future: Future = 5.0) -> dict[str, Any]:
    """Say what was read, what was skipped, and why.

    Example: rag-tp inspect data/argoverse2/val
    """
    return rag_tp.inspect(sources, history=history, future=future, **vars(how))


@prints(describe_fields)
def prepare(
    sources: Sources,
    out: NewDataset,
    how: TrackOptions,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes.", show_default="one a core, up to 16")] = None,
    history: History = 4.0,
    future: Future = 5.0,
) -> dict[str, Any]:
    """Write agent-centred samples as a Dataset, a file at a time.

    Example: rag-tp prepare data/waymo/training --out data/waymo-samples
    """
    return rag_tp.prepare(
        sources, out, workers=workers or min(os.cpu_count() or 1, 16), history=history, future=future, **vars(how)
    )
