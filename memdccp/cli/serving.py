"""`memdccp serve` and `memdccp ros`."""

import memdccp
from data_builders.command_line.serving import Host, Port, RosArguments, VehicleOptions


def serve(vehicle: VehicleOptions, host: Host = "127.0.0.1", port: Port = 8000) -> None:
    """Answer vehicles over HTTP: teach them a route, and drive it. The page /docs describes the requests.

    Example: memdccp serve --kb road-kb
    """
    memdccp.serve(**vars(vehicle), host=host, port=port)


def ros(vehicle: VehicleOptions, arguments: RosArguments = None) -> None:
    """Run a ROS 2 node that turns `image` and `odom` into `cmd_vel`.

    Example: memdccp ros --kb road-kb
    """
    memdccp.ros(**vars(vehicle), arguments=arguments or ())
