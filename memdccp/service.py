"""memDCCP behind the server and the ROS 2 node."""

from collections import Counter
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import Field

from data_builders.drives.record import Drive
from data_builders.drives.windows import FRAMES, cut_windows
from data_builders.errors import InputError
from data_builders.hub.embedding import build_or_add
from data_builders.hub.pretrained import ModelName
from data_builders.knowledge.base import KnowledgeBase
from data_builders.serving import starting
from data_builders.serving.messages import EncodedFrame, Request, Step
from data_builders.serving.vehicle import DrivingService
from data_builders.sources import PathName
from memdccp.api.knowledge import build_knowledge_base, open_knowledge_base
from memdccp.driver import Driver
from memdccp.loading import load_model
from memdccp.pipeline import DrivingControlPipeline


class Frames(Request):
    frames: list[EncodedFrame] = Field(min_length=FRAMES, max_length=FRAMES, description="0.4 s apart, oldest first.")


class MemDCCPService(DrivingService):
    name, step_request, plan_request = "memdccp", Step, Frames

    def __init__(
        self,
        knowledge_base: PathName | None = None,
        model: ModelName = None,
        max_speed: float | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(knowledge_base)
        self._model, self._max_speed = load_model(model, device), max_speed
        if self.folder is None or self.stored():
            self.new_driver()  # so that a fault shows now

    def new_driver(self) -> Driver:
        return Driver(self.folder, self._model, max_speed=self._max_speed)

    def learn(self, drive: Drive, folder: Path) -> KnowledgeBase:
        windows = cut_windows(drive, (0, 1), 1, Counter())
        if len(windows) < 2:
            raise InputError(f"{drive.name}: is too short. memDCCP needs ten frames with no gap.")

        def add(base: KnowledgeBase) -> KnowledgeBase:
            open_knowledge_base(base.folder, self._model).add(windows)
            return KnowledgeBase(base.folder)

        return build_or_add(folder, lambda new: build_knowledge_base(windows, new, self._model), add)

    @cached_property
    def _pipeline(self) -> DrivingControlPipeline:
        return DrivingControlPipeline(self._model, self.folder, device=self._model.device)

    def plan(self, request: dict[str, Any]) -> dict[str, Any]:
        return self._pipeline(request)


def serve(
    knowledge_base: PathName | None = None,
    model: ModelName = None,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    max_speed: float | None = None,
    device: str | None = None,
) -> None:
    """Answer vehicles over HTTP, until it is interrupted. It needs the `serve` extra.

    Args:
        knowledge_base: the taught route, or a new folder to teach into.
        host: any but loopback needs a token in the environment's KEPT_TOKEN.
        port: 0 takes a free one.
        max_speed: in m/s. None is the most that the teacher did.
    """
    starting.serve(lambda: MemDCCPService(knowledge_base, model, max_speed, device), host, port)
