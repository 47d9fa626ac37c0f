"""Following the nearest obstacle in a path from frame to frame: whether it is really there, and how fast it moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from data_builders.drives.obstacles import Obstacle, nearest_in_path


@dataclass(frozen=True)
class ConfirmationSettings:
    memory_s: float = 1.0
    """An obstacle counts until it has not been seen for this long. A change must be seen twice in that time, since a
    glint or a shadow looks the same in one frame."""
    speed_over_s: float = 1.5
    distance_error: float = 0.12
    """An obstacle's speed is measured over that time. It is the least that errors of this share would allow."""
    headway_s: float = 1.0
    """An obstacle's speed counts only so far that the vehicle keeps this many seconds of room at it."""


CONFIRMATION = ConfirmationSettings()


@dataclass(frozen=True, eq=False)
class Glance:
    """What one frame showed, with its time and the odometer's reading."""

    time: float
    metres: float
    obstacles: tuple[Obstacle, ...] = ()


def with_speed(now: Obstacle, before: Obstacle, travelled: float, seconds: float) -> Obstacle:
    """Return `now` with its speed, if it is what was seen `before`, that many metres and seconds ago."""
    moved = now.distance + travelled - before.distance - CONFIRMATION.distance_error * (now.distance + before.distance)
    return replace(now, speed=max(0.0, min(moved / seconds, now.room / CONFIRMATION.headway_s)))


def nearest_ahead(glances: Sequence[Glance], time: float, metres: float) -> Obstacle | None:
    """Return the nearest obstacle in the path, as it stands at that time and that reading of the odometer.

    `glances` are those of the last `speed_over_s`, the oldest first. The last two count however old they are.
    """
    seen = [(glance, each) for glance in glances if (each := nearest_in_path(glance.obstacles)) is not None]
    if not seen:
        return None
    since = min(glances[-2:][0].time, glances[-1].time - CONFIRMATION.memory_s)
    recent = [each for glance, each in seen if glance.time >= since]
    if not recent or (len(recent) < 2 and recent[0].name is None):
        return None
    (first, before), (last, obstacle) = seen[0], seen[-1]
    if last.time - first.time >= CONFIRMATION.speed_over_s / 2:
        obstacle = with_speed(obstacle, before, last.metres - first.metres, last.time - first.time)
    nearer = metres - last.metres - obstacle.speed * min(time - last.time, CONFIRMATION.memory_s)
    return replace(obstacle, distance=max(0.0, obstacle.distance - nearer), room=max(0.0, obstacle.room - nearer))
