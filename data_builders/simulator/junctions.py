"""Simulated crossings, roundabouts and merges, each with its own habits, and any number of recordings of one."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from data_builders.geometry import FloatArray, direction, rotation
from data_builders.scenarios.record import TRACK_STEP_S, Scenario, Track
from data_builders.simulator.road import SPACING_M, Road

_VEHICLES, _MOST_STEPS, _STEPS_BETWEEN_VEHICLES = 40, 500, 60
_END_M = 3.0  # smoothing squeezes the ends of a road


@dataclass(frozen=True)
class _Way:
    """One route through a junction."""

    road: Road
    line: float
    """The station at which a vehicle may have to wait."""
    speed_limit: float
    stopping: float
    """The share of vehicles that wait at the line."""
    popularity: float


def _curve(start: FloatArray, start_yaw: float, end: FloatArray, end_yaw: float) -> FloatArray:
    """A cubic Bezier curve, less its ends."""
    handle, t = 0.4 * np.linalg.norm(end - start), np.linspace(0, 1, 22)[1:-1, None]
    first, second = start + handle * direction(start_yaw), end - handle * direction(end_yaw)
    return (1 - t) ** 3 * start + 3 * t * (1 - t) ** 2 * first + 3 * t**2 * (1 - t) * second + t**3 * end


def _arm(yaw: float, mouth: float, length: float, bend: float, offset: float) -> FloatArray:
    """A lane from the junction's mouth outwards, `offset` to the left of its arm's middle."""
    headings = yaw + bend * np.arange(length)
    middle = mouth * direction(yaw) + direction(headings).cumsum(axis=0)
    return middle + offset * direction(headings + np.pi / 2)


def _round_about(start: FloatArray, start_yaw: float, end: FloatArray, end_yaw: float, radius: float) -> FloatArray:
    enters = start_yaw + np.pi + 0.6
    angles = enters + np.linspace(0, max((end_yaw - enters + 0.6) % (2 * np.pi) - 1.2, 0.01), 30)
    ring, yaws = radius * direction(angles), angles + np.pi / 2
    return np.vstack([_curve(start, start_yaw, ring[0], yaws[0]), ring, _curve(ring[-1], yaws[-1], end, end_yaw)])


def _ways(seed: int) -> list[_Way]:
    rng = np.random.default_rng([seed, 7])
    kind = rng.choice(["crossing", "roundabout", "merge"], p=[0.45, 0.4, 0.15])
    count, radius = int(rng.integers(3, 6 if kind == "roundabout" else 5)), rng.uniform(9, 24)
    yaws = (np.arange(count) + rng.uniform(-0.15, 0.15, count)) * 2 * np.pi / count
    mouth = radius + rng.uniform(6, 10) if kind == "roundabout" else rng.uniform(8, 18)
    pairs = [(a, b) for a in range(count) for b in range(count) if a != b]
    if kind == "merge":
        yaws, pairs, mouth = np.array([np.pi, np.pi + rng.uniform(0.15, 0.5), 0.0]), [(0, 2), (1, 2)], 20.0
    lengths, bends, half = rng.uniform(30, 80, 5), rng.normal(0, 0.006, 5), rng.uniform(1.7, 4.0)
    limits = rng.uniform(6, 24 if kind == "merge" else 13) * rng.uniform(0.8, 1.2, 5)
    stopping = rng.choice([0.03, 0.2, 0.5, 0.95], 5, p=[0.3, 0.25, 0.25, 0.2])
    side, turn, centre = rng.choice([1, -1], p=[0.8, 0.2]), rotation(rng.uniform(0, 2 * np.pi)), rng.uniform(0, 2000, 2)
    ways = []
    for a, b in pairs:
        inward = _arm(yaws[a], mouth, lengths[a], bends[a], half)[::-1]
        outward = _arm(yaws[b], mouth, lengths[b], bends[b], -half)
        ends = inward[-1], yaws[a] + np.pi, outward[0], yaws[b]
        middle = _round_about(*ends, radius) if kind == "roundabout" else _curve(*ends)
        road = Road.from_centre_line(np.vstack([inward, middle, outward]) * [1, side] @ turn + centre)
        ways.append(_Way(road, lengths[a], limits[a], stopping[a], rng.gamma(0.8) + 0.02))
    return ways


def _speeds_allowed(way: _Way, haste: float, cornering: float) -> FloatArray:
    """At each point: within the limit and the bends, with room to slow down for what follows."""
    squares = np.minimum((haste * way.speed_limit) ** 2, cornering / abs(way.road.curvature).clip(1e-4))
    braking = 2 * 0.4 * cornering * SPACING_M * np.arange(len(squares))
    return np.sqrt(np.minimum.accumulate((squares + braking)[::-1])[::-1] - braking)


def _smooth_noise(rng: np.random.Generator, count: int, width: float) -> FloatArray:
    """Of about unit spread."""
    return gaussian_filter1d(rng.normal(size=count), width, mode="wrap") * np.sqrt(3.5 * width)


def _stations(way: _Way, rng: np.random.Generator) -> FloatArray:
    """How far along its way one vehicle is, at each step."""
    allowed = _speeds_allowed(way, rng.uniform(0.75, 1.2), rng.uniform(1.6, 3.2))
    moods = (1 + rng.uniform(0.02, 0.15) * _smooth_noise(rng, _MOST_STEPS, 15)).tolist()
    pull, braking, rolling = rng.uniform(0.8, 2.0), rng.uniform(0.8, 1.8), rng.choice([0.0, rng.uniform(0.3, 3.0)])
    stops = []
    if rng.random() < way.stopping:  # at the line, and before it for each vehicle in the queue
        stops = [way.line + rng.normal(0, 1.0) - 7.0 * place for place in range(rng.geometric(0.65))]
    stations: list[float] = []
    station, acceleration, wait = 0.0, 0.0, rng.exponential(1.5)
    speed = min(allowed[0], np.sqrt(2 * braking * max(stops[-1], 0.0))) if stops else allowed[0]
    while station < way.road.length and len(stations) < _MOST_STEPS:
        wanted = allowed[min(int((station + speed) / SPACING_M), len(allowed) - 1)] * moods[len(stations)]
        if stops:
            gap = max(stops[-1] - station - 1.2 * speed, 0.0)
            wanted = min(wanted, (2 * braking * gap + rolling**2) ** 0.5)
            wait -= TRACK_STEP_S * (gap == 0 and speed < rolling + 0.5)
            if wait < 0:
                stops, wait = stops[:-1], rng.exponential(1.5)
        acceleration += 0.2 * (min(max(0.9 * (wanted - speed), -3.5), pull) - acceleration)
        speed = max(speed + acceleration * TRACK_STEP_S, 0.0)
        stations.append(station)
        station += speed * TRACK_STEP_S
    return np.array(stations)


def _track(number: int, way: _Way, rng: np.random.Generator) -> Track:
    stations, road = _stations(way, rng), way.road
    stations = stations[(stations > _END_M) & (stations < road.length - _END_M)]
    cutting = rng.uniform(-3, 12) * gaussian_filter1d(road.curvature, 10)
    offsets = rng.normal(0, 0.3) + 0.2 * _smooth_noise(rng, len(road.points), 25) + cutting
    poses = road.pose_at(stations)
    aside = np.interp(stations, np.arange(len(offsets)) * SPACING_M, offsets)[:, None]
    jitter = 0.02 * rng.random() ** 6 * rng.normal(size=(len(poses), 2))
    positions = poses[:, :2] + aside * direction(poses[:, 2] + np.pi / 2) + jitter
    return Track(str(number), positions, poses[:, 2], first_step=number * _STEPS_BETWEEN_VEHICLES)


def simulate_junction(seed: int, number: int) -> Scenario:
    """The scenario `sim:junction<seed>/<number>`: forty vehicles, which do not see one another."""
    ways, rng = _ways(seed), np.random.default_rng([seed, 7, number + 1])
    popularity = np.array([way.popularity for way in ways])
    taken = rng.choice(len(ways), _VEHICLES, p=popularity / popularity.sum())
    tracks = [_track(vehicle, ways[way], rng) for vehicle, way in enumerate(taken)]
    lanes = [way.road.points[::2] for way in ways]
    return Scenario(f"sim-junction{seed}-{number}", tracks, lanes, place=f"sim-junction{seed}")
