"""Two rooms for a small robot, with pictures on the walls, and what its camera and its range sensor see of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from numpy.typing import NDArray

from data_builders.geometry import FloatArray, IntArray, direction, rectangle_corners

Move = tuple[float, float]
"""Metres and degrees to the left. With 0 metres it is a turn on the spot, and negative metres reverse."""

WIDTH, HEIGHT = 128, 96
_FOCAL = WIDTH / 2 / np.tan(np.radians(36))
_CAMERA_AHEAD_M, _CAMERA_UP_M, _CEILING_M = 0.15, 0.45, 2.5
_TEXEL_M, _TILE_M, _LONGEST_WALL_M = 0.04, 0.3, 8.0

_THROUGH_THE_DOOR: tuple[Move, ...] = ((3.0, 0), (0, 90), (3.0, 0))
_MOVES: dict[str, tuple[Move, ...]] = {
    "kitchen": (*_THROUGH_THE_DOOR, (1.885, 90), (1.5, 0)),
    "dock": (*_THROUGH_THE_DOOR, (2.5, 0), (-1.885, 90), (-1.2, 0)),
}
_WALLS = (
    [(2.5, 1.5), (-1.5, 1.5), (-1.5, -1.5), (5.0, -1.5), (5.0, 1.5), (3.5, 1.5)],
    [(-1.5, 1.5), (-1.5, 7.5), (6.0, 7.5), (6.0, 1.5), (5.0, 1.5)],
    [(5.1, 3.85), (6.0, 3.85)],
    [(5.1, 4.75), (6.0, 4.75)],
)
"""A hall with a door 1 m wide, the room behind that door, and the two sides of the dock."""
_BOX_CENTRE, _BOX_M = (3.0, 3.0), 0.4  # on the way to both goals, behind the door
_CARDBOARD = np.array([190, 135, 75])
_PILLARS = (1.0, -1.0), (4.4, 0.7), (1.2, 2.6), (4.6, 2.5), (1.4, 6.2), (4.6, 6.6)


def _hits(walls: FloatArray, origins: FloatArray, rays: FloatArray) -> tuple[FloatArray, IntArray, FloatArray]:
    """Return for each ray how many of its lengths away the nearest wall is, that wall, and the metres along it."""
    starts, spans = walls[:, 0] - origins[..., None, :], walls[:, 1] - walls[:, 0]
    across = rays[:, :1] * spans[:, 1] - rays[:, 1:] * spans[:, 0] + 1e-12
    reach = (starts[..., 0] * spans[:, 1] - starts[..., 1] * spans[:, 0]) / across
    share = (starts[..., 0] * rays[:, 1:] - starts[..., 1] * rays[:, :1]) / across
    reach = np.where((reach > 0) & (share >= 0) & (share <= 1), reach, 100.0)
    nearest, rows = reach.argmin(axis=1), np.arange(len(rays))
    return reach[rows, nearest], nearest, share[rows, nearest] * np.linalg.norm(spans, axis=1)[nearest]


@dataclass(frozen=True)
class Rooms:
    """The seed decides the walls' pictures, the floor, the pillars, and whether the plan is mirrored."""

    seed: int

    @property
    def _side(self) -> int:
        return -1 if self.seed % 2 else 1

    def moves_to(self, goal: str) -> list[Move]:
        return [(metres, self._side * degrees) for metres, degrees in _MOVES[goal]]

    @cached_property
    def walls(self) -> FloatArray:
        """(walls, 2, 2): the two ends of each."""
        rng = np.random.default_rng([self.seed, 0])
        centres = np.array(_PILLARS) + rng.uniform(-0.2, 0.2, (len(_PILLARS), 2))
        pillars = rectangle_corners(centres, rng.uniform(0, np.pi, len(centres)), 0.35, 0.35)
        lines = [*map(np.array, _WALLS), *(corners[[0, 1, 2, 3, 0]] for corners in pillars)]
        return np.concatenate([np.stack([line[:-1], line[1:]], axis=1) for line in lines]) * [1, self._side]

    @cached_property
    def box(self) -> FloatArray:
        """(4, 2, 2): the sides of a box that may be put in the robot's way. It is too low for the range sensor."""
        corners = rectangle_corners(np.array([_BOX_CENTRE]), np.array([0.3 + self.seed]), _BOX_M, _BOX_M)[0]
        return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1) * [1, self._side]

    @cached_property
    def outline(self) -> shapely.MultiLineString:
        return shapely.MultiLineString(self.walls.tolist())

    @cached_property
    def _pictures(self) -> FloatArray:
        """(walls, up, along, 3): each wall's paint, with rectangles of other colours on it."""
        rng = np.random.default_rng([self.seed, 1])
        shape = round(_CEILING_M / _TEXEL_M), round(_LONGEST_WALL_M / _TEXEL_M)
        pictures = np.ones((len(self.walls), *shape, 3)) * rng.uniform(150, 215, (len(self.walls), 1, 1, 3))
        for picture in pictures:
            for _ in range(45):
                (up, along), (high, wide) = rng.integers(shape), rng.integers(4, 16, 2)
                picture[up : up + high, along : along + wide] = rng.uniform(20, 235, 3)
        return pictures

    @cached_property
    def _tiles(self) -> FloatArray:
        return np.random.default_rng([self.seed, 2]).uniform(90, 150, (64, 64, 1)) * [1.0, 0.9, 0.75]

    def free_metres(self, pose: FloatArray, radius: float, is_reverse: bool) -> float:
        """Return how far a round robot could go straight ahead, or straight back."""
        ahead, aside = direction(pose[2] + np.pi * is_reverse), direction(pose[2] + np.pi / 2)
        origins = pose[:2] + np.linspace(-radius, radius, 5)[:, None] * aside
        return max(0.0, float(_hits(self.walls, origins, np.tile(ahead, (5, 1)))[0].min()) - radius)

    def render(
        self, pose: FloatArray, light: float, rng: np.random.Generator, with_box: bool = False
    ) -> NDArray[np.uint8]:
        """Return the frame of a level camera on a robot at `pose`, with a little noise."""
        ahead, left = direction(pose[2]), direction(pose[2] + np.pi / 2)
        camera = pose[:2] + _CAMERA_AHEAD_M * ahead
        rays = ahead + ((WIDTH - 1) / 2 - np.arange(WIDTH))[:, None] / _FOCAL * left
        depths, walls, along = _hits(self.walls, camera, rays)
        slopes = ((HEIGHT - 1) / 2 - np.arange(HEIGHT))[:, None] / _FOCAL
        heights = _CAMERA_UP_M + slopes * depths
        _, ups, alongs, _ = self._pictures.shape
        rows, columns = (heights / _TEXEL_M).astype(int).clip(0, ups - 1), (along / _TEXEL_M).astype(int) % alongs
        image = self._pictures[walls, rows, columns]
        ground = camera + (_CAMERA_UP_M / abs(slopes))[..., None] * rays
        x, y = np.moveaxis(np.floor(ground / _TILE_M).astype(int) % len(self._tiles), -1, 0)
        image = np.where((heights < 0)[..., None], self._tiles[x, y], image)
        image[heights > _CEILING_M] = 225
        if with_box:
            reach, sides, across = _hits(self.box, camera, rays)
            is_box = (reach < depths) & (abs(_CAMERA_UP_M + slopes * reach - _BOX_M / 2) < _BOX_M / 2)
            shades = np.where(abs(across - _BOX_M / 2) < 0.03, 1.3, 0.8 + 0.2 * (sides % 2))  # it is taped up
            image = np.where(is_box[..., None], shades[:, None] * _CARDBOARD, image)
        return (light * image + rng.normal(0, 1.5, (HEIGHT, WIDTH, 1))).clip(0, 255).astype(np.uint8)
