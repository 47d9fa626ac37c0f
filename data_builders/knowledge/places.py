"""Describing a frame so that its place can be recognised again, with no training and no download."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter1d

from data_builders.geometry import FloatArray

_HEIGHT, _WIDTH, _CELL, _DIRECTIONS = 32, 64, 8, 8
_WHITENED_SIZE = 64
_FIT_ON = 20_000


def unit_rows(vectors: FloatArray) -> FloatArray:
    """Each row at length 1. A row of zeros stays one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


class PlaceDescriptor(Protocol):
    size: int
    fingerprint: str
    """Equal for two descriptors exactly when their vectors can be compared."""
    backbone: str | None
    """The pretrained model that it needs, by a name that finds it again."""

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        """Unit vectors (images, size)."""


def _pooling(pixels: int, blur: float) -> FloatArray:
    """(cells, pixels): soft-edged cells, so that a small shift of the view changes little."""
    blurred = gaussian_filter1d(np.eye(pixels, dtype=np.float32), blur * _CELL, axis=0)
    return blurred.reshape(-1, _CELL, pixels).mean(axis=1)


class EdgeDescriptor:
    """A histogram of oriented gradients: which way the edges run in each cell of a 4 x 8 grid.

    Knowledge bases hold these vectors, so any change to them needs a new fingerprint.
    """

    size = (_HEIGHT // _CELL) * (_WIDTH // _CELL) * _DIRECTIONS
    fingerprint = "edges-1"
    backbone: str | None = None

    def __init__(self) -> None:
        self._rows, self._columns = _pooling(_HEIGHT, 0.3), _pooling(_WIDTH, 0.5)
        angles = np.arange(_DIRECTIONS, dtype=np.float32) * np.float32(2 * np.pi / _DIRECTIONS)
        self._cos, self._sin = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]

    def _describe(self, image: Image.Image) -> FloatArray:
        grey = np.asarray(image.convert("L").resize((_WIDTH, _HEIGHT), Image.Resampling.BILINEAR), np.float32)
        down, right = np.gradient(np.log(grey + 16))  # in the logarithm, more light changes no edge
        along = (self._cos * right + self._sin * down).clip(0)
        votes = along * along * along / (right * right + down * down + 1e-12)
        cells = self._rows @ votes @ self._columns.T
        shares = np.sqrt(cells / (cells.sum(axis=0) + 0.02))
        return (shares - shares.mean(axis=0)).ravel()

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        return unit_rows(np.array([self._describe(image) for image in images], np.float32))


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
