"""Stage A's questions: the objects that a box in a picture points out beyond doubt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from data_builders.drives.boxes import Column, project_boxes
from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray
from data_builders.progress import track
from prompts.messages import Picture

ASKS = ("class", "size", "distance")
_MAX_DISTANCE_M = 50.0
_MIN_HEIGHT = 0.03  # of the image's
_MAX_HIDDEN = 0.3
_MAX_OVERLAP = 0.5
_EDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Sighting:
    picture: Picture
    outline: FloatArray
    """(left, top, right, bottom) from 0 to 1."""
    truth: FloatArray
    """Category, length, width, height and distance from the ego."""

    def pixel_box(self, size: tuple[int, int]) -> list[int]:
        """The outline in an image of `size` (width, height)."""
        return np.round(self.outline * np.tile(size, 2)).astype(int).tolist()


def unambiguous(outlines: FloatArray, distance: FloatArray, length: ArrayLike = 0.0) -> FloatArray:
    """Which objects are near, large enough, wholly in the picture's width, little hidden, and alone in their box."""
    outlines = np.nan_to_num(outlines)
    low, high = outlines[:, :2], outlines[:, 2:]
    area = (high - low).prod(axis=1).clip(1e-12)
    shared = (np.minimum(high[:, None], high) - np.maximum(low[:, None], low)).clip(0).prod(axis=2)
    np.fill_diagonal(shared, 0)
    near_end = distance - np.asarray(length) / 2  # a truck hides a loader who is nearer than its centre
    hidden = (shared * (near_end < near_end[:, None])).sum(axis=1) / area
    overlap = (shared / (area[:, None] + area - shared)).max(axis=1, initial=0)
    plain = (distance <= _MAX_DISTANCE_M) & (high[:, 1] - low[:, 1] >= _MIN_HEIGHT)
    return plain & (low[:, 0] > _EDGE) & (high[:, 0] < 1 - _EDGE) & (hidden <= _MAX_HIDDEN) & (overlap <= _MAX_OVERLAP)


def sightings_in(picture: Picture, outlines: FloatArray, boxes: FloatArray, pose: FloatArray) -> list[Sighting]:
    distance = np.linalg.norm(boxes[:, :2] - pose[:2], axis=1)
    truth = np.column_stack([boxes[:, [Column.CATEGORY, Column.LENGTH, Column.WIDTH, Column.HEIGHT]], distance])
    return [
        Sighting(picture, outlines[row], truth[row])
        for row in np.flatnonzero(unambiguous(outlines, distance, boxes[:, Column.LENGTH]))
    ]


def find_sightings(clips: Sequence[Clip], limit: int | None = None) -> list[Sighting]:
    """From every calibrated camera at each clip's present, taking clips in a seeded order until there are `limit`."""
    sightings: list[Sighting] = []
    for index in track(np.random.default_rng(0).permutation(len(clips)), "Projecting boxes", "clip"):
        clip = clips[index]
        for camera, view in clip.views.items():
            if clip.boxes and view.projection is not None and view.frame.exists():
                boxes, picture = clip.boxes[0], Picture(view.frame, camera=camera)
                outlines = project_boxes(boxes, view.projection, view.lens)
                sightings += sightings_in(picture, outlines, boxes, np.nan_to_num(clip.pose))
        if limit is not None and len(sightings) >= limit:
            break
    return sightings
