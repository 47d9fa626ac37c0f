"""`kept serve` and `kept ros`."""

from typing import Annotated

import typer

import kept
from data_builders.command_line.serving import Host, Port, RosArguments, VehicleOptions

Wait = Annotated[float, typer.Option(min=0, max=60, help="Seconds that a step waits for a new plan.")]


def serve(vehicle: VehicleOptions, host: Host = "127.0.0.1", port: Port = 8000, wait: Wait = 0.025) -> None:
    """Answer vehicles over HTTP: teach them a route, and drive it. The page /docs describes the requests.

    Example: kept serve --kb road-kb
    """
    kept.serve(**vars(vehicle), host=host, port=port, wait=wait)


def ros(vehicle: VehicleOptions, arguments: RosArguments = None, wait: Wait = 0.025) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`.

    Example: kept ros --kb road-kb
    """
    from kept import service

    service.ros(**vars(vehicle), arguments=arguments or (), wait=wait)
