"""`pipeline("driving-control")`."""

from typing import Any

import numpy as np

from data_builders.drives.windows import Window
from data_builders.files.frames import Frame, upright
from data_builders.hub.pipelines import BatchPipeline
from data_builders.sources import PathName
from memdccp.batching import frames_from_input
from memdccp.blending import Blending
from memdccp.configuration import STUB
from memdccp.controller import Control, Controller
from memdccp.modeling import BUNDLED, MemDCCPModel
from memdccp.retrieval import open_memory
from memdccp.stream import CAPACITY, ControlStream


def _window_of(item: Any) -> Window | None:
    """A stored row says where it is from, so that it does not recall its own command."""
    if isinstance(item, Window):
        return item
    if isinstance(item.get("drive"), str) and isinstance(item.get("frame"), int):
        return Window(str(item.get("id")), (), (np.nan, np.nan), item["drive"], item["frame"])
    return None


class DrivingControlPipeline(BatchPipeline):
    """This pipeline gives v and w for `{"frames": three images or paths}`, four frames apart and oldest first.

    `knowledge_base` replaces the model's own. `circuit` and the fields of `Blending` can come at each call too.
    """

    options = (*Blending.model_fields, "circuit")
    input_keys = ("frames",)
    stored_columns = ("circuit", "key")
    unused_columns = ("id", "drive", "origin", "frame", "target", "time", "features", "place")

    def __init__(self, model: MemDCCPModel, knowledge_base: PathName | None = None, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        self.memory = open_memory(model, knowledge_base)

    def _controller(self, options: dict[str, Any]) -> Controller:
        controller = Controller(self.model, self.memory, **options)
        controller.refresh()
        self.memory = controller.memory
        return controller

    def preprocess(self, item: Any) -> tuple[list[Frame], Window | None]:
        frames, window = frames_from_input(item), _window_of(item)
        rotate = self.memory.base.conventions.rotate if self.memory is not None and window is None else 0
        return [upright(frame, rotate) for frame in frames], window

    def _forward(self, inputs: list[tuple[list[Frame], Window | None]], **options: Any) -> list[Control]:
        shown, windows = zip(*inputs, strict=True)
        return self._controller(options).control(shown, windows)

    def stream(self, remember: bool = False, capacity: int = CAPACITY, **options: Any) -> ControlStream:
        """Return a stream, which is fed one frame at a time.

        Args:
            remember: keep each frame that comes with the driver's command, and search them by place.
            capacity: how many such frames are kept. The oldest make room.
            options: any of the pipeline's own, for this stream.
        """
        options = self.options_with(({"key": "place"} if remember else {}) | options)
        return ControlStream(self._controller(options), remember, capacity)


def register() -> None:
    """Make `pipeline("driving-control")` and `AutoModel` know memDCCP."""
    DrivingControlPipeline.register(STUB.task, MemDCCPModel, BUNDLED)
