"""PCA whitening, which takes out what all of a map's frames share, such as the bonnet and the sky."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from data_builders.geometry import FloatArray, unit_rows
from data_builders.places.descriptors import EDGES_SIZE

_EDGE_AXES, _BACKBONE_AXES = 128, 256
_BACKBONE_SHARE = 0.7


def _axes(centred: FloatArray, count: int) -> FloatArray:
    """(size, count). They come from the rows' Gram matrix, since there are fewer rows than values."""
    axes = np.zeros((centred.shape[1], count), np.float32)
    if len(centred):
        squares, mixtures = np.linalg.eigh(centred @ centred.T)
        squares, mixtures = squares[::-1][:count].clip(1e-6), mixtures[:, ::-1][:, :count]
        # Axes along which the map hardly varies hold noise, so they are stretched no more than an average one.
        axes[:, : len(squares)] = centred.T @ mixtures / np.sqrt(squares * (squares + squares.mean()))
    return axes


@dataclass(frozen=True, eq=False)
class Whitening:
    mean: FloatArray
    """(size,)"""
    axes: FloatArray
    """(size, whitened size). A descriptor's edges and its backbone's embedding have axes of their own."""

    @classmethod
    def fit(cls, vectors: FloatArray, most: int = 1024) -> "Whitening":
        """On at most that many rows. Rows of zeros, which stand for no picture, are left out."""
        vectors = vectors[np.sort(np.random.default_rng(0).permutation(np.flatnonzero(vectors.any(axis=1)))[:most])]
        # As if one more vector lay at the origin, so that a map of one frame still has a direction.
        mean = vectors.sum(axis=0, dtype=np.float32) / (len(vectors) + 1)
        edges, embeddings = np.split(vectors - mean, [EDGES_SIZE], axis=1)
        axes = _axes(edges, _EDGE_AXES)
        return cls(mean, block_diag(axes, _axes(embeddings, _BACKBONE_AXES)) if embeddings.shape[1] else axes)

    @staticmethod
    def normalised(projected: FloatArray) -> FloatArray:
        """Unit vectors, whose dot product is the similarity of two frames."""
        edges, embeddings = projected[..., :_EDGE_AXES], projected[..., _EDGE_AXES:]
        if not embeddings.shape[-1]:
            return unit_rows(edges)
        parts = [(1 - _BACKBONE_SHARE) ** 0.5 * unit_rows(edges), _BACKBONE_SHARE**0.5 * unit_rows(embeddings)]
        return np.concatenate(parts, axis=-1)

    def __call__(self, vectors: FloatArray) -> FloatArray:
        """Zero where `vectors` is."""
        return self.normalised((vectors - self.mean) @ self.axes * vectors.any(axis=-1, keepdims=True))
