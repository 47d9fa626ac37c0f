"""An agent for NAVSIM 1 and 2 that plans through `kept serve`.

Copy this file and `kept_client.py` to a folder on the PYTHONPATH of NAVSIM's environment. They need nothing that
NAVSIM lacks.
"""

from __future__ import annotations

import io
import logging
from inspect import signature
from typing import Any

import numpy as np
from kept_client import KeptClient
from navsim.agents.abstract_agent import AbstractAgent
from navsim.common.dataclasses import SensorConfig, Trajectory
from nuplan.planning.simulation.trajectory.trajectory_sampling import TrajectorySampling
from PIL import Image

logger = logging.getLogger(__name__)

_HORIZON_S = 4.0
_COMMANDS = ("left", "straight", "right", None)  # the fourth stands for unknown


def _as_jpeg(image: Any) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, "JPEG", quality=95)
    return buffer.getvalue()


class KeptServerAgent(AbstractAgent):
    """It sends the front camera, the past poses, the speed, the acceleration and the route's command.

    Args:
        url: the server's address. Its token is taken from KEPT_TOKEN in the environment.
        timeout: the seconds for which a scene waits for its plan.
    """

    def __init__(self, url: str = "http://127.0.0.1:8000", timeout: float = 600.0) -> None:
        sampling = TrajectorySampling(time_horizon=_HORIZON_S, interval_length=0.5)
        is_version_2 = "trajectory_sampling" in signature(AbstractAgent.__init__).parameters
        super().__init__(**({"trajectory_sampling": sampling} if is_version_2 else {}))
        self._trajectory_sampling = sampling
        self._client = KeptClient(url, timeout=timeout)

    def name(self) -> str:
        return type(self).__name__

    def initialize(self) -> None:
        """Fail at once if there is no server, where NAVSIM would log an error for each scene and go on."""
        if self._client.health()["model"] != "kept":
            raise ValueError("That server does not plan trajectories. Start `kept serve`.")

    def get_sensor_config(self) -> Any:
        config = SensorConfig.build_no_sensors()
        config.cam_f0 = True
        return config

    def compute_trajectory(self, agent_input: Any) -> Any:
        now = agent_input.ego_statuses[-1]
        plan = self._client.plan(
            [status.ego_pose[:2] for status in agent_input.ego_statuses],
            [_as_jpeg(cameras.cam_f0.image) for cameras in agent_input.cameras],
            command=_COMMANDS[int(np.argmax(now.driving_command))] if np.any(now.driving_command) else None,
            status=[np.hypot(*now.ego_velocity), *now.ego_acceleration, 0.0],  # an agent is not told its world yaw
            horizon_seconds=_HORIZON_S,
        )
        if plan["fallback"]:
            logger.warning("KEPT fell back on %s.", plan["fallback"])
        poses = np.column_stack([np.array(plan["trajectory"])[:, :2], plan["headings"]])
        return Trajectory(poses.astype(np.float32), self._trajectory_sampling)
