"""Starting the server or the ROS 2 node. What can be refused is refused before a model is loaded."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

from data_builders.errors import InputError
from data_builders.serving.vehicle import DrivingService


def serve(new_service: Callable[[], DrivingService], host: str, port: int) -> None:
    if not all(map(find_spec, ("fastapi", "fastapi_offline", "uvicorn"))):
        raise InputError("The server needs an extra: pip install 'kept-driving[serve]'")
    from data_builders.serving import server

    token = server.token_for(host)
    with server.listen(host, port) as listener:
        server.run(server.new_app(new_service(), token), listener)


def run_node(new_service: Callable[[], DrivingService], ros_arguments: Sequence[str]) -> None:
    if not find_spec("rclpy"):
        raise InputError("The node needs ROS 2. Source its setup.bash, with the Python that it was built for.")
    from data_builders.serving import ros_node

    ros_node.spin(new_service(), ros_arguments)
