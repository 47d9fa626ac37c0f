"""Reading control windows, and saving them as a dataset."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from data_builders.drives.formats import ReaderKeywords, reader_options
from data_builders.drives.windows import circuit_of, window_samples
from data_builders.files.outputs import require_apart
from data_builders.knowledge.store import save_dataset
from data_builders.reading import windows as window_sources
from data_builders.reading.inspection import inspection
from data_builders.reading.windows import WindowList, WindowSources
from data_builders.sources import Part, PathName, parse_part


def read_windows(
    sources: WindowSources, *, part: Part = (0, 1), every: int = 1, **reader: Unpack[ReaderKeywords]
) -> WindowList:
    """Return the windows of some recordings, each three frames and a command, in a sequence for a pipeline.

    Args:
        sources: one or several files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        part: that span of each recording's time, such as (0, 0.8).
        every: frames between windows.
        reader: settings of particular formats, such as DonkeyCar's `throttle_scale`.
    """
    return window_sources.read_windows(sources, parse_part(part), every, reader_options(reader))


def inspect(
    sources: WindowSources,
    *,
    report: PathName | None = None,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Return what was understood of each drive, and what was skipped.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        report: FILE.html, which draws each drive's path and speed beside a few frames.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    windows = read_windows(sources, part=part, every=every, **reader)
    return inspection(windows, {"circuits": sorted({circuit_of(window.drive) for window in windows})}, report)


def prepare(
    sources: WindowSources, out: PathName, *, part: Part = (0, 1), every: int = 1, **reader: Unpack[ReaderKeywords]
) -> dict[str, Any]:
    """Write windows as a Dataset in the folder `out`, with each frame stored once.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    windows = read_windows(sources, part=part, every=every, **reader)
    require_apart(Path(out), *windows.sources)
    save_dataset(replace(window_samples(windows.require_windows()), conventions=windows.conventions), Path(out))
    return windows.summary() | {"out": os.fspath(out)}
