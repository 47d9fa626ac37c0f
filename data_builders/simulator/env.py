"""The simulator as a Gymnasium environment, for closed-loop runs."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from data_builders.geometry import FloatArray
from data_builders.simulator.driver import DrivingStyle
from data_builders.simulator.look import Look
from data_builders.simulator.rendering import PinholeCamera, render
from data_builders.simulator.road import Road
from data_builders.simulator.scenery import LANE_M
from data_builders.simulator.world import World

Picture = NDArray[np.uint8]
_LIMITS = np.array([[0.0, -8.0], [40.0, 8.0]], dtype=np.float32)


class DrivingEnv(gymnasium.Env[Picture, FloatArray]):
    """Observations are front frames, actions are (speed, yaw rate), and the reward is metres of progress.

    An episode ends after a lap or at the road's end, on leaving the road, or on hitting the car ahead.
    `info["expert_action"]` is what the expert would do next. `options={"world": seed}` resets to that very world.
    """

    def __init__(
        self,
        road: Road | None = None,
        look: Look | None = None,
        camera: PinholeCamera | None = None,
        manner: DrivingStyle | None = None,
    ) -> None:
        self.manner = manner
        self.road, self.look, self.camera = road, look, camera or PinholeCamera()
        self.observation_space = gymnasium.spaces.Box(0, 255, (self.camera.height, self.camera.width, 3), np.uint8)
        self.action_space = gymnasium.spaces.Box(*_LIMITS)

    def _observe(self) -> tuple[Picture, dict[str, Any]]:
        now = self.world.now
        info = {
            "time": now.time,
            "station": now.station,
            "offset": now.offset,
            "finished": self.world.finished,
            "expert_action": np.array(self.world.expert_action(), dtype=np.float32),
        }
        return np.array(render(self.world, now, self.camera)), info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Picture, dict[str, Any]]:
        super().reset(seed=seed)
        self.world = World(
            (options or {}).get("world", int(self.np_random.integers(2**31))), self.road, self.look, self.manner
        )
        return self._observe()

    def step(self, action: FloatArray) -> tuple[Picture, float, bool, bool, dict[str, Any]]:
        if not np.isfinite(action).all():
            raise ValueError(f"The action {action} is not finite. Give a speed and a yaw rate.")
        before = self.world.now
        now = self.world.step(*np.clip(action, *_LIMITS).tolist())
        picture, info = self._observe()
        crashed = abs(now.offset) > LANE_M or now.station + 3.5 > now.lead_station
        return picture, now.station - before.station, bool(crashed or info["finished"]), False, info
