"""`kept serve` and `kept ros`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from data_builders.command_line.serving import Host, Port, RosArguments, VehicleOptions

if TYPE_CHECKING:
    from data_builders.serving.vehicle import DrivingService

Wait = Annotated[float, typer.Option(min=0, max=60, help="Seconds that a step waits for a new plan.")]


def _service(vehicle: VehicleOptions, wait: float) -> "DrivingService":
    from kept.service import KeptService

    return KeptService(**vars(vehicle), wait=wait)


def serve(vehicle: VehicleOptions, host: Host = "127.0.0.1", port: Port = 8000, wait: Wait = 0.025) -> None:
    """Answer vehicles over HTTP: teach them a route, and drive it. The page /docs describes the requests.

    Example: kept serve --kb road-kb
    """
    from data_builders.serving import starting

    starting.serve(partial(_service, vehicle, wait), host, port)


def ros(vehicle: VehicleOptions, arguments: RosArguments = None, wait: Wait = 0.025) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`.

    Example: kept ros --kb road-kb
    """
    from data_builders.serving import starting

    starting.run_node(partial(_service, vehicle, wait), arguments or ())
