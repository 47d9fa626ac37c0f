"""Describing a frame so that its place can be recognised again, with no training and no download."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter1d

from data_builders.geometry import FloatArray

_HEIGHT, _WIDTH, _CELL, _DIRECTIONS = 32, 64, 8, 8
_ORIENTATIONS, _UNSIGNED_SHARE = 6, 0.75
_WHITENED_SIZE = 64
_FIT_ON = 20_000
FOUR_FRAMES = (0.1, 0.15, 0.25, 0.5)


def unit_rows(vectors: FloatArray) -> FloatArray:
    """Each row at length 1. A row of zeros stays one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


class PlaceDescriptor(Protocol):
    size: int
    fingerprint: str
    """Equal for two descriptors exactly when their vectors can be compared."""
    backbone: str | None
    """The pretrained model that it needs, by a name that finds it again."""
    frame_weights: tuple[float, ...]
    """A clip's look is the sum of its last frames' vectors with these weights, oldest first."""

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        """Unit vectors (images, size)."""


def _pooling(pixels: int, blur: float) -> FloatArray:
    """(cells, pixels): soft-edged cells, so that a small shift of the view changes little."""
    blurred = gaussian_filter1d(np.eye(pixels, dtype=np.float32), blur * _CELL, axis=0)
    return blurred.reshape(-1, _CELL, pixels).mean(axis=1)


_ROW_CELLS, _COLUMN_CELLS = _pooling(_HEIGHT, 0.3), _pooling(_WIDTH, 0.5)
_CELLS = len(_ROW_CELLS) * len(_COLUMN_CELLS)


def _gradients(image: Image.Image) -> tuple[FloatArray, FloatArray]:
    """To the right and downwards, of the logarithm of brightness, in which more light changes no edge."""
    grey = np.asarray(image.convert("L").resize((_WIDTH, _HEIGHT), Image.Resampling.BILINEAR), np.float32)
    down, right = np.gradient(np.log(grey + 16))
    return right, down


def _histogram(x: FloatArray, y: FloatArray, directions: int) -> FloatArray:
    """A unit vector: how the vectors (x, y) of each cell are shared among that many directions."""
    angles = np.arange(directions, dtype=np.float32)[:, None, None] * np.float32(2 * np.pi / directions)
    along = (np.cos(angles) * x + np.sin(angles) * y).clip(0)
    votes = along * along * along / (x * x + y * y + 1e-12)
    cells = _ROW_CELLS @ votes @ _COLUMN_CELLS.T
    shares = np.sqrt(cells / (cells.sum(axis=0) + 0.02))
    return unit_rows((shares - shares.mean(axis=0)).ravel())


class EdgeDescriptor:
    """A histogram of oriented gradients: which way the edges run in each cell of a 4 x 8 grid.

    Knowledge bases hold these vectors, so any change to them needs a new fingerprint.
    """

    size = _CELLS * _DIRECTIONS
    fingerprint = "edges-1"
    backbone: str | None = None
    frame_weights: tuple[float, ...] = FOUR_FRAMES

    def _describe(self, image: Image.Image) -> FloatArray:
        return _histogram(*_gradients(image), _DIRECTIONS)

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        return unit_rows(np.array([self._describe(image) for image in images], np.float32))


class OutlineDescriptor(EdgeDescriptor):
    """The default. It goes mostly by where edges run, whichever side is brighter: a dark sky reverses a skyline."""

    size = _CELLS * (_DIRECTIONS + _ORIENTATIONS)
    fingerprint = "edges-2"
    frame_weights: tuple[float, ...] = (0.3, 0.7)

    def _describe(self, image: Image.Image) -> FloatArray:
        right, down = _gradients(image)
        # At twice its angle, a gradient is the same as its opposite.
        length = np.hypot(right, down) + 1e-6
        unsigned = _histogram((right * right - down * down) / length, 2 * right * down / length, _ORIENTATIONS)
        signed = _histogram(right, down, _DIRECTIONS)
        return np.concatenate([np.sqrt(1 - _UNSIGNED_SHARE) * signed, np.sqrt(_UNSIGNED_SHARE) * unsigned])


def built_in_descriptor(fingerprint: str | None) -> PlaceDescriptor:
    """The one that made the keys of a knowledge base whose encoder is `fingerprint`, and else the default."""
    return EdgeDescriptor() if fingerprint == f"place-{EdgeDescriptor.fingerprint}" else OutlineDescriptor()


@dataclass(frozen=True, eq=False)
class Whitening:
    """Takes out what all of a memory's frames share, such as the bonnet and the sky, and evens out the rest."""

    mean: FloatArray
    """(size,)"""
    axes: FloatArray
    """(size, 64)"""

    @classmethod
    def fit(cls, vectors: FloatArray) -> "Whitening":
        """Rows of zeros, which stand for no frame, are left out."""
        size = vectors.shape[1]
        vectors = vectors[:: max(1, len(vectors) // _FIT_ON)]
        vectors = vectors[vectors.any(axis=1)].astype(np.float64)
        # As if one more vector lay at the origin, so that a memory of one entry still has a direction.
        mean = vectors.sum(axis=0) / (len(vectors) + 1)
        variances, axes = np.linalg.eigh((vectors - mean).T @ (vectors - mean) / max(1, len(vectors)))
        # Axes along which the memory hardly varies hold noise, so they are stretched no more than an average one.
        axes = axes / np.sqrt(variances.clip(0) + variances.sum() / size + 1e-12)
        return cls(mean.astype(np.float32), axes[:, ::-1][:, :_WHITENED_SIZE].astype(np.float32))

    def __call__(self, vectors: FloatArray) -> FloatArray:
        """Unit vectors (rows, 64); zero where `vectors` is."""
        return unit_rows((vectors - self.mean) @ self.axes) * vectors.any(axis=-1, keepdims=True)
