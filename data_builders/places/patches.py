"""A frame as a grid of patch descriptors, and how far each patch is from the most similar one in other frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy.ndimage import gaussian_filter

from data_builders.geometry import FloatArray

_SIZE = 160, 96
_DARK = 0.12  # of a frame's median brightness. Below that, a sensor's noise is all that there is.
_HUE_WEIGHT, _EDGE_WEIGHT = 1.5, 2.0  # against brightness, which light changes most
_REACH_DOWN, _REACH_ACROSS = 0.07, (0.08, 0.25)
"""How far away a patch may be found again, as shares of the frame. A sideways offset moves near things most, so the
second grows from the middle of the frame to its bottom."""


@dataclass(frozen=True, eq=False)
class Patches:
    dense: FloatArray
    """(rows, columns, size): descriptors, whose Euclidean distance says how unlike two patches are."""
    step: int = 1
    """Every `step`-th patch is compared with all of another frame's, so that no shift falls between two of them."""

    @property
    def cells(self) -> FloatArray:
        """The patches that are compared."""
        return self.dense[:: self.step, :: self.step]

    @property
    def sampling_error(self) -> FloatArray:
        """(rows, columns): how far each cell can be from its true match, since that may lie between two patches.

        It is 0 for patches that do not overlap, whose neighbours show other things.
        """
        if self.step == 1:
            return np.zeros(self.dense.shape[:2], np.float32)
        slopes = np.array(np.gradient(self.dense, axis=(0, 1)))[:, :: self.step, :: self.step]
        return np.sqrt((slopes**2).sum(axis=(0, 3)) / 2)

    def shifted_cells(self, shift: float) -> FloatArray:
        """Return the cells as they lie in a frame in which things stand `shift` of the width further right."""
        count = self.dense.shape[1]
        return self.dense[:: self.step, (np.arange(0, count, self.step) - round(shift * count)).clip(0, count - 1)]


def built_in_patches(image: Image.Image) -> Patches:
    """Describe each patch by its brightness, hue and edges. They are of logarithms, which more light only shifts."""
    pixels = np.moveaxis(np.asarray(image.resize(_SIZE, Image.Resampling.BILINEAR), np.float32), 2, 0)
    red, green, blue = np.log(gaussian_filter(pixels, (0, 0.8, 0.8)) + _DARK * np.median(pixels[:, ::4, ::4]) + 1)
    grey = (red + 2 * green + blue) / 4
    down, right = np.gradient(grey)
    colours = [grey, _HUE_WEIGHT * (red - green), _HUE_WEIGHT * (blue - (red + green) / 2)]
    edges = [right**2, down**2, (right + down) ** 2 / 2, (right - down) ** 2 / 2]
    pooled = gaussian_filter(np.stack(colours + edges), (0, 1.3, 1.3))[:, 1::2, 1::2]
    pooled[len(colours) :] = _EDGE_WEIGHT * np.sqrt(pooled[len(colours) :])
    return Patches(np.ascontiguousarray(np.moveaxis(pooled, 0, 2)), step=2)


def nearest_distances(cells: FloatArray, others: Sequence[Patches], shifts: Sequence[float]) -> FloatArray:
    """Return (rows, columns): each cell's distance to the most similar patch near its place in any of `others`.

    Things stand `shifts` of the width further right among `cells` than in those. A cell that none of them had in view
    gets the median distance.
    """
    squares, is_in_view = np.full(cells.shape[:2], np.inf, np.float32), np.zeros(cells.shape[1], bool)
    reach = np.interp((np.arange(len(cells)) + 0.5) / len(cells), [0.5, 1], _REACH_ACROSS)[:, None, None]
    # With one more value each, a single product gives the squared distance, less the cell's own square.
    asked = np.concatenate([-2 * cells, np.ones_like(cells[..., :1])], axis=2)
    for other, shift in zip(others, shifts, strict=True):
        rows, columns, _ = other.dense.shape
        down, known = round(_REACH_DOWN * rows), np.dstack([other.dense, (other.dense**2).sum(axis=2)])
        bands = sliding_window_view(np.pad(known, ((down, down), (0, 0), (0, 0)), "edge"), 2 * down + 1, axis=0)
        by_column = (asked[:, None] @ bands[:: other.step].transpose(0, 3, 2, 1)).min(axis=1)
        expected = np.arange(0, columns, other.step) - shift * columns
        is_near = abs(np.arange(columns) - expected[:, None]) <= np.maximum(reach * columns, 1)
        squares = np.minimum(squares, by_column.min(axis=2, where=is_near, initial=np.inf))
        is_in_view |= (expected >= -other.step / 2) & (expected <= columns - other.step / 2)
    distances = np.sqrt((squares + (cells**2).sum(axis=2)).clip(0))
    return np.where(is_in_view, distances, np.median(distances[:, is_in_view]))
