"""`rag-tp inspect` and `rag-tp prepare`."""

import os
from typing import Annotated

import typer

from data_builders.command_line.options import AsJson, NewDataset, Sources
from data_builders.command_line.running import describe_fields, reporting
from data_builders.files.outputs import require_apart
from rag_tp.cli import options
from rag_tp.cli.options import Future, History, Reading


def inspect(
    sources: Sources,
    how: Reading,
    history: History = 4.0,
    future: Future = 5.0,
    as_json: AsJson = False,
) -> None:
    """Say what was read, what was skipped, and why.

    Example: rag-tp inspect data/argoverse2/val
    """
    with reporting(as_json, describe_fields) as result:
        stream = how.stream(sources, options.shape_of(history, future))
        with_lanes = sum(int((samples["lane_count"] > 0).sum()) for samples in stream)
        result |= stream.summary() | {"with_lanes": with_lanes}


def prepare(
    sources: Sources,
    out: NewDataset,
    how: Reading,
    workers: Annotated[int | None, typer.Option(min=1, help="Processes.", show_default="one a core, up to 16")] = None,
    history: History = 4.0,
    future: Future = 5.0,
    as_json: AsJson = False,
) -> None:
    """Write agent-centred samples as a Dataset, a file at a time.

    Example: rag-tp prepare data/waymo/training --out data/waymo-samples
    """
    with reporting(as_json, describe_fields) as result:
        require_apart(out, *sources)
        processes = workers or min(os.cpu_count() or 1, 16)
        stream = how.stream(sources, options.shape_of(history, future), workers=processes)
        stream.save(out)
        result |= stream.summary() | {"out": str(out)}
