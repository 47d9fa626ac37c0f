"""A small robot that turns on the spot and reverses: its teacher's drives through `Rooms`, and its environment."""

import math
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import shapely
from numpy.typing import NDArray
from PIL import Image

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame, encode
from data_builders.geometry import FloatArray, direction
from data_builders.simulator.driver import TICK_S
from data_builders.simulator.rooms import HEIGHT, WIDTH, Move, Rooms
from data_builders.simulator.seeds import ROOM_GOALS

RADIUS_M = 0.2
_SPEED, _YAW_RATE = 0.5, 0.6
_RAMP_S = 0.8  # in which the teacher reaches those
_OBEYS = 0.7  # the share of a change of command that the motors make in one tick
_LIMITS = np.array([[-2.0, -3.0], [2.0, 3.0]], np.float32)
_AT_GOAL_M, _ASTRAY_M, _OTHER_LIGHT = 0.1, 1.0, 0.7
_WAITS_WITHIN_M, _CLEARED_AFTER_S = 2.0, 3.0
_TEACHERS_SCALE, _TEACHERS_DRIFT = 0.99, -0.003  # of its odometry; the drift is in radians for each metre


def _commands(moves: Sequence[Move]) -> FloatArray:
    """Return the teacher's v and w for each tick. It comes to rest whenever it changes gear."""
    legs: list[list[Move]] = []
    for move in moves:
        if legs and np.sign(legs[-1][0][0]) == np.sign(move[0]):
            legs[-1].append(move)
        else:
            legs.append([move])
    rest = np.zeros((4, 2))
    commands = [rest]
    for leg in legs:
        metres, turns = np.array(leg).T * [[1], [math.pi / 180]]
        speed = _SPEED if metres[0] > 0 else -_SPEED / 2
        seconds = np.append(0, metres / speed if metres[0] else abs(turns) / _YAW_RATE)
        ticks = np.arange(round((seconds.sum() + _RAMP_S) / TICK_S)) + 0.5
        pace = np.minimum(1, np.minimum(ticks, ticks[::-1]) * TICK_S / _RAMP_S)
        reached = np.append(0, pace.cumsum()) / pace.sum() * seconds.sum()
        driven = [np.interp(reached, seconds.cumsum(), np.append(0, each.cumsum())) for each in (metres, turns)]
        commands += [np.diff(np.transpose(driven), axis=0) / TICK_S, rest]
    return np.concatenate(commands)


