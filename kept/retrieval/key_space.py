"""A key's two parts, appearance and motion, and the form in which a memory compares them."""

import numpy as np

from data_builders.geometry import FloatArray
from data_builders.places.descriptors import EDGES_SIZE, unit_rows
from data_builders.places.whitening import Whitening

MOTION_SIZE = 24
PLACE_MOTION_WEIGHT = 0.1
"""The share of two place keys' similarity that comes from past motion."""


def joined(appearance: FloatArray, motion: FloatArray, motion_weight: float) -> FloatArray:
    """Keys from unit vectors for the appearance, which are zero for a clip with no frames, and for the motion."""
    keys = np.hstack([appearance * np.sqrt(1 - motion_weight), motion * np.sqrt(motion_weight)])
    return unit_rows(keys).astype(np.float32)


def descriptors_of(keys: FloatArray, place_size: int) -> FloatArray:
    """The place descriptors that are the first `place_size` values of `keys`. Other keys give those of no picture."""
    return unit_rows(keys[..., :place_size]) if place_size else np.zeros((*keys.shape[:-1], EDGES_SIZE), np.float32)


def fit_whitening(keys: FloatArray, place_size: int) -> Whitening | None:
    """For a memory's own `keys`, whose first `place_size` values describe a place. None if they are no place keys."""
    return Whitening.fit(descriptors_of(keys, place_size)) if place_size else None


def searchable(keys: FloatArray, whitening: Whitening | None) -> FloatArray:
    """Unit vectors whose dot product is the similarity. Only place keys change: their descriptor is whitened."""
    if whitening is None:
        return keys
    return joined(
        whitening(descriptors_of(keys, len(whitening.mean))), unit_rows(keys[:, -MOTION_SIZE:]), PLACE_MOTION_WEIGHT
    )
