"""A course: a winding road that has to be learned, since hedges hide its bends and nothing marks its rough patches."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.signal import lfilter
from scipy.spatial import KDTree

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.geometry import FloatArray
from data_builders.simulator.driver import TICK_S, DrivingStyle
from data_builders.simulator.look import Look
from data_builders.simulator.passes import PassWorld, UnsteadyDriver, record_pass
from data_builders.simulator.road import Road
from data_builders.simulator.routes import (
    RUN_OUT_M,
    RouteLayout,
    log_uniform,
    random_fork,
    route_scenery,
    winding_track,
)
from data_builders.simulator.scenery import LANE_M, Things, standing_boxes

_COURSE_S = 20.0  # of driving at the cruising speed
_HEDGE_M = 4.0  # the length of one bush


@dataclass(frozen=True)
class RoughPatch:
    """Every driver slows to `share` of the cruising speed between two stations."""

    start: float
    end: float
    share: float


@dataclass(frozen=True)
class CommandLog:
    """A vehicle with no odometry records what it was told to do, which is only roughly what it did."""

    speed_error: float
    """As a share of the speed."""
    speed_error_s: float
    """How long such an error lasts."""
    steering_error: float
    """In rad/s at the cruising speed."""
    steering_error_s: float


@dataclass(frozen=True, eq=False)
class Course:
    route: RouteLayout
    rough_patches: list[RoughPatch]
    log: CommandLog | None
    """None for a vehicle that records its poses."""


def _hedges(roads: list[Road], rng: np.random.Generator) -> Things:
    """Bushes on both sides, with gaps. None stands on any of `roads`."""
    away, height, cover = LANE_M + rng.uniform(1.2, 3.0), rng.uniform(2.0, 4.0), rng.uniform(0.6, 1.0)
    rows = [road.pose_at(np.arange(0, road.length, _HEDGE_M), side * away) for road in roads for side in (-1, 1)]
    poses = np.vstack(rows)
    is_clear = KDTree(np.vstack([road.points for road in roads])).query(poses[:, :2])[0] > away - 0.3
    poses = poses[is_clear & (rng.random(len(poses)) < cover)]
    sizes = rng.uniform((0.8 * _HEDGE_M, 0.6, 0.6 * height), (1.1 * _HEDGE_M, 1.4, 1.5 * height), (len(poses), 3))
    colours = rng.uniform(40, 150, 3) * rng.uniform(0.4, 1.5, (len(poses), 1))
    return Things(standing_boxes(poses, sizes), colours)


def _rough_patches(length: float, cruise_speed: float, rng: np.random.Generator) -> list[RoughPatch]:
    starts = rng.uniform(0.1 * length, length, rng.poisson(rng.choice([0.0, 2.0, 3.0])))
    return [RoughPatch(start, start + rng.uniform(0.3, 1.0) * cruise_speed, rng.uniform(0.3, 0.7)) for start in starts]


def _command_log(rng: np.random.Generator) -> CommandLog:
    speed_error, steering_error = rng.uniform(0.0, 0.3), rng.uniform(0.0, 0.35)
    return CommandLog(speed_error, log_uniform(rng, 0.15, 4.0), steering_error, log_uniform(rng, 0.1, 0.6))


@lru_cache(maxsize=8)
def build_course(seed: int) -> Course:
    rng = np.random.default_rng([seed, 9])
    cruise_speed = rng.uniform(7, 15)
    tightest = max(5.0, cruise_speed / log_uniform(rng, 0.6, 2.0))
    grip = log_uniform(rng, 0.4, 3.0) * cruise_speed**2 / tightest
    manner = DrivingStyle(cruise_speed, rng.uniform(2, 6), rng.uniform(3, 6), grip, 1.0, rng.uniform(0.2, 0.6), 1.0)
    road = winding_track(rng, _COURSE_S * cruise_speed + RUN_OUT_M, cruise_speed, tightest)
    forks = [random_fork(road, rng, cruise_speed, 1.4 * tightest) for _ in range(rng.poisson(0.2))]
    roads, look = [*(fork.branch for fork in forks), road], Look.random(rng)
    scenery = route_scenery(roads, look, rng, 0.0)
    scenery = replace(scenery, buildings=scenery.buildings + _hedges(roads, rng))
    scale = 1.0 if rng.random() < 0.55 else log_uniform(rng, 0.02, 0.6)
    route = RouteLayout(False, scale, manner, rng.uniform(0.0, 0.8), road, forks, [], 0.0, look, scenery)
    patches = _rough_patches(road.length - RUN_OUT_M, cruise_speed, rng)
    return Course(route, patches, _command_log(rng) if rng.random() < 0.5 else None)


class _LocalDriver(UnsteadyDriver):
    """One who knows where the road is rough."""

    def __init__(self, road: Road, manner: DrivingStyle, rng: np.random.Generator, course: Course) -> None:
        super().__init__(road, [], manner, rng, course.route.unsteadiness)
        self._patches = course.rough_patches

    def wanted_speed(self, station: float) -> float:
        wanted = super().wanted_speed(station)
        for patch in self._patches:
            if station < patch.end:
                shed = 2 * self.manner.braking * max(0.0, patch.start - station)
                wanted = min(wanted, math.sqrt((patch.share * self.manner.cruise_speed) ** 2 + shed))
        return wanted


def _drifting(rng: np.random.Generator, rows: int, seconds: float) -> FloatArray:
    """Noise of unit variance that forgets itself in about `seconds`."""
    kept = math.exp(-TICK_S / seconds)
    shocks = rng.standard_normal(rows)
    shocks[1:] *= math.sqrt(1 - kept**2)
    return lfilter([1.0], [1.0, -kept], shocks)


def _as_logged(drive: Drive, log: CommandLog, cruise_speed: float, rng: np.random.Generator) -> Drive:
    """`drive` with poses that are dead-reckoned from its commands."""
    rows = len(drive.time)
    speed = drive.speed * np.exp(log.speed_error * _drifting(rng, rows, log.speed_error_s))
    yaw_rate = drive.yaw_rate + log.steering_error * _drifting(rng, rows, log.steering_error_s) * speed / cruise_speed
    cameras = {FRONT: Camera(drive.cameras[FRONT].frames)}
    return Drive.from_motion(drive.name, drive.time, speed, yaw_rate, cameras=cameras)


def course_rng(seed: int, number: int) -> np.random.Generator:
    """All that is left to chance in that pass."""
    return np.random.default_rng([seed, 10, number])


def course_world(course: Course, rng: np.random.Generator, way: np.random.Generator | None = None) -> PassWorld:
    world = PassWorld(course.route, rng, way)
    world.expert = _LocalDriver(world.road, world.manner, rng, course)
    return world


def simulate_course(seed: int, number: int) -> Drive:
    """The drive `sim:course<seed>/<number>`. Where only commands are logged, passes share no world frame."""
    course, rng = build_course(seed), course_rng(seed, number)
    route = course.route
    drive = record_pass(f"sim-course{seed}/{number}", course_world(course, rng), route, rng)
    if course.log is None:
        return drive
    return _as_logged(drive, course.log, route.scale * route.manner.cruise_speed, rng)
