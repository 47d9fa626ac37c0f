"""Braking along a plan: for an obstacle in its path, which training teaches the model too, or on command."""

import numpy as np

from data_builders.drives.clip import FUTURE_TIMES, STEP_S
from data_builders.drives.obstacles import Obstacle
from data_builders.geometry import FloatArray
from kept.trajectories.paths import distances_along, points_along

_ON_COMMAND = 4.0  # m/s^2: firm, and within what a wet road gives


def runs_into(positions: FloatArray, obstacle: Obstacle) -> bool:
    """Whether a plan (6, 2) at any time comes further than the room that the obstacle leaves it."""
    return bool((distances_along(positions) > max(obstacle.room, 0.0) + obstacle.speed * FUTURE_TIMES + 1e-3).any())


def held_back(positions: FloatArray, obstacle: Obstacle) -> FloatArray:
    """Return the plan (6, 2) on the same path, braking evenly so as to have the obstacle's speed when it is reached."""
    distances = distances_along(positions)
    closing = float(np.diff(distances, prepend=0.0).max()) / STEP_S - obstacle.speed
    if closing <= 0:
        return positions
    seconds = 2 * max(obstacle.room, 1e-6) / closing
    braking = np.minimum(FUTURE_TIMES, seconds)
    allowed = obstacle.speed * FUTURE_TIMES + closing * braking * (1 - braking / (2 * seconds))
    return points_along(positions, np.minimum(distances, allowed))


def brought_to_a_stop(positions: FloatArray, speed: float) -> FloatArray:
    """Return the plan (6, 2) on the same path, for a vehicle that does `speed` and brakes from now on."""
    braking = np.minimum(FUTURE_TIMES, speed / _ON_COMMAND)
    steps = np.diff([distances_along(positions), speed * braking - _ON_COMMAND * braking**2 / 2], prepend=0.0)
    return points_along(positions, steps.min(axis=0).cumsum())
