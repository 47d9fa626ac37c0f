"""Units that a table's header may name, as in `speed [km/h]`, `speed (mph)` or `speed_kmh`."""

import math
import re

_DEGREE = math.pi / 180
UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "ns": 1e-9, "min": 60},
    "length": {"m": 1, "meters": 1, "metres": 1, "cm": 0.01, "mm": 0.001, "km": 1000, "ft": 0.3048},
    "speed": {"ms": 1, "mps": 1, "kmh": 1 / 3.6, "kph": 1 / 3.6, "kmph": 1 / 3.6, "mph": 0.44704, "cms": 0.01}
    | dict.fromkeys(("kn", "kt", "knots"), 1852 / 3600),
    "angle": {"rad": 1, "radians": 1, "deg": _DEGREE, "degrees": _DEGREE},
    "turn rate": {"rads": 1, "radps": 1, "radsec": 1, "degs": _DEGREE, "degsec": _DEGREE, "dps": _DEGREE},
}
"""For each kind of quantity, each unit's size in seconds, metres and radians. A unit is written as `plain` gives it."""
_RATE = re.compile(r"(\d+(?:\.\d+)?)(?:hz|fps)")


def plain(unit: str) -> str:
    return re.sub(r"[^a-z0-9.]", "", unit.lower().replace("°", "deg").replace("µ", "u").replace("μ", "u"))


def is_unit(text: str) -> bool:
    return any(plain(text) in units for units in UNITS.values())


def size_of(unit: str, kind: str) -> float | None:
    """None if `unit` is none of that kind. Time may also be a count of frames, with their rate as the unit: `25 Hz`."""
    rate = _RATE.fullmatch(plain(unit))
    if kind == "time" and rate and float(rate[1]) > 0:
        return 1 / float(rate[1])
    return UNITS[kind].get(plain(unit))
