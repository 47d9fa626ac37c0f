"""Planned positions as a line, to measure along and to move along."""

import numpy as np

from data_builders.geometry import FloatArray, direction

_FAR_M = 1e4


def distances_along(positions: FloatArray) -> FloatArray:
    """From the origin to each of `positions` (steps, 2)."""
    return np.linalg.norm(np.diff(positions, axis=0, prepend=np.zeros((1, 2))), axis=1).cumsum()


def directions_along(positions: FloatArray) -> FloatArray:
    """Unit vectors (steps, 2) along each step. One that is too short to tell keeps the direction before it."""
    steps = np.diff(positions, axis=0, prepend=np.zeros((1, 2)))
    lengths = np.linalg.norm(steps, axis=1)
    is_telling = lengths > 0.1 * lengths.max() + 0.02
    known = np.vstack([[1.0, 0.0], steps[is_telling] / lengths[is_telling, None]])
    return known[is_telling.cumsum()]


def headings_along(positions: FloatArray) -> FloatArray:
    """Return the yaw (steps,) at each of `positions`. A vehicle that reverses keeps facing the way that it did."""
    forward, left = directions_along(positions).T
    if (forward[forward != 1][:1] < 0).any():  # its first real step goes backwards
        forward, left = np.where(forward == 1, 1, -forward), -left
    courses = np.unwrap(np.arctan2(left, forward))
    # A step's course is the heading halfway along it.
    later = np.append(courses[1:], 2 * courses[-1] - courses[-2:][0])
    return (courses + later) / 2


def points_along(positions: FloatArray, distances: FloatArray) -> FloatArray:
    """The points at `distances` along the line from the origin through `positions`, which then goes straight on."""
    line = np.vstack([np.zeros(2), positions, positions[-1] + _FAR_M * directions_along(positions)[-1]])
    along = distances_along(line)
    return np.column_stack([np.interp(distances, along, line[:, axis]) for axis in (0, 1)])


def continued(positions: FloatArray, steps: int) -> FloatArray:
    """`positions` (n, 2) from the origin, cut to that many steps or going on at their last speed and rate of turn."""
    forward, left = directions_along(positions)[-2:].T
    courses, length = np.unwrap(np.arctan2(left, forward)), np.diff(distances_along(positions), prepend=0)[-1]
    later = courses[-1] + (courses[-1] - courses[0]) * np.arange(1, steps - len(positions) + 1)
    return np.vstack([positions, positions[-1] + length * direction(later).cumsum(axis=0)])[:steps]


def deviation_from(positions: FloatArray, other: FloatArray) -> FloatArray:
    """(steps, 2): how much further `other` has come at each step, and how far left of this line it is."""
    reached = distances_along(other)
    level = points_along(positions, reached)
    (forward, left), (x, y) = directions_along(level).T, (other - level).T
    return np.column_stack([reached - distances_along(positions), forward * y - left * x])


def deviated(positions: FloatArray, deviation: FloatArray) -> FloatArray:
    """About the inverse of `deviation_from`. It never goes backwards."""
    reached = np.maximum.accumulate((distances_along(positions) + deviation[:, 0]).clip(0))
    level = points_along(positions, reached)
    forward, left = directions_along(level).T
    aside = deviation[:, 1].clip(-reached, reached)
    return level + aside[:, None] * np.column_stack([-left, forward])
