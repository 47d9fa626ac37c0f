"""The Scenario record, which every reader produces."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from data_builders.errors import InputError
from data_builders.geometry import FloatArray

TRACK_STEP_S = 0.1
MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Track:
    id: str
    positions: FloatArray
    """(steps, 2) in the world, NaN where the agent was not seen."""
    headings: FloatArray | None = None
    is_vehicle: bool = True
    first_step: int = 0
    measured: np.ndarray | None = None
    """(steps,) False where a position is interpolated. None if none is."""
    size: tuple[float, float] | None = None
    """Length and width."""

    @classmethod
    def masked(
        cls, id: object, positions: ArrayLike, headings: ArrayLike, valid: ArrayLike, is_vehicle: bool
    ) -> "Track":
        """From a value at every step of the scenario, whatever filler stands where `valid` is false."""
        seen = np.asarray(valid).reshape(-1) > 0
        points = np.array(positions, dtype=float).reshape(len(seen), -1)[:, [0, 1]]
        seen &= np.isfinite(points).all(axis=1)
        yaw = np.asarray(headings, dtype=float).reshape(len(seen))
        return cls(str(id), np.where(seen[:, None], points, np.nan), np.where(seen, yaw, np.nan), is_vehicle)


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    tracks: Sequence[Track]
    lanes: Sequence[FloatArray] = ()
    """Centre lines (points, 2), in the direction of travel."""
    place: str = ""
    """The junction or city, if the dataset names it."""
    focal: tuple[str, ...] = ()
    """The tracks that the dataset's own task forecasts, from the step `present`."""
    present: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    """What the reader left out: reason -> count."""


def polyline(points: Sequence[dict[str, float]]) -> FloatArray:
    return np.array([(point["x"], point["y"]) for point in points], dtype=float).reshape(-1, 2)


def resampled(line: FloatArray, count: int) -> FloatArray:
    """`count` points, evenly spaced along `line` from its start to its end."""
    travelled = np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))])
    stations = np.linspace(0, travelled[-1], count)
    return np.column_stack([np.interp(stations, travelled, line[:, axis]) for axis in (0, 1)])


def require_ten_hertz(times: ArrayLike, path: Path) -> None:
    steps = np.diff(np.asarray(times, dtype=float))
    if len(steps) and not abs(np.median(steps) - TRACK_STEP_S) < 0.01:
        raise InputError(f"{path}: its steps are {np.median(steps):.3g} s apart. Convert it at 10 Hz.")


@contextmanager
def expecting(kind: str, path: Path) -> Iterator[None]:
    """Turn whatever a malformed document makes a reader raise into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        OSError,
        pa.ArrowException,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).split("\n")[0][:200]
        raise InputError(f"{path}: is not {kind} ({cause}). Check the file, or download it again.") from error
