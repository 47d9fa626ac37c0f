"""Pinhole cameras on the ego car, and flat-shaded pictures of what they see."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from PIL import Image, ImageDraw
from scipy.spatial.transform import Rotation

from data_builders.drives.boxes import corners
from data_builders.geometry import FloatArray, pose_to_transform, rigid_transform
from data_builders.simulator.scenery import LANE_M, ribbon
from data_builders.simulator.world import Moment, World

_NEAR_M, _FAR_M = 0.5, 130.0
_OVERSAMPLING = 2
_FACES = np.array(
    [[3, 0, 4, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [4, 5, 6, 7]]
)  # front, left, back, right, top
_FACE_SHADES = np.array([0.9, 0.72, 1.0, 0.8, 1.1])
_OPTICAL_AXES = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])  # right, down, forward as columns


@dataclass(frozen=True)
class PinholeCamera:
    """A camera's place on the car. `pitch` is positive downwards."""

    width: int = 160
    height: int = 80
    field_of_view: float = np.radians(70.0)
    position: tuple[float, float, float] = (1.6, 0.0, 1.6)
    yaw: float = 0.0
    pitch: float = np.radians(2.0)
    noise: float = 0.0
    """The share of pixels that turn black or white."""

    @cached_property
    def _from_ego(self) -> FloatArray:
        focal = 0.5 / np.tan(self.field_of_view / 2)
        lens = np.array([[focal, 0, 0.5], [0, focal * self.width / self.height, 0.5], [0, 0, 1]])
        facing = Rotation.from_euler("yz", [self.pitch, self.yaw]).as_matrix() @ _OPTICAL_AXES
        return lens @ np.linalg.inv(rigid_transform(facing, self.position))[:3]

    def projection(self, poses: FloatArray) -> FloatArray:
        """(..., 3, 4) for ego poses (..., 3), as in `Camera.projections`."""
        return self._from_ego @ np.linalg.inv(pose_to_transform(poses))


def _clip_near(polygon: FloatArray) -> FloatArray:
    """The part of a projected polygon (n, 3) that lies in front of the camera."""
    kept = []
    points = polygon.tolist()
    for start, end in zip(points, points[1:] + points[:1], strict=True):
        if start[2] >= _NEAR_M:
            kept.append(start)
        if (start[2] >= _NEAR_M) != (end[2] >= _NEAR_M):
            share = (_NEAR_M - start[2]) / (end[2] - start[2])
            kept.append([a + share * (b - a) for a, b in zip(start, end, strict=True)])
    return np.array(kept)


def _surfaces(world: World, moment: Moment, eye: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Quadrilaterals (n, 4, 3) near `eye` and their colours, in painting order."""
    scenery, look = world.scenery, world.look
    near = ((scenery.tiles[:, 0] - eye[:2]) ** 2).sum(axis=1) < _FAR_M**2
    lines = ribbon(world.road, np.array([signal.station for signal in world.signals]), 0.7, LANE_M / 2, -LANE_M / 2)
    flat = np.concatenate([scenery.tiles[near], lines])
    flat = np.concatenate([flat, np.zeros((len(flat), 4, 1))], axis=2)

    things = scenery.buildings + world.road_users(moment) + world.lamps(moment)
    distance = np.linalg.norm(things.boxes[:, :2] - eye[:2], axis=1)
    order = np.argsort(-distance)[(distance >= _FAR_M).sum() :]
    faces = corners(things.boxes[order])[:, _FACES]
    centres = faces.mean(axis=2)
    seen = ((centres - things.boxes[order, None, :3]) * (eye - centres)).sum(axis=2) > 0
    shaded = things.colours[order, None] * _FACE_SHADES[:, None]
    colours = [scenery.tile_colours[near], np.tile(look.paint, (len(lines), 1)), shaded[seen]]
    return np.concatenate([flat, faces[seen]]), np.concatenate(colours)


def render(world: World, moment: Moment, camera: PinholeCamera) -> Image.Image:
    look, size = world.look, np.array([camera.width, camera.height]) * _OVERSAMPLING
    projection = camera.projection(moment.pose)
    quads, colours = _surfaces(world, moment, (pose_to_transform(moment.pose) @ [*camera.position, 1.0])[:3])
    points = quads @ projection[:, :3].T + projection[:, 3]
    across, depth = points[..., 0], points[..., 2]
    visible = (depth > _NEAR_M).any(axis=1) & (across > 0).any(axis=1) & (across < depth).any(axis=1)
    points, depth = points[visible], depth[visible]
    clear = np.exp(-depth.mean(axis=1, keepdims=True).clip(0) / look.haze_m)
    fills = ((colours[visible] * clear + np.array(look.sky) * (1 - clear)) * look.light).clip(0, 255).astype(int)

    sky, ground = (tuple(min(255, int(value * look.light)) for value in colour) for colour in (look.sky, look.ground))
    image = Image.new("RGB", (int(size[0]), int(size[1])), sky)
    draw = ImageDraw.Draw(image)
    ahead = projection[:, :2] @ [np.cos(moment.pose[2] + camera.yaw), np.sin(moment.pose[2] + camera.yaw)]
    draw.rectangle((0, np.clip(ahead[1] / ahead[2], 0, 1) * size[1], *size.tolist()), ground)
    outlines = (points[..., :2] / depth.clip(_NEAR_M)[..., None] * size).reshape(-1, 8).tolist()
    for index in np.flatnonzero((depth < _NEAR_M).any(axis=1)):
        clipped = _clip_near(points[index])
        outlines[index] = (clipped[:, :2] / clipped[:, 2:] * size).ravel().tolist()
    for outline, fill in zip(outlines, fills.tolist(), strict=True):
        draw.polygon(outline, tuple(fill))
    # The pose is in the seed, or two laps would share their noise, and a memory could tell the time by it.
    seed = zlib.crc32(np.append(moment.pose, moment.time).round(3).tobytes())
    return _speckled(image.reduce(_OVERSAMPLING), camera.noise, seed)


def _speckled(image: Image.Image, share: float, seed: int) -> Image.Image:
    if not share:
        return image
    chance = np.random.default_rng(seed).random((image.height, image.width, 1))
    return Image.fromarray(np.where(chance < share, 255 * (chance < share / 2), np.asarray(image)).astype(np.uint8))
