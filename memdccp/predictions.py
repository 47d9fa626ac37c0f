"""Files of controls: one JSON line each."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.windows import Window
from data_builders.errors import InputError
from data_builders.files.text import read_json_lines
from memdccp.configuration import MemDCCPConfig
from memdccp.controller import Control


def result_lines(windows: Sequence[Window], controls: Sequence[Control]) -> Iterator[dict[str, Any]]:
    return ({"id": window.id} | control.to_json() for window, control in zip(windows, controls, strict=True))


def read_predictions(path: Path, windows: Sequence[Window], config: MemDCCPConfig) -> tuple[list[Control], int]:
    """Each window's control, and how many had no finite one in the file. Those get the middle of the ranges."""
    found = {}
    for where, line in read_json_lines(path):
        try:
            name, pairs = str(line["id"]), [[part["v"], part["w"]] for part in (line.get("base", line), line)]
            values = np.array(pairs, dtype=float).reshape(2, 2)
        except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError(
                f'{where}: is not a control. Write one {{"id": ..., "v": ..., "w": ...}} a line.'
            ) from None
        if name in found:
            raise InputError(f"{where}: is a second control for {name}. Keep one.")
        found[name] = values
    if not any(window.id in found for window in windows):
        raise InputError(f"{path}: names none of these windows, whose ids look like {windows[0].id}. Check the source.")
    given = np.array([found.get(window.id, np.full((2, 2), np.nan)) for window in windows])
    failed = ~np.isfinite(given).all(axis=(1, 2))
    given[failed] = config.physical(np.full(2, 0.5))
    return [Control(corrected, base) for base, corrected in given], int(failed.sum())
