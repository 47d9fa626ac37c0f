"""A memory that sees: windows are found by the look of their place, and trusted as far as it is recognised."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_builders.drives.windows import SPAN
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.faiss_search import NO_ROW, search_allowed
from data_builders.knowledge.places import Whitening, unit_rows

_FRAME_WEIGHTS = np.array([0.25, 0.3, 0.45], np.float32)  # of a window's three frames, oldest first
_CHANGE_WEIGHT, _STANDING = 0.4, 0.05
_TEMPERATURE = 0.12
_RECOGNISED, _IF_NETWORK_SEES = np.array([0.31, 0.39]), np.array([0.21, 0.33])
"""The similarities between which the memory's share rises from 0 to 1. Where the network is of use they are higher, so
that it takes over from the memory as the car drifts, while it can still see the road."""
_LAG = 2
_ALIKE = 0.02  # commands, normalised, that are nearer than this count as one opinion


@dataclass(frozen=True, eq=False)
class Recollection:
    """For some windows: what was recalled, and what it says of each one's command."""

    ids: list[list[str | None]]
    similarities: FloatArray
    """(windows, k): the mean cosine of the frames' looks, the highest first."""
    shares: FloatArray
    """(windows, k). The rest is the network's."""
    commands: FloatArray
    """(windows, k, 2), normalised."""


def network_reliance(predictions: FloatArray, targets: FloatArray) -> FloatArray:
    """For v and w, from 0 to 1: how much of the network's moment-to-moment change one drive's commands share.

    It is near 1 where the network sees the car drift and steers back, which no remembered command can do for it,
    and 0 where the network is lost.
    """
    before, now, after = slice(None, -2 * _LAG), slice(_LAG, -_LAG), slice(2 * _LAG, None)
    if len(targets) <= 2 * _LAG:
        return np.zeros(2)
    predicted, driven = (v[now] - (v[before] + v[after]) / 2 for v in (predictions, targets))
    slopes = np.linspace(0, 1, 11)
    return slopes[abs(driven - slopes[:, None, None] * predicted).mean(axis=1).argmin(axis=0)]


def towards_median(weights: FloatArray, commands: FloatArray) -> FloatArray:
    """Weights (windows, k) whose mean of `commands` (windows, k, 2) is their median under `weights` (Weiszfeld).

    A person steers in jerks, so one remembered command may be far from all the others at that place.
    """
    shares = weights
    for _ in range(10):
        centre = (shares[..., None] * commands).sum(axis=1, keepdims=True)
        shares = weights / np.sqrt(((commands - centre) ** 2).sum(axis=2) + _ALIKE**2)
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-30)
    return shares


class PlaceMemory:
    """Entries in the order of their recording. `looks` is (entries, 3 frames, size); controls are normalised."""

    def __init__(
        self, ids: Sequence[str], looks: FloatArray, predictions: FloatArray, targets: FloatArray, moments: IntArray
    ) -> None:
        """`moments` holds each entry's drive, as a number, and its frame."""
        import faiss

        self._ids, self._predictions, self._targets, self._moments = ids, predictions, targets, moments
        self._whitening = Whitening.fit(looks[:, -1])
        keys = self._keys(looks)
        self._index = faiss.IndexFlatIP(keys.shape[1])
        self._index.add(keys)
        self._reliance = np.empty((len(ids), 2))
        for drive in np.unique(moments[:, 0]):  # each drive may have been in other conditions
            rows = np.flatnonzero(moments[:, 0] == drive)
            self._reliance[rows] = network_reliance(predictions[rows], targets[rows])

    def _keys(self, looks: FloatArray) -> FloatArray:
        """Their dot product mixes the three frames' cosines with the cosine of how the view changed among them.

        Another day's light shifts all three frames alike, and so leaves that change as it was.
        """
        whitened = self._whitening(looks)
        seen = (whitened * np.sqrt(_FRAME_WEIGHTS)[:, None]).reshape(len(looks), -1)
        change = (whitened - whitened.mean(axis=1, keepdims=True)).reshape(len(looks), -1)
        # A standing car's view does not change, and is then compared by its look alone.
        change = unit_rows(change + _STANDING * seen)
        return np.hstack([np.sqrt(1 - _CHANGE_WEIGHT) * seen, np.sqrt(_CHANGE_WEIGHT) * change]).astype(np.float32)

    def _look_cosines(self, keys: FloatArray, rows: IntArray) -> FloatArray:
        """(windows, k): the part of each similarity that leaves the change out. No row counts as the least."""
        size = keys.shape[1] // 2
        stored = (self._index.reconstruct_batch(found.clip(0)) for found in rows)
        cosines = np.array([theirs[:, :size] @ key[:size] for key, theirs in zip(keys, stored, strict=True)])
        return np.where(rows == NO_ROW, -1, cosines / (1 - _CHANGE_WEIGHT))

    def recall(self, looks: FloatArray, predictions: FloatArray, moments: IntArray, count: int) -> Recollection:
        """No entry that shares a frame's time with its query is recalled."""

        def overlapping(rows: IntArray) -> np.ndarray:
            apart = abs(self._moments[rows] - moments[:, None])
            return (apart[..., 0] == 0) & (apart[..., 1] <= SPAN)

        count, keys = min(count, len(self._ids)), self._keys(looks)
        rows, similarities = search_allowed(self._index, keys, count, overlapping, 2 * SPAN + 1)
        cosines = self._look_cosines(keys, rows)
        order = np.argsort(-cosines, axis=1, kind="stable")
        rows = np.take_along_axis(rows, order, 1)
        similarities, cosines = np.take_along_axis(similarities, order, 1), np.take_along_axis(cosines, order, 1)
        weights = np.exp(similarities.astype(float) / _TEMPERATURE) * (rows != NO_ROW)
        weights /= weights.sum(axis=1, keepdims=True).clip(1e-30)
        reliance = self._reliance[rows]
        start, end = _RECOGNISED[:, None] + _IF_NETWORK_SEES[:, None] * (weights * reliance.max(axis=2)).sum(axis=1)
        recognition = ((similarities.max(axis=1) - start) / (end - start)).clip(0, 1)
        commands = self._targets[rows] + reliance * (predictions[:, None] - self._predictions[rows])
        ids = [[None if row == NO_ROW else self._ids[row] for row in found] for found in rows.tolist()]
        return Recollection(ids, cosines, recognition[:, None] * towards_median(weights, commands), commands)
