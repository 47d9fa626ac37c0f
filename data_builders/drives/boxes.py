"""Other road users as upright boxes, a row each, and their outlines from above and in a camera."""

from enum import IntEnum

import numpy as np
import shapely

from data_builders.geometry import FloatArray, rectangle_corners, to_ego_frame

# Stored datasets and trained heads hold indexes into this list: only ever append to it.
CATEGORIES = (
    "car",
    "truck",
    "bus",
    "trailer",
    "construction vehicle",
    "motorcycle",
    "bicycle",
    "pedestrian",
    "animal",
    "traffic cone",
    "barrier",
    "movable object",
    "static object",
)
VEHICLES = CATEGORIES[:7]
_NEAR_M = 0.1


class Column(IntEnum):
    """The columns of a box array. X, Y and Z are the centre; CATEGORY indexes `CATEGORIES`."""

    X = 0
    Y = 1
    Z = 2
    YAW = 3
    LENGTH = 4
    WIDTH = 5
    HEIGHT = 6
    CATEGORY = 7
    TRACK = 8


def of_categories(boxes: FloatArray, names: tuple[str, ...]) -> FloatArray:
    return boxes[np.isin(boxes[:, Column.CATEGORY], [CATEGORIES.index(name) for name in names])]


def boxes_in_frame(boxes: FloatArray, pose: FloatArray) -> FloatArray:
    """The same boxes in the frame of `pose`."""
    moved = boxes.copy()
    moved[:, :2] = to_ego_frame(boxes[:, :2], pose)
    moved[:, Column.YAW] -= pose[2]
    return moved


def footprints(boxes: FloatArray, margin: float = 0.0) -> FloatArray:
    """Corners (boxes, 4, 2) from above, grown by `margin` on each side."""
    length, width = boxes[:, Column.LENGTH] + 2 * margin, boxes[:, Column.WIDTH] + 2 * margin
    return rectangle_corners(boxes[:, :2], boxes[:, Column.YAW], length, width)


def corners(boxes: FloatArray) -> FloatArray:
    """Corners (boxes, 8, 3): the footprint at the bottom, then at the top."""
    heights = boxes[:, [Column.Z]] + boxes[:, [Column.HEIGHT]] * np.repeat([-0.5, 0.5], 4)
    return np.concatenate([np.tile(footprints(boxes), (1, 2, 1)), heights[..., None]], axis=-1)


def _through_lens(points: FloatArray, lens: FloatArray) -> FloatArray:
    """Move a pinhole's image points (n, 2) to where a `Camera.lens` shows them."""
    focal, centre, (k1, k2, p1, p2, k3) = lens[:2], lens[2:4], lens[4:]
    rays = (points - centre) / focal
    square = (rays**2).sum(axis=1, keepdims=True)
    radial = 1 + square * (k1 + square * (k2 + square * k3))
    tangential = np.array([p2, p1])
    return centre + focal * (rays * (radial + 2 * rays @ tangential[:, None]) + square * tangential)


def project_boxes(boxes: FloatArray, projection: FloatArray, lens: FloatArray | None = None) -> FloatArray:
    """Each box's (left, top, right, bottom) in an image, from 0 to 1; NaN for one that is out of view."""
    points = corners(boxes) @ projection[:, :3].T + projection[:, 3]
    in_front = points[..., 2] > _NEAR_M
    outlines = np.full((len(boxes), 4), np.nan)
    for index in np.flatnonzero(in_front.any(axis=1)):
        seen = points[index, in_front[index]]
        hull = shapely.convex_hull(shapely.multipoints(seen[:, :2] / seen[:, 2:]))
        if lens is not None:  # its polynomial folds back on itself far outside the image
            near = shapely.segmentize(shapely.clip_by_rect(hull, -0.2, -0.2, 1.2, 1.2), 0.02)
            hull = shapely.convex_hull(shapely.multipoints(_through_lens(shapely.get_coordinates(near), lens)))
        outlines[index] = shapely.bounds(shapely.intersection(hull, shapely.box(0, 0, 1, 1)))
    return outlines
