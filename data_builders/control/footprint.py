"""The vehicle's outline, and the room that a range sensor leaves it."""

import math
from numbers import Real
from typing import Any, NamedTuple

from data_builders.arguments import setting
from data_builders.errors import InputError

_GAP_LENGTHS = 0.75  # how far short of an obstacle a vehicle stops
_GAP_S = 0.6  # the same for one of unknown size, in seconds at its top speed


class Footprint(NamedTuple):
    """The vehicle's size in metres."""

    length: float
    width: float


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def require_footprint(footprint: Any) -> Footprint | None:
    if footprint is None:
        return None
    sizes = list(footprint) if hasattr(footprint, "__iter__") else []
    if len(sizes) != 2 or not all(_is_number(size) and 0 < size < math.inf for size in sizes):
        raise InputError(f"{setting('footprint')} is {footprint!r}. Give the length and the width, in metres.")
    return Footprint(*map(float, sizes))


def require_clearance(clearance: Any) -> tuple[float, float]:
    """Return the free metres ahead and behind. One number stands for both, and none for a free way."""
    if clearance is None:
        return math.inf, math.inf
    pair = clearance if isinstance(clearance, list | tuple) else (clearance, clearance)
    if len(pair) != 2 or not all(_is_number(metres) and metres >= 0 for metres in pair):
        raise InputError(f"clearance is {clearance!r}. Give the free metres in the direction of travel, 0 or more.")
    return float(pair[0]), float(pair[1])


def room_before_obstacle(clearance: float, to_go: float, footprint: Footprint | None, top_speed: float) -> float:
    """Return how far the vehicle may drive. What lies beyond its next stop, as a dock does, is not in its way."""
    gap = _GAP_S * top_speed if footprint is None else _GAP_LENGTHS * footprint.length
    return math.inf if clearance >= to_go else clearance - gap
