"""The ROS 2 node on a model in its own process, for `kept ros` and `memdccp ros`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from data_builders.errors import InputError
from data_builders.files.ros_images import image_file
from data_builders.ros import running
from data_builders.ros.parameters import ParameterError, Parameters
from data_builders.ros.vehicle import StopError
from data_builders.serving.vehicle import DrivingService, Vehicle


@contextmanager
def _refusals_as_stops() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise StopError(str(error)) from error


class _LocalVehicle:
    def __init__(self, service: DrivingService) -> None:
        self._vehicle = Vehicle(service, service.name)

    @_refusals_as_stops()
    def step(self, image: Any, time: float, pose: list[float], clearance: list[float] | None) -> dict[str, Any]:
        return self._vehicle.step(image_file(image, "The camera"), time, pose, clearance=clearance).model_dump()

    @_refusals_as_stops()
    def reset(self) -> None:
        self._vehicle.reset()

    @_refusals_as_stops()
    def go_to(self, goal: str) -> None:
        self._vehicle.go_to(goal)

    @_refusals_as_stops()
    def teach(self) -> None:
        self._vehicle.teach()

    @_refusals_as_stops()
    def save(self) -> str:
        return self._vehicle.save()["drive"]

    def discard(self) -> None:
        self._vehicle.discard()


def spin(service: DrivingService, arguments: Sequence[str]) -> None:
    """Run the node until it is interrupted. Whatever ends it, its last command is to stop."""
    length, width = service.footprint or (0.0, 0.0)
    defaults = Parameters(length=length, width=width)
    try:
        running.spin(f"{service.name}_driver", lambda _: _LocalVehicle(service), defaults, arguments)
    except ParameterError as error:
        raise InputError(str(error)) from error
