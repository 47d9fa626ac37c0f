"""The network's window of a camera that runs at any rate."""

from functools import lru_cache

import numpy as np

from data_builders.control.trail import Trail
from data_builders.drives.windows import FRAMES, SPACING, SPAN
from data_builders.files.frames import Frame
from memdccp.batching import Network, NetworkOutputs, read_pictures, resized

FRAME_S = 0.1
"""Between the frames that a window counts, where frames come with their time."""
WINDOW_TIMES = np.arange(1 - FRAMES, 1) * SPACING * FRAME_S


class WindowReader:
    """Runs the network on the last frames of a trail, and resizes each frame once."""

    def __init__(self, model: Network) -> None:
        self._model, self._resized = model, lru_cache(4 * SPAN)(lambda frame: resized(frame, model.config))
        blank = np.zeros((1, FRAMES, model.config.image_height, model.config.image_width, 3), np.uint8)
        read_pictures(model, blank)  # the first window converts the network, which must not hold up a step

    def __call__(self, trail: Trail) -> tuple[tuple[Frame, ...], NetworkOutputs]:
        frames = trail.frames_at(trail.times[-1] + WINDOW_TIMES)
        return frames, read_pictures(self._model, np.array([[self._resized(frame) for frame in frames]]))
