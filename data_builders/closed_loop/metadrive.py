"""MetaDrive as a world: its procedural maps with no traffic, and its IDM driver as the teacher."""

import inspect
import math
import sys
from collections.abc import Collection
from contextlib import redirect_stdout
from functools import cache
from typing import Any
from unittest.mock import Mock, patch

import numpy as np

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import as_frame, as_jpeg
from data_builders.geometry import FloatArray, to_ego_frame, wrap_angle
from data_builders.simulator.driver import TICK_S
from data_builders.simulator.scenery import LANE_M

_WIDTH, _HEIGHT = 160, 80
_MAPS = 100_000
_LONGEST_S = 180.0
_FINISH_S, _PATIENCE = 1.0, 2.5
_PEDAL_GAIN, _YAW_RATE_GAIN = 0.6, 0.3
_SETTINGS = {
    "start_seed": 0,
    "traffic_density": 0.0,
    "random_spawn_lane_index": False,
    "image_observation": True,
    "show_interface": False,
    "multi_thread_render": False,
    "disable_model_compression": True,
    "global_light": False,
}
_TAUGHT: dict[int, FloatArray] = {}
"""The poses of the teacher on each map so far. They are the line to follow."""


@cache
def _environment() -> Any:
    """One for the process, since each that is closed keeps its memory. Smoothing is off: software rendering is slow."""
    # Version 0.3 imports this for Waymo's scenarios alone, and today's protobuf cannot load it.
    sys.modules.setdefault("metadrive.utils.waymo_utils.protos.scenario_pb2", Mock())
    try:
        with redirect_stdout(sys.stderr):  # it prints as it is imported
            import metadrive
    except ImportError as error:
        raise InputError(f"A metadrive: world needs MetaDrive ({error}). See `make metadrive`.") from error
    try:
        from metadrive.engine.core.our_pbr import OurPipeline
    except ImportError as error:
        raise InputError(
            "A metadrive: world needs MetaDrive 0.3, and another version is installed. See `make metadrive`."
        ) from error
    from panda3d.core import loadPrcFileData

    loadPrcFileData("", "framebuffer-multisample 0\nmultisamples 0")
    count = "num_scenarios" if "num_scenarios" in metadrive.MetaDriveEnv.default_config() else "environment_num"
    settings = _SETTINGS | {"vehicle_config": {"rgb_camera": (_WIDTH, _HEIGHT)}, count: _MAPS}
    env, start = metadrive.MetaDriveEnv(settings), OurPipeline.__init__
    with patch.object(OurPipeline, "__init__", lambda self, **given: start(self, **given | {"msaa_samples": 0})):
        env.reset()
    return env


def _open(seed: int) -> tuple[Any, Any]:
    """The environment on that map, and its first observation."""
    if seed >= _MAPS:
        raise InputError(f"metadrive:{seed}: give a map below {_MAPS}.")
    env = _environment()
    observation = env.reset(
        **{"force_seed" if "force_seed" in inspect.signature(env.reset).parameters else "seed": seed}
    )
    for texture in env.engine.render.findAllTextures():
        texture.setAnisotropicDegree(1)
    return env, observation[0] if isinstance(observation, tuple) else observation


class _Car:
    """MetaDrive's ego vehicle, in our frames and units."""

    def __init__(self, seed: int) -> None:
        (self.env, observation), self.time = _open(seed), 0.0
        self._see(observation)
        for _ in range(5):  # it is dropped onto the road
            self.drive(0.0, -1.0)
        self.time = 0.0

    def _see(self, observation: Any) -> None:
        self.frame = (255 * observation["image"][..., ::-1, -1]).round().astype(np.uint8)
        # Panda3D's own frame, since MetaDrive's y points right in some versions and left in others.
        body = self.env.vehicle.origin
        forward, yaw = self.env.vehicle.REAR_WHEELBASE, math.radians(body.getH() + 90)
        self.pose = np.array([body.getX() - forward * math.cos(yaw), body.getY() - forward * math.sin(yaw), yaw])

    def drive(self, steering: float, pedal: float) -> dict[str, Any]:
        before = self.pose
        observation, *_, info = self.env.step(np.clip([steering, pedal], -1, 1))
        self._see(observation)
        self.time += TICK_S
        self.speed = float(to_ego_frame(self.pose[:2], before)[0]) / TICK_S
        self.yaw_rate = float(wrap_angle(self.pose[2] - before[2])) / TICK_S
        return info


def record_expert(seed: int) -> Drive:
    car = _Car(seed)
    from metadrive.policy.idm_policy import IDMPolicy

    expert, poses, frames, info = IDMPolicy(car.env.vehicle, seed), [], [], {"arrive_dest": False}
    while not info["arrive_dest"] and car.time < _LONGEST_S:
        poses.append(car.pose)
        frames.append(as_jpeg(as_frame(car.frame)))
        info = car.drive(*expert.act())
    line = _TAUGHT[seed] = np.array(poses)
    time, cameras = np.arange(len(line)) * TICK_S, {FRONT: Camera(frames)}
    return Drive.from_poses(f"metadrive-{seed}", time, line[:, :2], line[:, 2], cameras=cameras, origin="simulator")


class MetaDriveEnv:
    """As `DrivingEnv`. An offset is from the teacher's path, and leaving the road is as MetaDrive judges it."""

    scale = 1.0

    def __init__(self, seed: int, taught: Collection[str] = ()) -> None:
        if seed not in _TAUGHT:
            record_expert(seed)
        self._line, self._car, self._reached = _TAUGHT[seed], _Car(seed), 0
        self.lane = self._line[:, :2]

    def close(self) -> None:
        """The simulator stays, for the next map."""

    def _observe(self, judged: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        car, line = self._car, self._line
        self._reached += int(np.linalg.norm(line[self._reached :][:30, :2] - car.pose[:2], axis=1).argmin())
        offset = float(to_ego_frame(car.pose[:2], line[self._reached])[1])
        is_finished = self._reached >= len(line) - 1 - _FINISH_S / TICK_S
        return car.frame, {
            "time": round(car.time, 6),
            "pose": car.pose,
            "speed": car.speed,
            "offset": offset,
            "progress": 1.0 if is_finished else self._reached / len(line),
            "finished": is_finished,
            "left_road": bool(judged.get("out_of_road")) or abs(offset) > LANE_M,
            "collision": bool(judged.get("crash")),
            "red_lights": 0,
        }

    def reset(self) -> tuple[np.ndarray, dict[str, Any]]:
        """The first frame. An environment drives once."""
        return self._observe({})

    def step(self, action: FloatArray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Turns speed and yaw rate into a pedal and a wheel, as a vehicle's own low-level controller would."""
        car, (speed, yaw_rate) = self._car, action.tolist()
        vehicle = car.env.vehicle
        curvature = (yaw_rate + _YAW_RATE_GAIN * (yaw_rate - car.yaw_rate)) / max(speed, 1.0)
        wheel = math.atan(curvature * (vehicle.FRONT_WHEELBASE + vehicle.REAR_WHEELBASE))
        pedal = _PEDAL_GAIN * (speed - car.speed) if speed else -1.0
        frame, info = self._observe(car.drive(math.degrees(wheel) / vehicle.max_steering, pedal))
        is_late = car.time > _PATIENCE * len(self._line) * TICK_S
        return frame, 0.0, info["finished"] or info["left_road"] or info["collision"], is_late, info
