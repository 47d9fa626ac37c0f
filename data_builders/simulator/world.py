"""A world: a road with its scenery and traffic, and the ego car that moves through it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from data_builders.drives.boxes import Column
from data_builders.geometry import FloatArray
from data_builders.simulator.driver import TICK_S, DrivingStyle, ExpertDriver, Signal
from data_builders.simulator.look import Look
from data_builders.simulator.road import Road, procedural_road
from data_builders.simulator.scenery import LANE_M, Things, build_scenery, road_users, standing_boxes

_RED, _GREEN = (255, 30, 20), (30, 235, 90)
_TRAFFIC = {"car": 0.75, "truck": 0.17, "bus": 0.08}


@dataclass(frozen=True)
class Moment:
    """All that changes in a world."""

    time: float
    pose: FloatArray
    station: float
    offset: float
    speed: float
    yaw_rate: float = 0.0
    lead_station: float = math.inf
    """Of the rear bumper of the car ahead."""
    lead_speed: float = 0.0


class World:
    """With a `road`, an empty track; without, a random street with signals and traffic. `seed` decides the rest."""

    def __init__(
        self,
        seed: int,
        road: Road | None = None,
        look: Look | None = None,
        manner: DrivingStyle | None = None,
        seconds: float = 60.0,
    ) -> None:
        rng = np.random.default_rng(seed)
        street = road is None
        cruise = rng.uniform(4, 14) if rng.random() < 0.85 else rng.uniform(14, 28)
        self.manner = manner or (DrivingStyle.random(rng, cruise) if street else DrivingStyle())
        cruise = self.manner.cruise_speed
        self.road = road or procedural_road(rng, 1.2 * cruise * seconds + 250, cruise)
        self.look = look or Look.random(rng)
        self.oncoming_offset = LANE_M * rng.choice([-1.0, 1.0]) if street else 0.0
        self.scenery = build_scenery(self.road, self.look, rng, self.oncoming_offset)
        self.signals = self._place_signals(rng) if street and cruise < 16 else []
        self.expert = ExpertDriver(self.road, self.signals, self.manner, rng)
        self._start_traffic(rng, street)

    def _start_traffic(self, rng: np.random.Generator, street: bool) -> None:
        """Place the ego and, on a street, the other vehicles."""
        cruise = self.manner.cruise_speed
        count = rng.poisson(self.road.length / rng.uniform(60, 300)) if street else 0
        self._oncoming_start = rng.uniform(0, self.road.length, count)
        self._oncoming_speed = cruise * rng.uniform(0.6, 1.0)
        self._traffic = road_users(rng, np.zeros((count + 1, 3)), _TRAFFIC)  # the last one is the car ahead
        self._lead = ExpertDriver(
            self.road, self.signals, DrivingStyle.random(rng, cruise * rng.uniform(0.6, 1.1)), rng
        )

        station = 0.0 if self.road.closed else min(40.0, self.road.length / 10)
        speed = self.expert.wanted_speed(station) * min(1.0, rng.uniform(0, 3)) if street else 0.0
        self.now = Moment(0.0, self.road.pose_at(station), station, 0.0, speed)
        if street and rng.random() < 0.45:
            self.now = replace(self.now, lead_station=station + 9 + speed * rng.uniform(1.5, 3.5), lead_speed=speed)

    def _place_signals(self, rng: np.random.Generator) -> list[Signal]:
        stations = 45 + np.cumsum(rng.uniform(2, 16, 8) * self.manner.cruise_speed + 12)
        signals = []
        for station in stations[stations < self.road.length].tolist():
            period = rng.uniform(20, 40)
            signals.append(Signal(station, period, period * rng.uniform(0.4, 0.7), rng.uniform(0, period)))
        return signals

    @property
    def finished(self) -> bool:
        """After a lap, or at the road's end."""
        return self.now.station >= self.road.length - (0 if self.road.closed else 10)

    def expert_action(self) -> tuple[float, float]:
        """The expert's (speed, yaw rate) for the next tick. Call it once a tick: the expert has momentum."""
        now = self.now
        ahead = (now.lead_station, now.lead_speed) if now.lead_station < self.road.length else None
        speed = self.expert.next_speed(now.time, now.station, now.speed, ahead)
        return speed, self.expert.yaw_rate(now.pose, now.station, speed)

    def step(self, speed: float, yaw_rate: float) -> Moment:
        """Drive for one tick."""
        now = self.now
        course, distance = now.pose[2] + yaw_rate * TICK_S / 2, speed * TICK_S
        pose = now.pose + np.array([distance * math.cos(course), distance * math.sin(course), yaw_rate * TICK_S])
        station, offset = self.road.locate(pose[:2], now.station)
        lead_speed = 0.0
        if now.lead_station < self.road.length:
            # The driver's own place is 3.6 m behind the bonnet, whatever the vehicle's length.
            place = now.lead_station + self._traffic.boxes[-1, Column.LENGTH] - 3.6
            lead_speed = self._lead.next_speed(now.time, place, now.lead_speed)
        lead_station = now.lead_station + lead_speed * TICK_S
        self.now = Moment(now.time + TICK_S, pose, station, offset, speed, yaw_rate, lead_station, lead_speed)
        return self.now

    def road_users(self, moment: Moment) -> Things:
        """Moving and parked road users, each with its own track number."""
        boxes = self._traffic.boxes.copy()
        oncoming = (self._oncoming_start - self._oncoming_speed * moment.time) % self.road.length
        lead = min(moment.lead_station, self.road.length) + boxes[-1, Column.LENGTH] / 2
        offsets = np.append(np.full(len(oncoming), self.oncoming_offset), 0.0)
        boxes[:, [Column.X, Column.Y, Column.YAW]] = self.road.pose_at(np.append(oncoming, lead), offsets)
        boxes[:-1, Column.YAW] += np.pi
        present = len(boxes) - (moment.lead_station >= self.road.length)
        users = self.scenery.parked + Things(boxes[:present], self._traffic.colours[:present])
        users.boxes[:, Column.TRACK] = np.arange(len(users.boxes))
        return users

    def lamps(self, moment: Moment) -> Things:
        """A lit board over the lane, a little beyond each stop line."""
        poses = self.road.pose_at(np.array([signal.station + 7 for signal in self.signals]))
        colours = np.array([_RED if signal.is_red(moment.time) else _GREEN for signal in self.signals])
        return Things(standing_boxes(poses, (0.4, 3.0, 1.4), lift=3.4), colours.reshape(-1, 3))
