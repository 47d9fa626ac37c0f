"""Reading agent samples, and saving them as a dataset."""

import os
from pathlib import Path
from typing import Any

from data_builders.arguments import require_counts
from data_builders.files.outputs import require_apart
from data_builders.reading.tracks import SampleStream
from data_builders.scenarios.cutting import TrackCut, steps_of
from data_builders.scenarios.samples import AgentSamples, Shape
from data_builders.sources import Part, PathName, Sources, parse_part, source_names

TrackSources = Sources | AgentSamples
"""Sources by name, or samples that were read before."""


def shape_of(history: float, future: float) -> Shape:
    return Shape(steps_of(history, "history", least=2), steps_of(future, "future"))


def stream_of(
    sources: TrackSources, shape: Shape, part: Part, stride: float | None, focal: bool, scored: bool = True
) -> SampleStream:
    cut = TrackCut(shape, None if stride is None else steps_of(stride, "stride"), parse_part(part), focal, scored)
    if isinstance(sources, AgentSamples):
        return SampleStream((), cut, given=sources)
    return SampleStream(source_names(sources), cut)


def read_samples(
    sources: TrackSources,
    *,
    history: float = 4.0,
    future: float = 5.0,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> AgentSamples:
    """Return the agent-centred samples of some recordings that have a whole future, in a sequence for a pipeline.

    Args:
        sources: one or several files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        history: seconds of past.
        future: seconds of future.
        part: that span of each recording's time, such as (0, 0.8).
        stride: seconds between a track's samples. None lets no two overlap.
        focal: take the dataset's own targets, at its own present.
    """
    return stream_of(sources, shape_of(history, future), part, stride, focal).read()


def inspect(
    sources: TrackSources,
    *,
    history: float = 4.0,
    future: float = 5.0,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> dict[str, Any]:
    """Return what was read, what was skipped, and why.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        history, future, part, stride, focal: how the sources are read, as in `read_samples`.
    """
    stream = stream_of(sources, shape_of(history, future), part, stride, focal)
    with_lanes = sum(int((samples["lane_count"] > 0).sum()) for samples in stream)
    return stream.summary() | {"with_lanes": with_lanes}


def prepare(
    sources: TrackSources,
    out: PathName,
    *,
    workers: int = 1,
    history: float = 4.0,
    future: float = 5.0,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> dict[str, Any]:
    """Write samples as a Dataset in the folder `out`, a file at a time.

    More than one of `workers` starts processes, so a script must then guard its work with `if __name__ == "__main__"`.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        history, future, part, stride, focal: how the sources are read, as in `read_samples`.
    """
    require_counts(workers=workers)
    stream = stream_of(sources, shape_of(history, future), part, stride, focal)
    require_apart(Path(out), *stream.sources)
    stream.workers = workers
    stream.save(Path(out))
    return stream.summary() | {"out": os.fspath(out)}
