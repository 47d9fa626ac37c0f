"""A route: all that stays the same when one road is driven several times, by one kind of vehicle."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from data_builders.geometry import FloatArray, direction
from data_builders.simulator.driver import DrivingStyle
from data_builders.simulator.look import Look
from data_builders.simulator.road import SPACING_M, Road, procedural_road
from data_builders.simulator.scenery import LANE_M, Scenery, Things, beside, build_scenery, standing_boxes

_ROUTE_S, _BRANCH_S = 30.0, 7.0  # of driving at the cruising speed
RUN_OUT_M = 60.0
"""A road goes on this far beyond the end of a pass, so that the camera does not see it stop."""


@dataclass(frozen=True)
class Fork:
    station: float
    branch: Road
    """From the fork on."""


@dataclass(frozen=True, eq=False)
class RouteLayout:
    """A street has signals and traffic. A track has neither, and tighter bends that are taken faster."""

    is_street: bool
    scale: float
    """Recorded metres for each of the simulator's. A model car is a car on a track, made this small."""
    manner: DrivingStyle
    """How it is usually driven."""
    unsteadiness: float
    """From 0 to 1: how much its drivers weave, and vary their speed for no reason."""
    road: Road
    forks: list[Fork]
    stop_lines: list[float]
    oncoming_offset: float
    look: Look
    scenery: Scenery

    def road_by(self, fork: Fork | None) -> Road:
        """The way that leaves at `fork`, from the route's start."""
        if fork is None:
            return self.road
        return Road(np.vstack([self.road.points[: self.road.index(fork.station)], fork.branch.points]))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _road_from(start: FloatArray, curvature: FloatArray) -> Road:
    yaw = start[2] + np.cumsum(curvature) * SPACING_M
    steps = np.vstack([np.zeros(2), direction(yaw) * SPACING_M])
    return Road(start[:2] + np.cumsum(steps, axis=0))


def winding_track(rng: np.random.Generator, length: float, cruise_speed: float, tightest: float) -> Road:
    """Bend after bend, down to a radius of `tightest`."""
    pieces: list[FloatArray] = []
    heading, straight_s = 0.0, log_uniform(rng, 0.5, 3.0)
    while sum(map(len, pieces)) * SPACING_M < length:
        pieces.append(np.zeros(round(rng.exponential(straight_s * cruise_speed) / SPACING_M)))
        radius = tightest * log_uniform(rng, 1.0, 5.0)
        turn = min(cruise_speed * rng.uniform(0.6, 3.5) / radius, 2.6)
        side = -np.sign(heading) if abs(heading) + turn > 2.6 else rng.choice([-1.0, 1.0])
        pieces.append(np.full(round(radius * turn / SPACING_M), side / radius))
        heading += side * turn
    curvature = gaussian_filter1d(np.concatenate(pieces), 2.0 / SPACING_M)[: round(length / SPACING_M)]
    return _road_from(np.array([0.0, 0.0, rng.uniform(-np.pi, np.pi)]), curvature)


def random_fork(road: Road, rng: np.random.Generator, cruise_speed: float, radius: float) -> Fork:
    """Straight on where the road turns sharply, and else a turning."""
    station = float(rng.uniform(0.3, 0.9) * (road.length - RUN_OUT_M))
    station = road.index(station) * SPACING_M
    turn = road.pose_at(station + 25.0)[2] - road.pose_at(station)[2]
    curvature = np.zeros(round((_BRANCH_S * cruise_speed + RUN_OUT_M) / SPACING_M))
    if abs(turn) < 0.6:
        side = -np.sign(turn) if abs(turn) > 0.1 else rng.choice([-1.0, 1.0])
        curvature[4 : 4 + round(radius * rng.uniform(0.8, 1.7) / SPACING_M)] = side / radius
    return Fork(station, _road_from(road.pose_at(station), gaussian_filter1d(curvature, 2.0 / SPACING_M)))


def route_scenery(roads: list[Road], look: Look, rng: np.random.Generator, oncoming_offset: float) -> Scenery:
    """Some routes are nearly bare, so that their places look alike. Others have trees that hide the next bend."""
    every = log_uniform(rng, 3.0, 60.0)
    parts, standing = [], []
    for road in roads:
        parts.append(build_scenery(road, look, rng, oncoming_offset, roads))
        poses = beside(road, rng, every, (LANE_M + 3.0, LANE_M + 14.0), oncoming_offset / 2, roads)
        sizes = rng.uniform((0.4, 0.4, 1.0), (5.0, 3.5, 9.0), (len(poses), 3))
        colours = rng.uniform(20, 170, (len(poses), 1)) + rng.normal(0, 20, (len(poses), 3))
        standing += [parts[-1].buildings, Things(standing_boxes(poses, sizes), colours)]
    tiles = np.concatenate([part.tiles for part in parts])
    colours = np.concatenate([part.tile_colours for part in parts])
    return Scenery(tiles, colours, sum(standing[1:], standing[0]), parts[-1].parked)


@lru_cache(maxsize=8)
def build_route(seed: int) -> RouteLayout:
    rng = np.random.default_rng([seed, 7])
    is_street = rng.random() < 0.45
    if is_street:
        cruise_speed = rng.uniform(5, 14) if rng.random() < 0.88 else rng.uniform(14, 26)
        manner = replace(DrivingStyle.random(rng, cruise_speed), cornering=rng.uniform(1.5, 3.8))
        road = procedural_road(rng, _ROUTE_S * cruise_speed + RUN_OUT_M, cruise_speed)
        tightest, scale, unsteadiness = max(9.0, cruise_speed**2 / 14), 1.0, rng.uniform(0.0, 0.15)
    else:
        cruise_speed = rng.uniform(7, 18)
        tightest = max(4.0, cruise_speed / log_uniform(rng, 0.5, 2.5))
        # Above 1 the tightest bend is taken without slowing down.
        grip = log_uniform(rng, 0.3, 3.0) * cruise_speed**2 / tightest
        manner = DrivingStyle(cruise_speed, rng.uniform(2, 6), rng.uniform(3, 6), grip, 1.0, rng.uniform(0.2, 0.6), 1.0)
        road = winding_track(rng, _ROUTE_S * cruise_speed + RUN_OUT_M, cruise_speed, tightest)
        scale = 1.0 if rng.random() < 0.45 else log_uniform(rng, 0.025, 0.4)
        unsteadiness = rng.uniform(0.1, 1.0)
    count = rng.poisson(1.3 if is_street else 0.4)
    forks = [random_fork(road, rng, cruise_speed, tightest * rng.uniform(1.0, 1.8)) for _ in range(count)]
    signals = rng.poisson(1.3) if is_street and cruise_speed < 16 else 0
    stop_lines = sorted(rng.uniform(45, road.length - RUN_OUT_M, signals).tolist())
    oncoming_offset = LANE_M * rng.choice([-1.0, 1.0]) if is_street else 0.0
    look = Look.random(rng)
    scenery = route_scenery([*(fork.branch for fork in forks), road], look, rng, oncoming_offset)
    return RouteLayout(is_street, scale, manner, unsteadiness, road, forks, stop_lines, oncoming_offset, look, scenery)
