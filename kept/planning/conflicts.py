"""Checking plans against the forecasts of other road users, and giving way."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from data_builders.drives.clip import FUTURE_TIMES, HORIZON_S, STEP_S
from data_builders.drives.road_users import FORECAST_STEP_S, RoadUser
from data_builders.geometry import FloatArray, direction, rectangle_corners
from kept.planning.plans import Conflict
from kept.trajectories.paths import deviation_from, directions_along, distances_along, points_along

EGO_LENGTH_M, EGO_WIDTH_M = 4.084, 1.85
CENTRE_AHEAD_M = 1.486
"""Of the rear axle, whose path a plan is."""
_TIMES = np.arange(1, round(HORIZON_S / FORECAST_STEP_S) + 1) * FORECAST_STEP_S
_LIKELY = 0.3
_LIKELY_ONCOMING = 0.6  # in a bend, some modes of a forecast with no map always cut across our lane
_OPPOSED = -0.7  # the cosine between two headings
_ROAD_CAR = EGO_LENGTH_M, EGO_WIDTH_M
_ROOM_M = 1.0
_SWERVE_M = 0.5  # nothing tells whether there is road any further aside. These two are a road car's.
_STANDING_MPS, _FIRST_STEPS = 0.3, 3
_DECELERATIONS = (0.25, 0.5, 1.0, 2.0, 3.5, 6.0)  # m/s^2, on top of the plan's own


def _outlines(centres: FloatArray, yaw: FloatArray, size: Sequence[float]) -> np.ndarray:
    return shapely.polygons(rectangle_corners(centres, yaw, *size))


def _courses(user: RoadUser) -> tuple[FloatArray, FloatArray]:
    """The centres (modes, steps, 2) and headings. One that stands is not counted on to move out of the way."""
    paths = user.trajectories[:, : len(_TIMES)]
    steps = np.diff(paths, axis=1)
    speeds = np.linalg.norm(steps, axis=2) / FORECAST_STEP_S
    if user.probabilities @ speeds[:, :_FIRST_STEPS].mean(axis=1) < _STANDING_MPS:
        paths, speeds = paths[:, :1].repeat(paths.shape[1], axis=1), np.zeros_like(speeds)
    yaw = np.column_stack([np.full(len(paths), user.heading or 0.0), np.arctan2(steps[..., 1], steps[..., 0])])
    last_moving = np.maximum.accumulate((speeds > 2 * _STANDING_MPS) * np.arange(1, paths.shape[1]), axis=1)
    return paths, np.take_along_axis(yaw, np.column_stack([last_moving[:, 0], last_moving]), axis=1)


def conflicts_of(
    positions: FloatArray, users: Sequence[RoadUser], room: float = 0.0, footprint: tuple[float, float] | None = None
) -> tuple[Conflict, ...]:
    """Those that a vehicle on this plan (6, 2) is likely to touch, soonest first.

    `room` lengthens a road car's bonnet. A vehicle of another `footprint` has that and its axle in proportion.
    """
    length, width = footprint or _ROAD_CAR
    room, centre_ahead = (metres * length / EGO_LENGTH_M for metres in (room, CENTRE_AHEAD_M))
    axle = np.column_stack([np.interp(_TIMES, [0, *FUTURE_TIMES], [0, *positions[:, axis]]) for axis in (0, 1)])
    forward, left = directions_along(positions).T
    yaw = np.interp(_TIMES, [0, *FUTURE_TIMES - STEP_S / 2], np.unwrap([0, *np.arctan2(left, forward)]))
    centres, found = axle + (centre_ahead + room / 2) * direction(yaw), []
    for user in users:
        paths, headings = _courses(user)
        reach = (np.hypot(*user.size) + np.hypot(length + room, width)) / 2
        modes, steps = np.nonzero(np.linalg.norm(paths - centres[: paths.shape[1]], axis=2) < reach)
        if not len(modes):
            continue
        ego = _outlines(centres[steps], yaw[steps], (length + room, width))
        touches = shapely.intersects(ego, _outlines(paths[modes, steps], headings[modes, steps], user.size))
        probability = float(user.probabilities[np.unique(modes[touches])].sum())
        if probability >= _LIKELY:
            first = np.flatnonzero(touches)[steps[touches].argmin()]
            where = paths[modes[first], steps[first]]
            is_behind = (where - axle[steps[first]]) @ direction(yaw[steps[first]]) < 0
            is_oncoming = np.cos(headings[modes[first], steps[first]] - yaw[steps[first]]) < _OPPOSED
            time = float(_TIMES[steps[first]])
            found.append(Conflict(user.id, time, probability, where, bool(is_behind), bool(is_oncoming)))
    return tuple(sorted(found, key=lambda conflict: conflict.time))


def _braking(positions: FloatArray) -> Iterator[FloatArray]:
    """The same path, ever more slowly."""
    speeds = np.diff(distances_along(positions), prepend=0) / STEP_S
    for deceleration in _DECELERATIONS:
        slower = (speeds - deceleration * (FUTURE_TIMES - STEP_S / 2)).clip(0)
        yield points_along(positions, slower.cumsum() * STEP_S)


def _calls_for_braking(conflict: Conflict) -> bool:
    return not conflict.is_behind and (not conflict.is_oncoming or conflict.probability >= _LIKELY_ONCOMING)


def give_way(
    positions: FloatArray,
    others: Sequence[FloatArray],
    users: Sequence[RoadUser],
    footprint: tuple[float, float] | None = None,
) -> FloatArray:
    """`positions` if they run into nobody. Or else the nearest that does not, of `others` and of braking on that path.

    If all do, it brakes hardest. It neither speeds up nor swerves, and does not brake for one who comes from behind.
    """

    def is_clear(path: FloatArray) -> bool:
        return not any(map(_calls_for_braking, conflicts_of(path, users, _ROOM_M, footprint)))

    if is_clear(positions):
        return positions
    braking, length = list(_braking(positions)), distances_along(positions)[-1]
    no_faster = (other for other in others if distances_along(other)[-1] <= 1.05 * length)
    swerve = _SWERVE_M * (footprint or _ROAD_CAR)[1] / EGO_WIDTH_M
    choices = [*braking, *(path for path in no_faster if abs(deviation_from(positions, path)[:, 1]).max() < swerve)]
    choices.sort(key=lambda path: float(np.linalg.norm(path - positions, axis=1).sum()))
    return next(filter(is_clear, choices), braking[-1])
