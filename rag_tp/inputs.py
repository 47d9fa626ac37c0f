"""Checking what a Python caller gives the forecaster."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.hub.pipelines import numbers_of
from data_builders.scenarios.centring import MAX_TRACK_SPEED_MPS, centre, filled, is_too_fast, lane_segments
from data_builders.scenarios.samples import AgentSamples, Shape


def _points(rows: Any, name: str) -> FloatArray:
    try:
        points = np.array([(np.nan, np.nan) if row is None else row for row in rows], dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"{name} must be rows of x, y in metres.")
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)


def _history(item: Mapping[str, Any], steps: int) -> FloatArray:
    recent = _points(item.get("history"), "history")[-steps:]
    if np.isnan(recent[-1, 0]) or np.isfinite(recent[:, 0]).sum() < 2:
        raise InputError("history needs the present, in its last row, and at least one earlier position.")
    history = filled(np.vstack([np.full((steps - len(recent), 2), np.nan), recent]))
    if is_too_fast(history):
        raise InputError(f"history moves faster than {MAX_TRACK_SPEED_MPS:.0f} m/s. Give metres, 0.1 s apart.")
    return history


def sample_from_input(item: Any, shape: Shape, future: bool = False) -> AgentSamples:
    """A dictionary's `future` is read only with `future`."""
    if isinstance(item, AgentSamples):
        return item.fitted_to(shape)
    if not isinstance(item, Mapping):
        raise InputError(f'An input is a {type(item).__name__}. Give {{"history": ..., "lanes": ...}}.')
    lanes = item.get("lanes")
    if lanes is not None and not hasattr(lanes, "__len__"):
        raise InputError("lanes must be a list of centre lines.")
    heading = 0.0 if "pose" in item else np.nan  # a row of a prepared dataset is in the agent's frame already
    if item.get("heading") is not None:
        heading = float(numbers_of(item, "heading", [()], "an angle in radians"))
    sample = AgentSamples.empty(shape, 1)
    sample.names[0] = tuple(str(item.get(name) or "") for name in ("id", "scenario", "track", "place", "origin"))
    segments = lane_segments(
        [] if lanes is None else [_points(lane, "Each lane") for lane in lanes if lane is not None]
    )
    centre(sample, 0, _history(item, shape.history), heading, segments)
    sample["future"][0] = np.nan
    if future and len(item["future"]):
        points = numbers_of(item, "future", [(shape.future, 2)], f"{shape.future} rows of x, y in metres")
        sample["future"][0] = to_ego_frame(points, sample["pose"][0])
    return sample
