"""One pass of a route, with its own driver, light, traffic and choice at each fork."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.geometry import FloatArray
from data_builders.simulator.driver import TICK_S, DrivingStyle, ExpertDriver, Signal, lane_curvature
from data_builders.simulator.look import Look
from data_builders.simulator.recording import RenderedFrame, annotations, measured_poses
from data_builders.simulator.rendering import PinholeCamera
from data_builders.simulator.road import Road
from data_builders.simulator.routes import RUN_OUT_M, Fork, RouteLayout, build_route
from data_builders.simulator.scenery import park
from data_builders.simulator.world import Moment, World

_LONGEST_S = 50.0
_LEAVES_AT_A_FORK = 0.3


class UnsteadyDriver(ExpertDriver):
    """A person at a remote control or a keyboard, who weaves, surges and sometimes lifts off for no reason."""

    def __init__(
        self, road: Road, signals: Sequence[Signal], manner: DrivingStyle, rng: np.random.Generator, unsteadiness: float
    ) -> None:
        super().__init__(road, signals, manner, rng)
        self._weaving = unsteadiness * rng.uniform(0.1, 0.4)
        self._surging = unsteadiness * rng.uniform(0.0, 1.0) ** 2 * 0.4
        self._lifts_a_second = unsteadiness * rng.choice([0.0, 0.03, 0.08])
        self._line = 0.2 * manner.restlessness + 0.8 * unsteadiness
        self._twitch = self._surge = self._lifted_for = self._lifted_to = 0.0

    def wanted_speed(self, station: float) -> float:
        share = self._lifted_to if self._lifted_for > 0 else math.exp(self._surging * self._surge)
        return share * super().wanted_speed(station)

    def next_speed(self, time: float, station: float, speed: float, ahead: tuple[float, float] | None = None) -> float:
        self._surge = self._wander(self._surge, 1.5)
        self._lifted_for -= TICK_S
        if self.rng.random() < self._lifts_a_second * TICK_S:
            self._lifted_for, self._lifted_to = self.rng.uniform(0.8, 4.0), self.rng.uniform(-0.3, 0.7)
        return super().next_speed(time, station, speed, ahead)

    def yaw_rate(self, pose: FloatArray, station: float, speed: float) -> float:
        self._drift = self._wander(self._drift, 4.0)
        self._twitch = self._wander(self._twitch, 0.4)
        curvature = lane_curvature(self.road, pose, station + 3.0 + 0.45 * speed, self._line * self._drift)
        return float(speed * (curvature + self._weaving * self._twitch / self.manner.cruise_speed))


def _fork_taken(route: RouteLayout, rng: np.random.Generator) -> Fork | None:
    taken = [fork for fork in route.forks if rng.random() < _LEAVES_AT_A_FORK]
    return min(taken, key=lambda fork: fork.station, default=None)


class PassWorld(World):
    """`way` is the fresh generator of another pass, whose choice at each fork this one then makes too."""

    def __init__(self, route: RouteLayout, rng: np.random.Generator, way: np.random.Generator | None = None) -> None:
        own = _fork_taken(route, rng)
        fork = own if way is None else _fork_taken(route, way)
        self.road, self.oncoming_offset = route.road_by(fork), route.oncoming_offset

        usual, spread = route.manner, rng.choice([0.01, 0.08, 0.16])
        pace, boldness, briskness = np.exp(rng.normal(0, [spread, 0.15, 0.2])).tolist()
        self.manner = replace(
            usual,
            cruise_speed=usual.cruise_speed * pace,
            cornering=usual.cornering * boldness,
            acceleration=usual.acceleration * briskness,
        )
        weather = Look.random(rng)
        sky = weather.sky if rng.random() < 0.5 else route.look.sky
        self.look = replace(route.look, sky=sky, light=weather.light, haze_m=weather.haze_m * rng.uniform(0.3, 1.0))
        branches = [route.road, *(fork.branch for fork in route.forks)]
        self.scenery = replace(route.scenery, parked=park(self.road, rng, self.oncoming_offset / 2, branches))

        self.signals = []
        for station in route.stop_lines:
            if fork is None or station < fork.station:
                period = rng.uniform(15, 30)
                self.signals.append(Signal(station, period, period * rng.uniform(0.3, 0.6), rng.uniform(0, period)))
        self.expert = UnsteadyDriver(self.road, self.signals, self.manner, rng, route.unsteadiness)
        self._start_traffic(rng, route.is_street)


def expert_moments(world: World) -> list[Moment]:
    """Let the expert drive to the road's end."""
    moments = [world.now]
    while world.now.station < world.road.length - RUN_OUT_M and world.now.time < _LONGEST_S:
        moments.append(world.step(*world.expert_action()))
    return moments


def record_pass(name: str, world: World, route: RouteLayout, rng: np.random.Generator) -> Drive:
    """The expert's drive to the road's end: 10 Hz, with a front camera."""
    return as_drive(name, world, expert_moments(world), route, rng)


def mounted_camera(rng: np.random.Generator) -> PinholeCamera:
    """No two passes have it pointing quite the same way."""
    return PinholeCamera(pitch=np.radians(rng.uniform(1.0, 3.0)), yaw=np.radians(rng.normal(0, 0.7)))


def as_drive(name: str, world: World, moments: Sequence[Moment], route: RouteLayout, rng: np.random.Generator) -> Drive:
    camera = mounted_camera(rng)
    projections = camera.projection(np.array([moment.pose for moment in moments]))
    projections[..., :3] /= route.scale
    cameras = {FRONT: Camera([RenderedFrame(world, moment, camera) for moment in moments], projections)}
    poses = measured_poses(world, moments, rng)
    return Drive.from_poses(
        name,
        np.array([round(moment.time / TICK_S) for moment in moments]) * TICK_S,
        poses[:, :2] * route.scale,
        poses[:, 2],
        cameras=cameras,
        boxes=annotations(world, moments) if route.is_street else None,
    )


def route_rng(seed: int, number: int) -> np.random.Generator:
    """All that is left to chance in that pass."""
    return np.random.default_rng([seed, 8, number])


def simulate_pass(seed: int, number: int) -> Drive:
    """The drive `sim:route<seed>/<number>`. A route's passes share one world frame."""
    route, rng = build_route(seed), route_rng(seed, number)
    return record_pass(f"sim-route{seed}/{number}", PassWorld(route, rng), route, rng)
