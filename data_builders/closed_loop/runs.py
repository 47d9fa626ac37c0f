"""Driving in closed loop, and what came of it."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np
from PIL import Image

from data_builders.closed_loop.worlds import WorldSpec
from data_builders.control.driver import Command, Driver
from data_builders.control.odometry import Motion, driven
from data_builders.drives.obstacles import Obstacle
from data_builders.files.frames import BytesFrame, Frame, encode
from data_builders.geometry import FloatArray, to_ego_frame, to_world_frame

_LOST_FOR_S = 8.0  # then a run is given up
_ARRIVING_S = 6.0  # a driver with a route has this long after the finish line to stop


@dataclass(frozen=True)
class Faults:
    """What is wrong with the vehicle's sensors."""

    scale_error: float = 0.03
    gyro_bias: float = 0.01
    """In rad/s."""
    every: int = 1
    """The driver gets one frame in this many. Its last command stands meanwhile."""
    dropped: float = 0.0
    """The share of those that are lost as well."""
    covered: tuple[float, float] = (0.0, 0.0)
    """The camera shows black between these times."""


@dataclass(frozen=True, eq=False)
class RolloutStep:
    """A step records what the driver saw and commanded at one moment."""

    info: dict[str, Any]
    """The environment's, when the command was given."""
    command: Command
    frame: Frame | None
    path: FloatArray | None
    """What the driver planned, in the world."""
    taught_frame: Frame | None
    """That of the place where it believed itself to be."""
    obstacles: tuple[Obstacle, ...] = ()


@dataclass(eq=False)
class Rollout:
    """A rollout records one closed-loop run through a world."""

    world: str
    lane: FloatArray
    """(n, 2): the line to follow."""
    scale: float
    """The metres of poses for each metre of an offset."""
    walls: FloatArray | None = None
    """(n, 2, 2): the ends of each, in a world that has them."""
    steps: list[RolloutStep] = field(default_factory=list)
    infos: list[dict[str, Any]] = field(default_factory=list)
    """After each step, up to the one that ended the episode."""
    step_seconds: list[float] = field(default_factory=list)
    """How long each call of the driver took."""

    def summary(self) -> dict[str, Any]:
        last, offsets = self.infos[-1], np.abs([info["offset"] for info in self.infos])
        waits = zip(np.diff([step.info["time"] for step in self.steps]).tolist(), self.steps, strict=False)
        return {
            "world": self.world,
            "finished": bool(last["finished"]),
            "progress": float(last["progress"]),
            "seconds": round(last["time"], 1),
            "mean_offset": float(offsets.mean()),
            "max_offset": float(offsets.max()),
            "left_road": bool(last["left_road"]),
            "collisions": int(last["collision"]),
            "red_lights": int(last["red_lights"]),
            "blocked_seconds": round(sum(seconds for seconds, step in waits if step.command.status == "blocked"), 1),
            "status": self.steps[-1].command.status,
            "reason": self.steps[-1].command.reason,
            **({"goal_error": last["goal_error"]} if "goal_error" in last else {}),
        }


def summarise(runs: Sequence[Rollout]) -> dict[str, Any]:
    """Each run counts alike in the means."""
    each = [run.summary() for run in runs]
    totals = {name: sum(run[name] for run in each) for name in ("finished", "left_road", "collisions", "red_lights")}
    means = {name: float(np.mean([run[name] for run in each])) for name in ("progress", "mean_offset")}
    return {"runs": len(each), **totals, **means, "max_offset": max(run["max_offset"] for run in each), "worlds": each}


def _measured(pose: FloatArray, before: dict[str, Any], after: dict[str, Any], faults: Faults) -> FloatArray:
    """The odometry's `pose`, one step on."""
    motion = Motion.between(np.array(before["pose"]), np.array(after["pose"]))
    turn = motion.turn + faults.gyro_bias * (after["time"] - before["time"])
    return driven(pose, motion.metres * (1 + faults.scale_error), turn)


Control = Callable[[np.ndarray, dict[str, Any], FloatArray], Command]
"""Gives the command for a frame, the environment's info and the odometry's pose."""


def expert(frame: np.ndarray, info: dict[str, Any], pose: FloatArray) -> Command:
    v, w = info["expert_action"].tolist()
    return Command(v, w, "driving")


def drive_world(world: WorldSpec, driver: Driver | Control, faults: Faults, keeps_frames: bool = False) -> Rollout:
    """One run, until the episode ends, the driver has arrived, or it has been lost for a long time."""
    route = driver.route if isinstance(driver, Driver) else None
    taught_drives = [] if route is None else route.drives
    if isinstance(driver, Driver):
        driver.reset()
        if driver.goal is None and world.goal in taught_drives:
            driver.go_to(world.goal)
        taught_drives = taught_drives if driver.goal is None else [driver.goal.drive]
    with closing(world.open(taught_drives)) as env:
        (frame, info), rng = env.reset(), np.random.default_rng(0)
        run = Rollout(world.name, env.lane, env.scale, getattr(env, "walls", None))
        pose, deadline, found_at = np.array(info["pose"]), np.inf, 0.0
        while info["time"] < min(deadline, found_at + _LOST_FOR_S):
            if faults.covered[0] <= info["time"] < faults.covered[1]:
                frame = np.zeros_like(frame)
            if not run.steps or (len(run.steps) % faults.every == 0 and rng.random() >= faults.dropped):
                started = perf_counter()
                if isinstance(driver, Driver):
                    command = driver.step(frame, info["time"], pose, clearance=info.get("clearance"))
                    path = driver.planned_path()
                else:
                    command, path = driver(frame, info, pose), None
                run.step_seconds.append(perf_counter() - started)
                path = None if path is None else to_world_frame(to_ego_frame(path, pose), np.array(info["pose"]))
            seen = taught = None
            if keeps_frames:
                seen = BytesFrame(encode(Image.fromarray(frame), "JPEG", quality=85))
                taught = None if route is None or command.place is None else route.frame_at(command.place)
            obstacles = driver.obstacles if isinstance(driver, Driver) else ()
            run.steps.append(RolloutStep(info, command, seen, path, taught, obstacles))
            frame, _, terminated, truncated, after = env.step(np.array([command.v, command.w]))
            pose, info = _measured(pose, info, after, faults), after
            found_at = found_at if command.status == "lost" and not command.w else info["time"]
            if deadline == np.inf:
                run.infos.append(info)
                if terminated or truncated:
                    deadline = info["time"] + (_ARRIVING_S if info["finished"] and route is not None else 0.0)
            if command.status == "arrived":
                break
    return run
