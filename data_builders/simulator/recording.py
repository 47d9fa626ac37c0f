"""Recording the expert as an ordinary Drive. A frame is rendered when it is first read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from data_builders.drives.clip import STEP_S
from data_builders.drives.record import SURROUND, Camera, Drive
from data_builders.files.frames import encode
from data_builders.geometry import FloatArray
from data_builders.simulator.driver import TICK_S
from data_builders.simulator.rendering import PinholeCamera, render
from data_builders.simulator.world import Moment, World

_CAMERA_YAWS = np.radians([0.0, 55.0, -55.0, 110.0, -110.0, 180.0]).tolist()
_ANNOTATED_WITHIN_M = 60.0
STREET_S = 30.0


class RenderedFrame:
    def __init__(self, world: World, moment: Moment, camera: PinholeCamera) -> None:
        self.world, self.moment, self.camera = world, moment, camera

    @cached_property
    def _jpeg(self) -> bytes:
        return encode(render(self.world, self.moment, self.camera), "JPEG", quality=80, optimize=True)

    def exists(self) -> bool:
        return True

    def read(self) -> bytes:
        return self._jpeg

    def __str__(self) -> str:
        return f"a simulated frame at {self.moment.time:.1f} s"


def drive_for(world: World, seconds: float) -> list[Moment]:
    """Let the expert drive."""
    return [world.now] + [world.step(*world.expert_action()) for _ in range(round(seconds / TICK_S))]


def street_camera(seed: int) -> tuple[PinholeCamera, np.random.Generator]:
    """The front camera of `sim:<seed>`, and the generator of its recorder's errors."""
    rng = np.random.default_rng([seed, 1])
    return PinholeCamera(pitch=np.radians(rng.uniform(1.0, 3.0))), rng


def simulate_drive(seed: int, seconds: float = STREET_S) -> Drive:
    """The drive `sim:<seed>`: a random street at 2 Hz, with six cameras and boxes."""
    world = World(seed, seconds=seconds)
    moments = drive_for(world, seconds)[:: round(STEP_S / TICK_S)]
    true_poses = np.array([moment.pose for moment in moments])

    front, rng = street_camera(seed)
    cameras = {}
    for name, yaw in zip(SURROUND, _CAMERA_YAWS, strict=True):
        camera = replace(front, yaw=yaw)
        frames = [RenderedFrame(world, moment, camera) for moment in moments]
        cameras[name] = Camera(frames, camera.projection(true_poses))
    poses = measured_poses(world, moments, rng)
    time = np.arange(len(moments)) * STEP_S
    boxes = annotations(world, moments)
    return Drive.from_poses(f"sim-{seed}", time, poses[:, :2], poses[:, 2], cameras=cameras, boxes=boxes)


def annotations(world: World, moments: Sequence[Moment]) -> list[FloatArray]:
    """The boxes of the road users near the ego, at each moment."""
    boxes = []
    for moment in moments:
        users = world.road_users(moment).boxes
        boxes.append(users[np.linalg.norm(users[:, :2] - moment.pose[:2], axis=1) < _ANNOTATED_WITHIN_M])
    return boxes


def measured_poses(world: World, moments: Sequence[Moment], rng: np.random.Generator) -> FloatArray:
    """(moments, 3): the poses as a recorder would give them.

    Real poses are off by centimetres, and real frames by hundredths of a second. A model that never met
    that would take every twitch of a real history for the start of a manoeuvre.
    """
    jitter = rng.normal(0, 1, (len(moments), 4)) * [0.008, 0.008, 0.002, 0.004] * rng.uniform(0, 1.6)
    late = rng.random(len(moments)) < rng.choice([0.0, 0.05, 0.15]) * (world.manner.cruise_speed < 14)
    jitter[:, 3] += late * rng.choice([-0.05, 0.05], len(moments))
    velocity = np.array([[m.speed * np.cos(m.pose[2]), m.speed * np.sin(m.pose[2]), m.yaw_rate] for m in moments])
    moving = np.array([[moment.speed > 0] for moment in moments])
    return np.array([moment.pose for moment in moments]) + jitter[:, :3] * moving + jitter[:, 3:] * velocity
