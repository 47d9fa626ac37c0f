"""A simulated street as an ordinary Scenario."""

import numpy as np

from data_builders.scenarios.record import TRACK_STEP_S, Scenario, Track
from data_builders.simulator.world import World


def simulate_scenario(seed: int, seconds: float = 30.0) -> Scenario:
    """The scenario `sim:<seed>`: the ego of the drive of that name, the car ahead if there is one, and both lanes."""
    world = World(seed, seconds=seconds)
    moments = [world.now] + [world.step(*world.expert_action()) for _ in range(round(seconds / TRACK_STEP_S))]
    road, stations = world.road, np.array([moment.lead_station for moment in moments])
    poses = {
        "ego": np.array([moment.pose for moment in moments]),
        "lead": road.pose_at(stations[stations < road.length]),
    }
    tracks = [Track(name, rows[:, :2], rows[:, 2]) for name, rows in poses.items() if len(rows)]
    along = np.arange(0, road.length, 1.0)
    lanes = [road.pose_at(along)[:, :2], road.pose_at(along[::-1], world.oncoming_offset)[:, :2]]
    return Scenario(f"sim-{seed}", tracks, lanes)
