"""memDCCP behind the server and the ROS 2 node."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field

from data_builders.drives.record import Drive
from data_builders.drives.windows import FRAMES, Window, cut_windows
from data_builders.errors import TooShortError
from data_builders.files.frames import upright
from data_builders.reading.windows import read_windows
from data_builders.runtime.turns import turn_at
from data_builders.serving import starting
from data_builders.serving.messages import EncodedFrame, Request, Step
from data_builders.serving.vehicle import DrivingService
from data_builders.sources import PathName
from memdccp.api.knowledge import build_knowledge_base, open_knowledge_base
from memdccp.batching import frames_from_input
from memdccp.driver import Driver
from memdccp.loading import controller_of, load_network

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


class Frames(Request):
    frames: list[EncodedFrame] = Field(min_length=FRAMES, max_length=FRAMES, description="0.4 s apart, oldest first.")


class MemDCCPService(DrivingService):
    name, step_request, plan_request = "memdccp", Step, Frames

    def __init__(
        self,
        knowledge_base: PathName | None = None,
        model: "ModelName" = None,
        max_speed: float | None = None,
        device: str | None = None,
        *,
        footprint: tuple[float, float] | None = None,
        goal: str | None = None,
        changes: bool = True,
        detector: str | None = None,
        rotate: int | None = None,
    ) -> None:
        super().__init__(knowledge_base, footprint, goal, rotate)
        self._seeing: dict[str, Any] = {"changes": changes, "detector": detector}
        self._model: Any = load_network(model, device)
        self._max_speed = max_speed
        self.check_driver()

    def new_driver(self) -> Driver:
        return Driver(self.folder, self._model, max_speed=self._max_speed, footprint=self.footprint, **self._seeing)

    def new_pipeline(self) -> Callable[..., dict[str, Any]]:
        """It gives the pipeline's result without transformers, so that an exported network can serve."""
        controller = controller_of(self._model, self.folder)

        def control(request: dict[str, Any]) -> dict[str, Any]:
            with turn_at(self._model):
                controller.refresh()
                frames = [upright(frame, controller.conventions.rotate) for frame in frames_from_input(request)]
                return controller.control([frames])[0].to_json()

        return control

    def cut_samples(self, drive: Drive) -> list[Window]:
        windows = cut_windows(drive, (0, 1), 1, Counter())
        if len(windows) < 2:
            raise TooShortError(f"{drive.name}: is too short. memDCCP needs ten frames with no gap.")
        return windows

    def build_knowledge_base(self, samples: Sequence[Window], folder: Path) -> None:
        windows = replace(read_windows(samples), conventions=self.conventions())
        build_knowledge_base(windows, folder, self._model)

    def add_samples(self, samples: Sequence[Window], folder: Path) -> None:
        open_knowledge_base(folder, self._model).add(samples)


def serve(
    knowledge_base: PathName | None = None,
    model: "ModelName" = None,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    max_speed: float | None = None,
    footprint: tuple[float, float] | None = None,
    goal: str | None = None,
    rotate: int | None = None,
    changes: bool = True,
    detector: str | None = None,
    device: str | None = None,
) -> None:
    """Answer vehicles over HTTP, until it is interrupted. It needs the `serve` extra.

    Args:
        knowledge_base: the taught route, or a new folder to teach into.
        model: as in `Driver`. FILE.onnx needs no PyTorch.
        host: any but loopback needs a token in the environment's KEPT_TOKEN.
        port: 0 takes a free one.
        max_speed: in m/s. None is the most that the teacher did.
        footprint: the vehicles' length and width in metres.
        goal: the taught drive to whose end each vehicle goes, until it is given another.
        rotate: the degrees by which to turn frames clockwise, when teaching into a new folder, which remembers it.
        changes, detector: what the vehicles stop for, as in `Driver`.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    vehicle: dict[str, Any] = {"footprint": footprint, "goal": goal, "changes": changes, "detector": detector}
    starting.serve(
        lambda: MemDCCPService(knowledge_base, model, max_speed, device, rotate=rotate, **vehicle), host, port
    )


def ros(
    knowledge_base: PathName | None = None,
    model: "ModelName" = None,
    *,
    arguments: Sequence[str] = (),
    max_speed: float | None = None,
    footprint: tuple[float, float] | None = None,
    goal: str | None = None,
    rotate: int | None = None,
    changes: bool = True,
    detector: str | None = None,
    device: str | None = None,
) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`, until it is interrupted.

    `arguments` are remappings and parameters for ROS. The other arguments are `serve`'s.
    """
    vehicle: dict[str, Any] = {"footprint": footprint, "goal": goal, "changes": changes, "detector": detector}
    starting.run_node(
        lambda: MemDCCPService(knowledge_base, model, max_speed, device, rotate=rotate, **vehicle), arguments
    )
