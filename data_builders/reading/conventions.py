"""Reading new recordings as a knowledge base's own were read, and turning their frames upright."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.drives.formats import ReaderKeywords, ReaderOptions
from data_builders.drives.record import FRONT, Drive
from data_builders.errors import InputError
from data_builders.files.frames import upright
from data_builders.files.hub import locate
from data_builders.knowledge.manifest import Conventions
from data_builders.knowledge.store import Store
from data_builders.sources import PathName


def read_like(knowledge_base: PathName | None, reader: ReaderKeywords) -> ReaderKeywords:
    """Return `reader` with the conventions of that knowledge base as its defaults."""
    if knowledge_base is None:
        return reader
    return reader | ReaderKeywords(defaults=Store(locate(os.fspath(knowledge_base), "dataset")).conventions)


def conventions_of(found: Sequence[tuple[str, Path | None, Any]], options: ReaderOptions) -> Conventions:
    """Return those with which the recordings were read. A stored dataset was read before, and knows its own."""
    stored = (Store(path).conventions for name, path, _ in found if name == "dataset" and path is not None)
    return next(stored, options.conventions)


def with_upright_frames(item: Drive | list[Any], path: Path | None, options: ReaderOptions) -> Drive | list[Any]:
    if not isinstance(item, Drive):
        if options.rotate:
            raise InputError(f"{path}: is cut already, so {setting('rotate')} cannot apply. Use the recording itself.")
        return item
    if not (degrees := options.conventions.rotate) or FRONT not in item.cameras:
        return item
    camera = item.cameras[FRONT]
    frames = [frame and upright(frame, degrees) for frame in camera.frames]
    return replace(item, cameras={**item.cameras, FRONT: replace(camera, frames=frames, projections=None, lens=None)})
