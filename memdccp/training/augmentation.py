"""Changes of colour and weather. One draw serves all frames of a window."""

import numpy as np

from data_builders.geometry import FloatArray


def recoloured(pictures: FloatArray, rng: np.random.Generator) -> FloatArray:
    """(frames, height, width, 3) with another saturation, tint, contrast and brightness."""
    saturation, contrast, brightness = rng.uniform((0.5, 0.6, -40), (1.3, 1.3, 40))
    mixing = (saturation * np.eye(3) + (1 - saturation) / 3) * rng.uniform(0.85, 1.15, 3) * contrast
    return pictures @ mixing.astype(np.float32) + np.float32(128 * (1 - contrast) + brightness)


def weathered(pictures: FloatArray, rng: np.random.Generator) -> FloatArray:
    """With fog that thickens upwards, a band of shadow, or speckle such as rain and snow make."""
    kind, (_, height, width, _) = rng.integers(3), pictures.shape
    if kind == 0:
        fog = (rng.uniform(0.2, 0.7) * np.linspace(1, 0.3, height, dtype=np.float32))[:, None, None]
        return pictures * (1 - fog) + np.float32(rng.uniform(150, 240)) * fog
    if kind == 1:
        across = np.linspace(0, 1, width) + rng.uniform(-1, 1) * np.linspace(0, 1, height)[:, None] - rng.random()
        return pictures * np.where(abs(across) < rng.uniform(0.1, 0.4), rng.uniform(0.4, 0.8), 1)[..., None].astype(
            np.float32
        )
    return pictures + rng.uniform(5, 50) * rng.standard_normal((*pictures.shape[:3], 1), dtype=np.float32)