def _moved(pose: FloatArray, rates: FloatArray, command: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the pose, and v and w, one tick later."""
    rates = rates + _OBEYS * (command - rates)
    metres, turn = rates * TICK_S
    return pose + np.append(metres * direction(pose[2] + turn / 2), turn), rates


def _taught(commands: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the teacher's true poses, and its v and w."""
    states: list[tuple[FloatArray, FloatArray]] = [(np.zeros(3), np.zeros(2))]
    for command in commands:
        states.append(_moved(*states[-1], command))
    poses, rates = zip(*states, strict=True)
    return np.array(poses), np.array(rates)


def drive_name(seed: int, goal: str) -> str:
    return f"sim-rooms{seed}/{goal}"


def simulate_robot(seed: int, goal: str) -> Drive:
    """Record the teacher's drive to one goal of `sim:rooms<seed>`, with odometry that is a little off."""
    rooms, rng = Rooms(seed), np.random.default_rng([seed, ROOM_GOALS.index(goal)])
    poses, rates = _taught(_commands(rooms.moves_to(goal)))
    images = (Image.fromarray(rooms.render(pose, 1.0, rng)) for pose in poses)
    cameras = {FRONT: Camera([BytesFrame(encode(image, "JPEG", quality=85)) for image in images])}
    speed, yaw_rate = _TEACHERS_SCALE * rates[:, 0], rates[:, 1] + _TEACHERS_DRIFT * abs(rates[:, 0])
    return Drive.from_motion(drive_name(seed, goal), np.arange(len(poses)) * TICK_S, speed, yaw_rate, cameras=cameras)


class RobotEnv(gymnasium.Env[NDArray[np.uint8], FloatArray]):
    """Like `DrivingEnv`, in dimmer light than the teacher had. `info` also has the `clearance` and the `goal_error`.

    An episode ends when the robot stands within 10 cm of the goal, is a metre from the taught path, or touches a wall.

    Args:
        rooms: the seed of `sim:rooms<seed>`.
        goal: "kitchen" or "dock".
        start: the robot's x, y and yaw, where the teacher's were all 0.
        box: put a box in its way that the teacher did not meet. It is taken away once the robot has waited for 3 s.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": round(1 / TICK_S)}  # noqa: RUF012
    scale = 1.0

    def __init__(
        self,
        rooms: int = 0,
        goal: str = "dock",
        start: Sequence[float] = (0, 0, 0),
        render_mode: str | None = None,
        box: bool = False,
    ) -> None:
        if goal not in ROOM_GOALS:
            raise InputError(f"sim:rooms{rooms}: has no goal {goal!r}. The goals are: {', '.join(ROOM_GOALS)}.")
        self.rooms, self._start, self.render_mode = Rooms(rooms), np.array(start, float), render_mode
        self._starts_with_box = box
        self._commands = _commands(self.rooms.moves_to(goal))
        self.lane = _taught(self._commands)[0][:, :2]
        self.walls = self.rooms.walls
        self._path = shapely.LineString(self.lane)
        self._along = np.append(0, np.linalg.norm(np.diff(self.lane, axis=0), axis=1).cumsum())
        self.observation_space = gymnasium.spaces.Box(0, 255, (HEIGHT, WIDTH, 3), np.uint8)
        self.action_space = gymnasium.spaces.Box(*_LIMITS)
        self._put_at_start()

    def _put_at_start(self) -> None:
        self.pose: FloatArray = self._start.copy()
        self._rates: FloatArray = np.zeros(2)
        self._command: FloatArray = np.zeros(2)
        self._ticks, self._reached = 0, 0.0
        self.has_box, self._waited_s = self._starts_with_box, 0.0

    def _gap_to_box(self) -> float:
        sides = shapely.MultiLineString(self.rooms.box.tolist())
        return sides.distance(shapely.Point(self.pose[:2])) - RADIUS_M if self.has_box else math.inf

    def render(self) -> NDArray[np.uint8]:
        return self.rooms.render(
            self.pose, _OTHER_LIGHT, np.random.default_rng([self.rooms.seed, self._ticks]), self.has_box
        )

    def _observe(self) -> tuple[NDArray[np.uint8], dict[str, Any]]:
        position, (speed, yaw_rate) = shapely.Point(self.pose[:2]), self._rates.tolist()
        is_next = (self._along >= self._reached) & (self._along <= self._reached + RADIUS_M)
        self._reached = self._along[is_next][np.linalg.norm(self.lane[is_next] - self.pose[:2], axis=1).argmin()]
        offset, goal_error = self._path.distance(position), float(np.linalg.norm(self.lane[-1] - self.pose[:2]))
        is_finished = goal_error < _AT_GOAL_M and not self._command.any()
        info = {
            "time": round(self._ticks * TICK_S, 6),
            "pose": self.pose,
            "speed": speed,
            "yaw_rate": yaw_rate,
            "offset": offset,
            "progress": 1.0 if is_finished else float(self._reached / self._along[-1]),
            "finished": is_finished,
            "left_road": offset > _ASTRAY_M,
            "collision": self.rooms.outline.distance(position) < RADIUS_M or self._gap_to_box() < 0,
            "red_lights": 0,
            "expert_action": self._commands[min(self._ticks, len(self._commands) - 1)].astype(np.float32),
            "clearance": self.rooms.free_metres(self.pose, RADIUS_M, is_reverse=speed < 0),
            "goal_error": goal_error,
        }
        return self.render(), info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.uint8], dict[str, Any]]:
        super().reset(seed=seed)
        self._put_at_start()
        return self._observe()

    def step(self, action: FloatArray) -> tuple[NDArray[np.uint8], float, bool, bool, dict[str, Any]]:
        if np.shape(action) != (2,) or not np.isfinite(action).all():
            raise ValueError(f"The action {action} is not finite, or not a pair. Give a speed and a yaw rate.")
        self._command, before = np.clip(action, *_LIMITS), self._reached
        self.pose, self._rates = _moved(self.pose, self._rates, self._command)
        self._ticks += 1
        self._waited_s += TICK_S * (not self._command.any() and self._gap_to_box() < _WAITS_WITHIN_M)
        self.has_box &= self._waited_s < _CLEARED_AFTER_S
        picture, info = self._observe()
        has_ended = info["finished"] or info["left_road"] or info["collision"]
        return picture, float(self._reached - before), bool(has_ended), self._ticks >= 3 * len(self._commands), info
