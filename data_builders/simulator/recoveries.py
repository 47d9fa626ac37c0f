"""Drives that teach a model to come back: the expert takes over from beside the lane, too slow, or at rest."""

from dataclasses import replace

import numpy as np

from data_builders.drives.clip import HORIZON_S
from data_builders.drives.record import Drive
from data_builders.simulator.courses import build_course, course_world
from data_builders.simulator.driver import TICK_S, lane_curvature
from data_builders.simulator.passes import PassWorld, as_drive
from data_builders.simulator.routes import RUN_OUT_M, build_route
from data_builders.simulator.world import Moment, World

_RECOVERY_S = HORIZON_S + 1.0
_BREAK_S = 0.7  # left out between episodes, so that no clip's future holds the next one's mistake
_LONGEST_S = 50.0
_AT_REST, _OFF_PACE = 0.15, 0.35


def _ticks(seconds: float) -> range:
    return range(round(seconds / TICK_S))


def _astray(world: World, rng: np.random.Generator) -> list[Moment]:
    """3 s of driving badly, after a break. Signals and the car ahead are still obeyed."""
    kind, line, swerve = rng.random(), rng.normal(0, 0.9), rng.normal(0, 0.12)
    pace = 0.0 if kind < _AT_REST else rng.uniform(0.1, 1.15) if kind < _AT_REST + _OFF_PACE else 1.0
    swerves_from, moments = _BREAK_S + HORIZON_S - rng.uniform(0.3, 1.5), []
    for tick in _ticks(_BREAK_S + HORIZON_S + TICK_S):
        now, (speed, _) = world.now, world.expert_action()
        if pace < 1:
            speed = min(speed, pace * world.expert.wanted_speed(now.station))
        elif pace > 1:
            speed *= pace ** (TICK_S / 1.5)
        yaw_rate = speed * lane_curvature(world.road, now.pose, now.station + 3.0 + 0.45 * speed, line)
        is_swerving = tick * TICK_S >= swerves_from and speed > 1
        moments.append(world.step(speed, yaw_rate + (2.5 * swerve if is_swerving else 0.0)))
    return moments[len(_ticks(_BREAK_S)) :]


def simulate_recoveries(kind: str, seed: int, number: int) -> Drive:
    """The drive `sim:recovery-<kind><seed>/<number>`, on a "route" or a "course". Gaps lie between its episodes."""
    rng = np.random.default_rng([seed, 11, number])
    world: World
    if kind == "course":
        course = build_course(seed)
        route = replace(course.route, unsteadiness=0.0)
        world = course_world(replace(course, route=route), rng)
    else:
        route = replace(build_route(seed), unsteadiness=0.0)
        world = PassWorld(route, rng)
    moments: list[Moment] = []
    while (
        world.now.station < world.road.length - RUN_OUT_M - 3 * route.manner.cruise_speed
        and world.now.time < _LONGEST_S
    ):
        moments += _astray(world, rng)
        moments += [world.step(*world.expert_action()) for _ in _ticks(_RECOVERY_S)]
    return as_drive(f"sim-{kind}{seed}/recovery{number}", world, moments, route, rng)
