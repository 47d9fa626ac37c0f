"""Where other road users are expected to go, as plain data from any forecaster."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_ego_frame

FORECAST_STEP_S = 0.1
_CAR_M = (4.5, 1.9)


@dataclass(frozen=True, eq=False)
class RoadUser:
    id: str
    trajectories: FloatArray
    """(modes, steps, 2): its centre, from 0.1 s on and 0.1 s apart."""
    probabilities: FloatArray
    size: tuple[float, float] = _CAR_M
    """Length and width."""
    heading: float | None = None
    """Now. It matters for one that stands."""

    def seen_from(self, pose: FloatArray, steps_later: int = 0) -> "RoadUser":
        heading = None if self.heading is None else self.heading - float(pose[2])
        return replace(self, trajectories=to_ego_frame(self.trajectories[:, steps_later:], pose), heading=heading)


def _numbers(forecast: Mapping[str, Any], key: str, where: str) -> FloatArray:
    try:
        values = np.array(forecast[key], dtype=float)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"{where}: {key} is absent, or is not an array of numbers.") from None
    if not (abs(values) < 1e9).all():
        raise InputError(f"{where}: {key} holds a number that is not finite, or is far too large.")
    return values


def road_user_from(forecast: Any, where: str, name: str) -> RoadUser:
    """`where` places it in an error, and `name` stands in for its `id`."""
    if not isinstance(forecast, Mapping):
        raise InputError(
            f'{where}: is a {type(forecast).__name__}. Give {{"trajectories": ..., "probabilities": ...}}.'
        )
    paths, chances = _numbers(forecast, "trajectories", where), _numbers(forecast, "probabilities", where)
    if paths.ndim != 3 or paths.shape[2] != 2 or paths.shape[1] < 2:
        raise InputError(f"{where}: trajectories has the shape {paths.shape}. Give modes of x, y rows at 10 Hz.")
    if chances.shape != paths.shape[:1] or (chances < 0).any() or not chances.sum():
        raise InputError(f"{where}: probabilities must hold a share for each of its {len(paths)} trajectories.")
    user = RoadUser(str(forecast.get("id", name)), paths, chances / chances.sum())
    if forecast.get("size") is not None:
        size = _numbers(forecast, "size", where)
        if size.shape != (2,) or (size <= 0).any():
            raise InputError(f"{where}: size must be a length and a width in metres.")
        user = replace(user, size=(float(size[0]), float(size[1])))
    if forecast.get("heading") is not None:
        heading = _numbers(forecast, "heading", where)
        if heading.shape:
            raise InputError(f"{where}: heading must be one angle in radians.")
        user = replace(user, heading=float(heading))
    return user


def road_users_from(forecasts: Any) -> tuple[RoadUser, ...] | None:
    """A forecast with no `id` goes by its place in the list."""
    if forecasts is None:
        return None
    if isinstance(forecasts, str | bytes) or not isinstance(forecasts, Sequence):
        raise InputError(f"forecasts is a {type(forecasts).__name__}. Give a list, with one for each road user.")
    return tuple(road_user_from(each, f"forecasts[{n}]", str(n)) for n, each in enumerate(forecasts))
