"""What a steady driver would do from any state of a world: the label for training in closed loop."""

import copy
from dataclasses import replace

import numpy as np

from data_builders.drives.clip import HORIZON_S, STEP_S
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.simulator.driver import TICK_S
from data_builders.simulator.world import World

_REJOINING_M, _REJOINING_S = 3.0, 0.6


def advised_positions(world: World) -> FloatArray:
    """(6, 2) at 0.5 ... 3 s, seen from the ego. They lead back to the lane's centre. The world is left as it is.

    It knows only what can be seen: signals stay as they are, and the car ahead keeps its speed.
    """
    now, coach = world.now, copy.copy(world.expert)
    coach.steady(replace(world.manner, restlessness=0.0, lag=TICK_S))
    station, speed, stations = now.station, now.speed, []
    for tick in range(round(HORIZON_S / TICK_S)):
        ahead = (now.lead_station + now.lead_speed * tick * TICK_S, now.lead_speed)
        speed = coach.next_speed(now.time, station, speed, ahead if now.lead_station < world.road.length else None)
        station += speed * TICK_S
        stations.append(station)
    every = round(STEP_S / TICK_S)
    along = np.array(stations[every - 1 :: every])
    offsets = now.offset * np.exp(-(along - now.station) / (_REJOINING_M + _REJOINING_S * now.speed))
    return to_ego_frame(world.road.pose_at(along, offsets)[:, :2], now.pose)
