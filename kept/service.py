"""KEPT behind the server and the ROS 2 node."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from data_builders.drives.clip import PAST_TIMES, STEP_S, Clip
from data_builders.drives.cutting import cut_clips
from data_builders.drives.manoeuvres import LONGEST_INSTRUCTION
from data_builders.drives.record import Drive
from data_builders.errors import TooShortError
from data_builders.hub.pretrained import ModelName
from data_builders.reading.clips import read_clips
from data_builders.serving import starting
from data_builders.serving.messages import EncodedFrame, Number, Point, Pose, Request, Step
from data_builders.serving.vehicle import DrivingService
from data_builders.sources import PathName
from kept.api.knowledge import build_knowledge_base, open_knowledge_base
from kept.driver import Driver
from kept.pipeline import TrajectoryPlanningPipeline
from kept.planning.inputs import clip_from_input
from kept.planning.loading import load_model


class Forecast(Request):
    """Of another road user, at 10 Hz in the vehicle's present frame."""

    trajectories: list[Annotated[list[Point], Field(min_length=2, max_length=100)]] = Field(min_length=1, max_length=16)
    probabilities: list[Number] = Field(min_length=1, max_length=16)
    id: str | None = Field(None, max_length=200)
    size: Point | None = None
    heading: Number | None = None


class _Guided(Request):
    command: Literal["left", "straight", "right", "stop"] | None = None
    forecasts: list[Forecast] | None = Field(None, max_length=128)


class GuidedStep(Step, _Guided):
    """Give `pose`, or both `speed` and `yaw_rate`."""


class Scene(_Guided):
    history: list[Point] = Field(min_length=2, max_length=7, description="0.5 s apart, and ending at (0, 0).")
    frames: list[EncodedFrame] | None = Field(None, max_length=7)
    pose: Pose | None = None
    status: Annotated[list[Number], Field(min_length=4, max_length=4)] | None = Field(
        None, description="Speed, forward and left acceleration, and yaw. If it is given, the model is shown it."
    )
    instruction: str | None = Field(None, max_length=LONGEST_INSTRUCTION, description="For a model that reads words.")
    horizon_seconds: float | None = Field(None, ge=0.5, le=8, description="How far the plan reaches, in steps of 0.5.")


class KeptService(DrivingService):
    name, step_request, plan_request = "kept", GuidedStep, Scene

    def __init__(
        self,
        knowledge_base: PathName | None = None,
        model: ModelName = None,
        max_speed: float | None = None,
        device: str | None = None,
        wait: float = 0.025,
        *,
        footprint: tuple[float, float] | None = None,
        goal: str | None = None,
        changes: bool = True,
        detector: str | None = None,
        rotate: int | None = None,
    ) -> None:
        super().__init__(knowledge_base, footprint, goal, rotate)
        self._seeing: dict[str, Any] = {"changes": changes, "detector": detector}
        self._model = load_model(model, device)
        self._max_speed = max_speed
        self._wait = wait
        self.check_driver()

    def new_driver(self) -> Driver:
        return Driver(
            self.folder,
            self._model,
            max_speed=self._max_speed,
            footprint=self.footprint,
            wait=self._wait,
            **self._seeing,
        )

    def new_pipeline(self) -> TrajectoryPlanningPipeline:
        return TrajectoryPlanningPipeline(self._model, self.folder, device=self._model.device, **self._seeing)

    def plan(self, request: dict[str, Any]) -> dict[str, Any]:
        """A past that is shorter than the model's is filled in, as if the vehicle had driven alike before it."""
        rows = min(len(request["history"]), len(request.get("frames") or PAST_TIMES))
        clip = clip_from_input(request, position=True, history_seconds=max(rows - 1, 1) * STEP_S)
        pipeline: Any = self._pipeline
        clip = pipeline.with_upright_frames(clip)
        return pipeline(clip, ego_status="status" in request, horizon_seconds=request.get("horizon_seconds"))

    def cut_samples(self, drive: Drive) -> list[Clip]:
        clips = [clip for clip in cut_clips(drive) if clip.future is not None]
        if not clips:
            raise TooShortError(f"{drive.name}: is too short. KEPT needs 6 s of a drive with no gap.")
        return clips

    def build_knowledge_base(self, samples: Sequence[Clip], folder: Path) -> None:
        clips = replace(read_clips(samples), conventions=self.conventions())
        build_knowledge_base(clips, folder, self._model)

    def add_samples(self, samples: Sequence[Clip], folder: Path) -> None:
        open_knowledge_base(folder, self._model).add(samples)


def serve(
    knowledge_base: PathName | None = None,
    model: ModelName = None,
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
    wait: float = 0.025,
) -> None:
    """Answer vehicles over HTTP, until it is interrupted. It needs the `serve` extra.

    Args:
        knowledge_base: the taught route, or a new folder to teach into.
        host: any but loopback needs a token in the environment's KEPT_TOKEN.
        port: 0 takes a free one.
        max_speed: in m/s. None is the most that the teacher did.
        footprint: the vehicles' length and width in metres.
        goal: the taught drive to whose end each vehicle goes, until it is given another.
        rotate: the degrees by which to turn frames clockwise, when teaching into a new folder, which remembers it.
        changes, detector: what the vehicles stop for, as in `Driver`.
        wait: the seconds for which a step waits for a new plan.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    vehicle: dict[str, Any] = {"footprint": footprint, "goal": goal, "changes": changes, "detector": detector}
    starting.serve(
        lambda: KeptService(knowledge_base, model, max_speed, device, wait, rotate=rotate, **vehicle), host, port
    )


def ros(
    knowledge_base: PathName | None = None,
    model: ModelName = None,
    *,
    arguments: Sequence[str] = (),
    max_speed: float | None = None,
    footprint: tuple[float, float] | None = None,
    goal: str | None = None,
    rotate: int | None = None,
    changes: bool = True,
    detector: str | None = None,
    device: str | None = None,
    wait: float = 0.025,
) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`, until it is interrupted.

    `arguments` are remappings and parameters for ROS. The other arguments are `serve`'s.
    """
    vehicle: dict[str, Any] = {"footprint": footprint, "goal": goal, "changes": changes, "detector": detector}
    starting.run_node(
        lambda: KeptService(knowledge_base, model, max_speed, device, wait, rotate=rotate, **vehicle), arguments
    )
