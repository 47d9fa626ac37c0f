"""Obstacles that are put into a training clip's prompt. A recording has few, and none that its driver ran into."""

from dataclasses import replace

import numpy as np

from data_builders.drives.boxes import CATEGORIES
from data_builders.drives.clip import Clip, future_from_positions
from data_builders.drives.obstacles import Obstacle
from kept.trajectories.braking import held_back

_SECONDS_AWAY = 0.15, 8.0
_REACHED, _MOVING, _NAMED = 0.12, 0.4, 0.3  # shares of the obstacles


def with_obstacle(clip: Clip, rng: np.random.Generator) -> Clip:
    """Return `clip` with something in its path, and with a future that brakes for it. Its frames stay as they are."""
    assert clip.future is not None
    pace = float(abs(np.vstack([clip.history[-1], clip.future])[:, 2]).max()) + 0.1
    is_reached, is_moving, is_named = (rng.random(3) < [_REACHED, _MOVING, _NAMED]).tolist()
    room = 0.0 if is_reached else pace * float(np.exp(rng.uniform(*np.log(_SECONDS_AWAY))))
    obstacle = Obstacle(
        box=(0.0, 0.0, 0.0, 0.0),  # a prompt does not show it
        score=1.0,
        name=str(rng.choice(CATEGORIES)) if is_named else None,
        in_path=True,
        distance=room + pace * rng.uniform(0.4, 2.0),
        room=room,
        speed=pace * rng.uniform(0.0, 1.2) * is_moving,
    )
    return replace(clip, obstacles=(obstacle,), future=future_from_positions(held_back(clip.future[:, :2], obstacle)))
