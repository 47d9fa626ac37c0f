"""What stands still in a world: the road's surface, its paint, and things beside it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from data_builders.drives.boxes import CATEGORIES
from data_builders.geometry import FloatArray, rectangle_corners
from data_builders.simulator.look import Look
from data_builders.simulator.road import Road

LANE_M = 3.6
SIZES = {
    "car": (4.4, 1.85, 1.55),
    "truck": (7.0, 2.4, 3.0),
    "bus": (11.0, 2.6, 3.2),
    "pedestrian": (0.6, 0.6, 1.75),
    "traffic cone": (0.4, 0.4, 0.8),
}
_TILE_M = 3.0


@dataclass(frozen=True)
class Things:
    """Boxes, as in `drives.boxes`, with a colour (n, 3) each."""

    boxes: FloatArray
    colours: FloatArray

    def __add__(self, other: "Things") -> "Things":
        return Things(np.vstack([self.boxes, other.boxes]), np.vstack([self.colours, other.colours]))


def standing_boxes(poses: FloatArray, sizes: ArrayLike, category: ArrayLike = -1, lift: float = 0.0) -> FloatArray:
    """Boxes of `sizes` (length, width, height) at `poses` (n, 3), with their undersides `lift` above the ground."""
    sizes = np.broadcast_to(sizes, (len(poses), 3))
    labels = np.broadcast_to(category, len(poses)), np.zeros(len(poses))
    return np.column_stack([poses[:, :2], lift + sizes[:, 2] / 2, poses[:, 2], sizes, *labels])


def road_users(rng: np.random.Generator, poses: FloatArray, shares: dict[str, float]) -> Things:
    """A random kind at each pose, drawn by `shares`."""
    kinds = rng.choice(list(shares), len(poses), p=list(shares.values()))
    sizes = np.array([SIZES[kind] for kind in kinds]).reshape(-1, 3) * rng.uniform(0.92, 1.08, (len(poses), 3))
    colours = rng.uniform(20, 235, (len(poses), 3))
    colours[kinds == "traffic cone"] = 245, 130, 30
    return Things(standing_boxes(poses, sizes, [CATEGORIES.index(kind) for kind in kinds]), colours)


def ribbon(road: Road, starts: FloatArray, length: float, left: float, right: float) -> FloatArray:
    """Quadrilaterals (n, 4, 2) on the road, from each of `starts` for `length`, between two offsets."""
    return road.pose_at(starts[:, None] + [0, length, length, 0], [left, left, right, right])[..., :2]


@dataclass(frozen=True)
class Scenery:
    tiles: FloatArray
    """(n, 4, 2) flat quadrilaterals, in the order in which they are painted."""
    tile_colours: FloatArray
    buildings: Things
    parked: Things
    """Annotated things at the kerb."""


def beside(
    road: Road,
    rng: np.random.Generator,
    every: float,
    offsets: tuple[float, float],
    middle: float,
    others: Sequence[Road] = (),
) -> FloatArray:
    """Random poses on both sides of the road, less those that another stretch of it, or of `others`, runs through."""
    count = rng.poisson(road.length / every)
    away = rng.uniform(*offsets, count)
    poses = road.pose_at(rng.uniform(0, road.length, count), middle + away * rng.choice([-1, 1], count))
    lines = [line.pose_at(np.arange(0, line.length, 1.0), middle)[:, :2] for line in (road, *others)]
    return poses[KDTree(np.vstack(lines)).query(poses[:, :2])[0] > offsets[0] - 0.2]


def park(road: Road, rng: np.random.Generator, middle: float, others: Sequence[Road] = ()) -> Things:
    """Vehicles, people and cones at the kerb."""
    kerb = beside(road, rng, rng.uniform(20, 70), (LANE_M + 2.0, LANE_M + 3.5), middle, others)
    return road_users(rng, kerb, {"car": 0.45, "truck": 0.1, "pedestrian": 0.25, "traffic cone": 0.2})


def build_scenery(
    road: Road, look: Look, rng: np.random.Generator, oncoming_offset: float, others: Sequence[Road] = ()
) -> Scenery:
    """`oncoming_offset` is the centre of the other lane; 0 makes a single wide track. `others` are kept clear."""
    middle = oncoming_offset / 2
    starts = np.arange(0, road.length, _TILE_M)
    patches = beside(road, rng, 5.0, (5.0, 30.0), middle, others)
    layers = [
        (rectangle_corners(patches[:, :2], patches[:, 2], *rng.uniform(2, 9, (2, len(patches)))), look.ground, 2.0),
        (ribbon(road, starts, _TILE_M + 0.1, middle + LANE_M + 0.4, middle - LANE_M - 0.4), look.asphalt, 0.6),
    ]
    if look.marking == "lanes":
        for edge in (middle + LANE_M, middle - LANE_M):
            layers.append((ribbon(road, starts, _TILE_M, edge + 0.1, edge - 0.1), look.paint, 0.0))
        layers.append((ribbon(road, starts[::3], _TILE_M, middle + 0.1, middle - 0.1), look.paint, 0.0))
    elif look.marking == "red line":
        layers.append((ribbon(road, starts, _TILE_M, 0.15, -0.15), (215, 25, 25), 0.0))
    shades = [(1 + rng.normal(0, look.texture * rough, (len(tiles), 1))) * colour for tiles, colour, rough in layers]

    plots = beside(road, rng, rng.uniform(12, 50), (15.0, 40.0), middle, others)
    sizes = rng.uniform((3, 3, 3), (14, 10, 14), (len(plots), 3))
    walls = rng.uniform(70, 190, (len(plots), 1)) + rng.normal(0, 15, (len(plots), 3))
    parked = park(road, rng, middle, others)
    tiles = np.concatenate([tiles for tiles, _, _ in layers])
    return Scenery(tiles, np.concatenate(shades), Things(standing_boxes(plots, sizes), walls), parked)
