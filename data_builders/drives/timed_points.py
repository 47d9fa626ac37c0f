"""The KEPT authors' JSON form of a trajectory: {"0.5 seconds": {"x", "y", "velocity"}, ...}, in km/h."""

import re
from typing import Any

import numpy as np

from data_builders.geometry import FloatArray

KMH_PER_MPS = 3.6


def read_timed_points(points: Any) -> dict[float, FloatArray]:
    """(x, y, speed in m/s) by time in seconds, which is negative for "... ago". Raises ValueError if malformed."""
    if not isinstance(points, dict):
        raise ValueError("expected an object of points by time")
    rows = {}
    for label, point in points.items():
        when = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(?:s|seconds?)\s*(ago)?\s*", label, re.IGNORECASE)
        if when is None:
            raise ValueError(f"{label[:40]!r} is not a time such as '0.5 seconds'")
        try:
            row = np.array([float(point["x"]), float(point["y"]), float(point["velocity"]) / KMH_PER_MPS])
        except (KeyError, TypeError, OverflowError):
            raise ValueError(f"{label!r} needs the numbers x, y and velocity") from None
        rows[float(when[1]) * (-1 if when[2] else 1)] = row
    return rows


def rows_at(points: dict[float, FloatArray], times: FloatArray) -> FloatArray:
    for time in times:
        if time not in points:
            raise ValueError(f"there is no point at {time:g} s")
    return np.array([points[time] for time in times])
