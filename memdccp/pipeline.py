"""`pipeline("driving-control")`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.windows import FRAMES, SPACING
from data_builders.errors import InputError
from data_builders.files.frames import as_frame
from data_builders.models.pipelines import BatchPipeline
from memdccp.batching import read_pictures, resized
from memdccp.blending import Blending
from memdccp.configuration import STUB
from memdccp.controller import Control, Controller, ControlStream
from memdccp.modeling import BUNDLED, MemDCCPModel
from memdccp.retrieval import open_memory


class DrivingControlPipeline(BatchPipeline):
    """Gives v and w for `{"frames": three images or paths}`, which are four frames apart and oldest first.

    `knowledge_base` replaces the model's own. `circuit` and the fields of `Blending` can come at each call too.
    """

    options = (*Blending.model_fields, "circuit")

    def __init__(self, model: MemDCCPModel, knowledge_base: str | Path | None = None, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        self.memory = open_memory(model, knowledge_base)

    def _controller(self, options: dict[str, Any]) -> Controller:
        controller = Controller(self.model, self.memory, **options)
        controller.refresh()
        self.memory = controller.memory
        return controller

    def preprocess(self, item: Any) -> np.ndarray:
        frames = item.get("frames") if isinstance(item, Mapping) else None
        if frames is None or isinstance(frames, str) or not hasattr(frames, "__len__") or len(frames) != FRAMES:
            raise InputError(f'Give {{"frames": ...}} with three images, {SPACING} frames apart and oldest first.')
        return np.array([resized(as_frame(frame), self.model.config) for frame in frames])

    def _forward(self, windows: list[np.ndarray], **options: Any) -> list[Control]:
        return self._controller(options).correct(read_pictures(self.model, np.array(windows)))

    def stream(self, **options: Any) -> ControlStream:
        return ControlStream(self._controller(self.options_with(options)))


def register() -> None:
    """Make `pipeline("driving-control")` and `AutoModel` know memDCCP."""
    DrivingControlPipeline.register(STUB.task, MemDCCPModel, BUNDLED)
