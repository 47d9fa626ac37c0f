"""Frames that tell nothing about the road ahead.

A small model that has seen one renderer reads bends into any other picture. Shown these beside its usual frames, it
learns to plan from motion and memory when a camera's pictures are unlike those that it knows.
"""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from data_builders.files.frames import Frame, decode, encode
from data_builders.geometry import FloatArray

_WIDTH, _HEIGHT = 128, 64


def _clouds(rng: np.random.Generator, roughness: float) -> FloatArray:
    """(height, width, 1) noise of unit variance with detail at every scale, as photographs have."""
    frequency = np.hypot(np.fft.fftfreq(_HEIGHT)[:, None], np.fft.rfftfreq(_WIDTH) * rng.uniform(0.6, 2.5))
    phases = np.exp(2j * np.pi * rng.random(frequency.shape))
    noise = np.fft.irfft2(phases / (frequency + 0.01) ** roughness)
    return ((noise - noise.mean()) / noise.std())[..., None]


@dataclass(frozen=True)
class DistractorFrame:
    """`frame` through another lens, with a photograph's texture and other colours. `seed` decides how."""

    frame: Frame
    seed: int

    def exists(self) -> bool:
        return self.frame.exists()

    def read(self) -> bytes:
        rng, image = np.random.default_rng(self.seed), decode(self.frame)
        left, top, right, bottom = rng.uniform(0, 0.3, 4) * rng.integers(2) * np.tile(image.size, 2)
        box = left, top, image.width - right, image.height - bottom
        pixels = np.asarray(image.resize((_WIDTH, _HEIGHT), Image.Resampling.BILINEAR, box)) / 255
        if rng.random() < 0.6:  # foliage, rock or furniture
            patches = _clouds(rng, 1.7) + np.linspace(1, -1, _HEIGHT)[:, None, None] > rng.uniform(-0.3, 1.0)
            pixels = np.where(patches, rng.uniform(0.03, 0.6) * rng.uniform(0.7, 1.3, 3), pixels)
        pixels = pixels * np.exp(rng.uniform(0.1, 0.5) * _clouds(rng, rng.uniform(0.6, 1.6)))
        grey = pixels.mean(axis=2, keepdims=True)
        pixels = (grey + rng.uniform(-0.2, 1.2) * (pixels - grey)).clip(0, 1) ** rng.uniform(0.5, 1.5)
        return encode(Image.fromarray((255 * pixels).astype(np.uint8)), "BMP")

    def __str__(self) -> str:
        return f"a distractor made of {self.frame}"
