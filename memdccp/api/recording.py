"""The simulator's expert records a lap."""

import os
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.drives.readers.drive_csv import write_drive_csv
from data_builders.errors import InputError
from data_builders.files.outputs import require_vacant
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from data_builders.sources import PathName

_MOST_WOBBLE = 2  # rad/s, as the command allows


def record(
    circuit: PathName,
    out: PathName,
    *,
    wobble: float = 0.3,
    reverse: bool = False,
    scale: float = 1.0,
    look: str = "standard",
    shift: float = 0.0,
    tilt: float = 0.0,
    noise: float = 0.0,
    seed: int = 0,
) -> dict[str, Any]:
    """Record one lap by the simulator's expert, as a drive.csv with images.

    Args:
        circuit: a CSV or GeoJSON centre line, or `sim:<seed>`.
        out: a new folder. Name it after the circuit, such as monaco-2.
        wobble: rad/s of steering error for the expert to correct.
        reverse, scale, look, shift, tilt, noise, seed: are as in `drive`.
    """
    if not 0 <= wobble <= _MOST_WOBBLE:
        raise InputError(f"{setting('wobble')} is {wobble!r}. Give from 0 to {_MOST_WOBBLE} rad/s.")
    if seed < 0:
        raise InputError(f"{setting('seed')} is {seed!r}. Give a whole number, 0 or more.")
    out = Path(out)
    require_vacant(out)
    track = Circuit.load(os.fspath(circuit), scale, reverse)
    lap = record_lap(track, Conditions(look, shift, tilt, noise), seed, out.name, wobble)
    write_drive_csv(lap, out)
    return {"frames": len(lap.time), "out": str(out)}
