"""`memdccp serve` and `memdccp ros`."""

from functools import partial
from typing import TYPE_CHECKING

from data_builders.command_line.serving import Host, Port, RosArguments, VehicleOptions

if TYPE_CHECKING:
    from data_builders.serving.vehicle import DrivingService


def _service(vehicle: VehicleOptions) -> "DrivingService":
    from memdccp.service import MemDCCPService

    return MemDCCPService(**vars(vehicle))


def serve(vehicle: VehicleOptions, host: Host = "127.0.0.1", port: Port = 8000) -> None:
    """Answer vehicles over HTTP: teach them a route, and drive it. The page /docs describes the requests.

    Example: memdccp serve --kb road-kb
    """
    from data_builders.serving import starting

    starting.serve(partial(_service, vehicle), host, port)


def ros(vehicle: VehicleOptions, arguments: RosArguments = None) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`.

    Example: memdccp ros --kb road-kb
    """
    from data_builders.serving import starting

    starting.run_node(partial(_service, vehicle), arguments or ())
