"""From the WORLD arguments of a command to roads that can be taught and driven."""

import os
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.files.hub import is_local
from data_builders.simulator.circuits import Circuit, Conditions, record_lap
from data_builders.simulator.env import DrivingEnv
from data_builders.simulator.episodes import circuit_episode, pass_episode, simulate_road, street_episode
from data_builders.simulator.recording import simulate_drive
from data_builders.simulator.robot import RobotEnv, drive_name, simulate_robot
from data_builders.simulator.seeds import ROOM_GOALS, ROOMS, road_kind, simulated_passes, simulated_seeds
from data_builders.sources import PathName

WorldNames = PathName | Sequence[PathName]
_BOX = "/box"


@dataclass(frozen=True)
class WorldSpec:
    """A spec names a world, and says how to record its expert and how to open it for a driver."""

    name: str
    teach: Callable[[], Drive]
    """Records the expert's pass."""
    open: Callable[[Collection[str]], Any]
    """Gives an environment like `DrivingEnv`, for a driver that was taught the drives of these names."""
    other_drives: Sequence[Callable[[], Drive]] = ()
    """Record the expert's ways to the world's other goals."""
    goal: str | None = None
    """The taught drive to whose end a driver is sent, unless the caller names another."""

    def taught_drives(self) -> list[Drive]:
        return [record() for record in (self.teach, *self.other_drives)]


def _pass_world(kind: str, seed: int, number: int) -> WorldSpec:
    def open_for(taught: Collection[str]) -> DrivingEnv:
        """The way to follow at a fork is the taught one."""
        passes = (re.fullmatch(rf"sim-{kind}{seed}/(\d+)", name) for name in taught)
        way = next((int(match[1]) for match in passes if match), None)
        return DrivingEnv(source=pass_episode(kind, seed, number, way))

    return WorldSpec(f"sim:{kind}{seed}/{number}", partial(simulate_road, kind, seed, 0 if number else 1), open_for)


def _rooms_world(seed: int, box: bool) -> WorldSpec:
    *others, usual = ROOM_GOALS

    def open_for(taught: Collection[str]) -> RobotEnv:
        goals = [goal for goal in (usual, *others) if drive_name(seed, goal) in taught]
        return RobotEnv(seed, next(iter(goals), usual), box=box)

    recordings = tuple(partial(simulate_robot, seed, goal) for goal in (usual, *others))
    return WorldSpec(f"{ROOMS}{seed}{_BOX * box}", recordings[0], open_for, recordings[1:], drive_name(seed, usual))


def _street_world(seed: int) -> WorldSpec:
    return WorldSpec(f"sim:{seed}", partial(simulate_drive, seed), lambda _: DrivingEnv(source=street_episode(seed)))


def circuit_world(circuit: Circuit, conditions: Conditions, seed: int = 0) -> WorldSpec:
    teach = partial(record_lap, circuit, conditions, seed, circuit.name)
    return WorldSpec(circuit.name, teach, lambda _: DrivingEnv(source=circuit_episode(circuit, conditions, seed)))


def _plain_circuit(name: str) -> WorldSpec:
    return circuit_world(Circuit.load(name), Conditions())


def _named(name: str, circuit: Callable[[str], WorldSpec]) -> list[WorldSpec]:
    if name.startswith("metadrive:"):
        from data_builders.closed_loop.metadrive import MetaDriveEnv, record_expert

        seeds = simulated_seeds(name, "metadrive:")
        return [WorldSpec(f"metadrive:{n}", partial(record_expert, n), partial(MetaDriveEnv, n)) for n in seeds]
    if name.startswith(("sim:route", "sim:course")):
        passes = simulated_passes(name if "/" in name else f"{name}/1")
        return [_pass_world(road_kind(name), seed, number) for seed, number in passes]
    if name.startswith(ROOMS):
        return [_rooms_world(seed, name.endswith(_BOX)) for seed in simulated_seeds(name.removesuffix(_BOX), ROOMS)]
    if name.startswith("sim:circuit"):
        return [circuit(f"sim:{seed}") for seed in simulated_seeds(name, "sim:circuit")]
    if re.match(r"sim:\d", name):
        return [_street_world(seed) for seed in simulated_seeds(name)]
    if name.startswith("sim:") or (is_local(name) and Path(name).is_dir()):
        raise InputError(
            f"{name}: cannot be driven. Give sim:course<seed>, sim:route<seed>, sim:circuit<seed>, sim:<seed>, "
            "sim:rooms<seed>, metadrive:<seed>, or a CSV or GeoJSON centre line."
        )
    return [circuit(name)]


def world_names(names: WorldNames) -> list[str]:
    listed = [names] if isinstance(names, str | os.PathLike) else list(names)
    if not listed:
        raise InputError("There is no world to drive. Give one, such as sim:course3.")
    return [os.fspath(name) for name in listed]


def open_worlds(names: Sequence[str], circuit: Callable[[str], WorldSpec] = _plain_circuit) -> list[WorldSpec]:
    """`circuit` makes the world of a centre line's file, or of a procedural circuit's `sim:<seed>`."""
    return [world for name in names for world in _named(name, circuit)]
