"""How a simulated person drives: speed for bends, signals and the car ahead, and steering along the lane."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_builders.geometry import FloatArray, pursuit_curvature, to_ego_frame
from data_builders.simulator.road import SPACING_M, Road

TICK_S = 0.1
BONNET_M = 3.6  # from the rear axle, where the pose is
_HARDEST_BRAKING = 5.5


@dataclass(frozen=True)
class Signal:
    """A traffic light that is red for the first `red_for` seconds of each `period`."""

    station: float
    period: float
    red_for: float
    phase: float

    def is_red(self, time: float) -> bool:
        return (time + self.phase) % self.period < self.red_for


@dataclass(frozen=True)
class DrivingStyle:
    """One driver's habits. Accelerations in m/s^2, times in seconds."""

    cruise_speed: float = 10.0
    acceleration: float = 1.3
    braking: float = 1.5
    cornering: float = 2.0
    headway: float = 1.4
    lag: float = 0.6
    restlessness: float = 0.0
    """From 0, for an exact driver, to about 1: how much speed and place in the lane drift."""

    @classmethod
    def random(cls, rng: np.random.Generator, cruise_speed: float) -> "DrivingStyle":
        low, high = (0.9, 1.0, 1.3, 1.1, 0.5, 0.3), (1.9, 1.8, 2.6, 1.9, 1.0, 1.1)
        return cls(cruise_speed, *rng.uniform(low, high).tolist())


def lane_curvature(road: Road, pose: FloatArray, station: float, offset: float = 0.0) -> float:
    """What steers a car at `pose` to that point of the road."""
    return pursuit_curvature(to_ego_frame(road.pose_at(station, offset)[:2], pose))


class ExpertDriver:
    """The simulated person sets speed by the intelligent driver model with a lag, and steers by pure pursuit."""

    def __init__(self, road: Road, signals: Sequence[Signal], manner: DrivingStyle, rng: np.random.Generator) -> None:
        self.road, self.signals, self.manner, self.rng = road, signals, manner, rng
        self.acceleration = 0.0
        self._mood = self._drift = 0.0
        # The fastest speed at each point from which every later bend can still be reached by braking.
        in_bend = np.tile(manner.cornering / np.maximum(abs(road.curvature), 1e-5), 2 if road.closed else 1)
        shed = 2 * 0.7 * manner.braking * SPACING_M * np.arange(len(in_bend))
        self._safe_speed = np.sqrt(np.minimum.accumulate((in_bend + shed)[::-1])[::-1] - shed).tolist()

    def wanted_speed(self, station: float) -> float:
        return min(self.manner.cruise_speed, self._safe_speed[self.road.index(station)])

    def _wander(self, value: float, seconds: float) -> float:
        """One tick of noise with unit variance that forgets itself in about `seconds`."""
        return value * (1 - TICK_S / seconds) + math.sqrt(2 * TICK_S / seconds) * self.rng.standard_normal()

    def next_speed(self, time: float, station: float, speed: float, ahead: tuple[float, float] | None = None) -> float:
        """The speed one tick on. `ahead` is the station of the next car's rear bumper, and its speed."""
        manner = self.manner
        self._mood = self._wander(self._mood, 4.0)
        wanted = self.wanted_speed(station + 1.5 * speed) * (1 + 0.05 * manner.restlessness * self._mood)
        demand = min(manner.acceleration, 0.6 * (wanted - speed))
        obstacles = [ahead] if ahead else []
        for signal in self.signals:
            gap = signal.station - station - BONNET_M
            if 0 < gap < 20 + 4 * speed and signal.is_red(time) and speed**2 < 7 * gap:  # else too late to stop
                obstacles.append((signal.station, 0.0))
        for place, its_speed in obstacles:
            closing = speed * (speed - its_speed) / (2 * math.sqrt(manner.acceleration * manner.braking))
            room = 2.5 + max(0.0, speed * manner.headway + closing)
            demand = min(demand, manner.acceleration * (1 - (room / max(place - station - BONNET_M, 0.1)) ** 2))
        if speed < 0.3 and demand < 0.4:  # people hold the brake, and do not creep
            demand = -0.5
        lag = manner.lag if demand > -3 else 0.25
        self.acceleration += (max(demand, -_HARDEST_BRAKING) - self.acceleration) * TICK_S / lag
        return max(0.0, speed + self.acceleration * TICK_S)

    def yaw_rate(self, pose: FloatArray, station: float, speed: float) -> float:
        self._drift = self._wander(self._drift, 6.0)
        line = 0.2 * self.manner.restlessness * self._drift
        return speed * lane_curvature(self.road, pose, station + 3.0 + 0.6 * speed, line)
