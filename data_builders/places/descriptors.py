"""Describing a frame so that its place can be recognised again. The default needs no training and no download."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from data_builders.geometry import FloatArray, unit_rows
from data_builders.places.patches import Patches

VIEW_SHIFTS = np.array([0.0, -0.06, 0.06, -0.12, 0.12, -0.18, 0.18])
"""A query is described at these sideways shifts, as shares of its width, since no two passes look the same way."""
_HEIGHT, _WIDTH, _ROWS, _COLUMNS = 48, 96, 6, 12
_ORIENTATIONS, _DIRECTIONS, _SIGNED_SHARE = 6, 8, 0.4
_IMPULSE, _CLIPPED, _NOISY = 150, 100, 0.1  # grey levels, and a share of the pixels
_FINGERPRINT = "edges-3"
EDGES_SIZE = _ROWS * _COLUMNS * (_ORIENTATIONS + _DIRECTIONS)


def _without_impulse_noise(grey: Image.Image) -> Image.Image:
    """Salt-and-pepper noise is all edges. Where there is much of it, clipped pixels are filled in from the others."""
    pixels = np.asarray(grey)
    if grey.width < 3 or (abs(np.diff(pixels[::8].astype(int), n=2)) > _IMPULSE).mean() < _NOISY:
        return grey
    is_sound = (abs(pixels - 127.5) < _CLIPPED).astype(np.float32)
    return Image.fromarray(gaussian_filter(pixels * is_sound, 1.2) / gaussian_filter(is_sound, 1.2).clip(1e-6))


def gradients(image: Image.Image) -> tuple[FloatArray, FloatArray]:
    """To the right and downwards, of the logarithm of brightness, in which more light changes no edge."""
    small = _without_impulse_noise(image.convert("L")).resize((_WIDTH, _HEIGHT), Image.Resampling.BILINEAR)
    grey = np.asarray(small, np.float32)
    down, right = np.gradient(np.log(grey + 16))
    return right, down


def unsigned(right: FloatArray, down: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Gradients at twice their angle, where each is the same as its opposite: a dark sky reverses a skyline."""
    length = np.hypot(right, down) + 1e-6
    return (right * right - down * down) / length, 2 * right * down / length


def _cells(pixels: int, count: int, blur: float, shift: float = 0.0) -> FloatArray:
    """(count, pixels): the weights of soft-edged cells, so that a small change of the view changes little."""
    centres = (np.arange(count) + 0.5) / count + shift
    weights = np.exp(-((((np.arange(pixels) + 0.5) / pixels - centres[:, None]) * count / blur) ** 2) / 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32).round(6)


_ROW_CELLS = _cells(_HEIGHT, _ROWS, 0.42)
_COLUMN_CELLS = np.stack([_cells(_WIDTH, _COLUMNS, 0.58, shift).T for shift in VIEW_SHIFTS])


def _histograms(x: FloatArray, y: FloatArray, bins: int, views: int) -> FloatArray:
    """Unit vectors (views, size): how the vectors (x, y) of each cell are shared among that many directions."""
    angles = np.arange(bins, dtype=np.float32)[:, None, None] * np.float32(2 * np.pi / bins)
    along = (np.cos(angles) * x + np.sin(angles) * y).clip(0)
    votes = _ROW_CELLS @ (along * along * along / (x * x + y * y + 1e-12))
    cells = (votes.reshape(-1, _WIDTH) @ _COLUMN_CELLS[:views]).reshape(views, bins, -1)
    shares = np.sqrt(cells / (cells.sum(axis=1, keepdims=True) + 0.02))
    return unit_rows((shares - shares.mean(axis=1, keepdims=True)).reshape(views, -1))


def is_retired(fingerprint: str) -> bool:
    """Whether it is that of an earlier release's descriptor. A knowledge base has its frames, to describe again."""
    return not fingerprint.startswith(_FINGERPRINT)


class ImageBackbone(Protocol):
    """A pretrained image model gives each image an embedding."""

    name: str
    size: int
    fingerprint: str

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray: ...

    def patches(self, image: Image.Image) -> Patches: ...


class PlaceDescriptor:
    """A histogram of oriented gradients on a 6 x 12 grid, followed by a backbone's embedding if there is one.

    A frame with nothing in it, such as a black one, is described by zeros. Knowledge bases hold these vectors, so any
    change to them needs a new fingerprint.
    """

    def __init__(self, backbone: ImageBackbone | None = None) -> None:
        self._backbone = backbone
        self.backbone = None if backbone is None else backbone.name
        self.size = EDGES_SIZE + (0 if backbone is None else backbone.size)
        self.fingerprint = _FINGERPRINT if backbone is None else f"{_FINGERPRINT}+{backbone.fingerprint}"

    @classmethod
    def load(cls, backbone: str | None = None, device: Any = "cpu", **hub: Any) -> "PlaceDescriptor":
        """`backbone` is a folder or a Hub id."""
        if backbone is None:
            return cls()
        from data_builders.places.backbones import BackboneDescriptor

        return cls(BackboneDescriptor(backbone, device, **hub))

    def views(self, images: Sequence[Image.Image], count: int = len(VIEW_SHIFTS)) -> FloatArray:
        """Unit vectors (images, count, size): each image at the first `count` of `VIEW_SHIFTS`."""
        described = np.zeros((len(images), count, self.size), np.float32)
        for image, vectors in zip(images, described, strict=True):
            right, down = gradients(image)
            signed = np.sqrt(_SIGNED_SHARE) * _histograms(right, down, _DIRECTIONS, count)
            outline = np.sqrt(1 - _SIGNED_SHARE) * _histograms(*unsigned(right, down), _ORIENTATIONS, count)
            vectors[:, :EDGES_SIZE] = np.hstack([signed, outline])
        if self._backbone is not None and len(images):
            described[..., EDGES_SIZE:] = self._backbone(images)[:, None] * described.any(axis=2, keepdims=True)
        return unit_rows(described)

    def backbone_patches(self, image: Image.Image) -> list[Patches]:
        """Return the backbone's descriptors of a frame's parts, in a list that is empty if there is no backbone."""
        return [] if self._backbone is None else [self._backbone.patches(image)]

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        """(images, size), as a map holds them."""
        return self.views(images, 1)[:, 0]
