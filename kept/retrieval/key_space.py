"""A key's two parts, look and motion, and the form in which a memory compares them."""

import numpy as np

from data_builders.geometry import FloatArray
from data_builders.knowledge.places import Whitening, unit_rows

MOTION_SIZE = 24
PLACE_MOTION_WEIGHT = 0.1
"""The share of two place keys' similarity that comes from past motion."""


def joined(look: FloatArray, motion: FloatArray, motion_weight: float) -> FloatArray:
    """Keys from unit vectors for the look, which are zero for a clip with no frames, and for the motion."""
    keys = np.hstack([look * np.sqrt(1 - motion_weight), motion * np.sqrt(motion_weight)])
    return unit_rows(keys).astype(np.float32)


def fit_whitening(keys: FloatArray, place_size: int) -> Whitening | None:
    """For a memory's own `keys`, whose first `place_size` values describe a place. None if they are no place keys."""
    return Whitening.fit(keys[:, :place_size]) if place_size else None


def searchable(keys: FloatArray, whitening: Whitening | None) -> FloatArray:
    """Unit vectors whose dot product is the similarity: place keys with their look whitened, and others as they are."""
    if whitening is None:
        return keys
    return joined(whitening(keys[:, :-MOTION_SIZE]), unit_rows(keys[:, -MOTION_SIZE:]), PLACE_MOTION_WEIGHT)
