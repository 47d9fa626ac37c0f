"""The simulator as a Gymnasium environment, for closed-loop runs."""

import math
import os
from typing import Any

import gymnasium
import numpy as np
import shapely
from numpy.typing import NDArray

from data_builders.drives.boxes import Column
from data_builders.geometry import FloatArray, rectangle_corners, to_world_frame
from data_builders.simulator.driver import BONNET_M, TICK_S, DrivingStyle
from data_builders.simulator.episodes import Episode, episode_of
from data_builders.simulator.look import Look
from data_builders.simulator.rendering import PinholeCamera, render
from data_builders.simulator.road import Road
from data_builders.simulator.scenery import LANE_M
from data_builders.simulator.world import Moment, World

Picture = NDArray[np.uint8]
_LIMITS = np.array([[0.0, -8.0], [40.0, 8.0]], dtype=np.float32)
_BODY = np.array([[3.5, 0.9], [-0.6, 0.9], [-0.6, -0.9], [3.5, -0.9]])
_NEAR_M = 12.0
_FINISH_S = 1.0  # of cruising before the goal, so that a driver has room to stop


class DrivingEnv(gymnasium.Env[Picture, FloatArray]):
    """Observations are front frames, actions are (speed, yaw rate) for 0.1 s, and the reward is metres of progress.

    An episode ends at the finish, a lane's width from the lane's centre, or in a collision. Actions, poses and speeds
    are in the units of the source's recorded drive, and an `offset` is in a road car's metres.

    Args:
        source: a road, such as "sim:course3/1". With none, each reset draws a world from the first four arguments,
            and `options={"world": seed}` resets to that very world.
        way: the pass whose choice at each fork is the right one. None is the source's own.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": round(1 / TICK_S)}  # noqa: RUF012

    def __init__(
        self,
        road: Road | None = None,
        look: Look | None = None,
        camera: PinholeCamera | None = None,
        manner: DrivingStyle | None = None,
        source: str | os.PathLike[str] | Episode | None = None,
        way: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        self._episode = source if source is None or isinstance(source, Episode) else episode_of(os.fspath(source), way)
        self.road, self.look, self.manner, self.render_mode = road, look, manner, render_mode
        self.camera = camera or (self._episode.camera if self._episode else PinholeCamera())
        self.scale = self._episode.scale if self._episode else 1.0
        self._units = np.array([self.scale, 1.0])
        self.observation_space = gymnasium.spaces.Box(0, 255, (self.camera.height, self.camera.width, 3), np.uint8)
        self.action_space = gymnasium.spaces.Box(*(_LIMITS * self._units).astype(np.float32))

    @property
    def lane(self) -> FloatArray:
        """(n, 2): the centre of the lane, in the frame of `info["pose"]`."""
        return self.world.road.points * self.scale

    def _collides(self) -> bool:
        now = self.world.now
        boxes = self.world.road_users(now).boxes
        near = boxes[np.linalg.norm(boxes[:, :2] - now.pose[:2], axis=1) < _NEAR_M]
        outlines = rectangle_corners(near[:, :2], near[:, Column.YAW], near[:, Column.LENGTH], near[:, Column.WIDTH])
        body = shapely.Polygon(to_world_frame(_BODY, now.pose))
        return bool(shapely.intersects(body, shapely.polygons(outlines)).any())

    def _is_finished(self) -> bool:
        world, episode = self.world, self._episode
        if episode is None:
            return world.finished
        is_near = world.now.station >= episode.goal - min(_FINISH_S * world.manner.cruise_speed, 0.1 * episode.goal)
        # A lap is timed to the line, unless its driver stops just short of it.
        return world.finished or (is_near and (episode.expert is World.expert_action or world.now.speed == 0))

    def _observe(self) -> tuple[Picture, dict[str, Any]]:
        world, episode, now = self.world, self._episode, self.world.now
        goal, is_finished = episode.goal if episode else world.road.length, bool(self._is_finished())
        progress = (now.station - self._start) / max(goal - self._start, 1e-6)
        action = episode.expert(world) if episode else world.expert_action()
        info = {
            "time": round(now.time, 6),
            "pose": now.pose * [self.scale, self.scale, 1.0],
            "speed": now.speed * self.scale,
            "yaw_rate": now.yaw_rate,
            "station": now.station,
            "offset": now.offset,
            "progress": 1.0 if is_finished else min(max(progress, 0.0), 1.0),
            "finished": is_finished,
            "left_road": abs(now.offset) > LANE_M,
            "collision": self._collides(),
            "red_lights": self._red_lights,
            "expert_action": np.multiply(action, self._units).astype(np.float32),
        }
        return self.render(), info

    def render(self) -> Picture:
        return np.array(render(self.world, self.world.now, self.camera))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Picture, dict[str, Any]]:
        super().reset(seed=seed)
        drawn = (options or {}).get("world", int(self.np_random.integers(2**31)))
        self.world = self._episode.start() if self._episode else World(drawn, self.road, self.look, self.manner)
        self._start, self._red_lights = self.world.now.station, 0
        return self._observe()

    def _runs_a_red_light(self, before: Moment, now: Moment) -> bool:
        """One that turned red too late to stop for does not count, since these signals have no amber."""
        amber = 1.0 + now.speed / 5
        return any(
            before.station + BONNET_M < signal.station <= now.station + BONNET_M
            and signal.is_red(now.time)
            and signal.is_red(now.time - amber)
            and now.time > amber
            for signal in self.world.signals
        )

    def step(self, action: FloatArray) -> tuple[Picture, float, bool, bool, dict[str, Any]]:
        if np.shape(action) != (2,) or not np.isfinite(action).all():
            raise ValueError(f"The action {action} is not finite, or not a pair. Give a speed and a yaw rate.")
        before = self.world.now
        now = self.world.step(*np.clip(action / self._units, *_LIMITS).tolist())
        self._red_lights += self._runs_a_red_light(before, now)
        picture, info = self._observe()
        has_ended = info["finished"] or info["left_road"] or info["collision"]
        is_late = now.time >= (self._episode.time_limit if self._episode else math.inf)
        return picture, (now.station - before.station) * self.scale, bool(has_ended), bool(is_late), info
