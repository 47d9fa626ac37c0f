"""Running the node until a signal ends it."""

import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import rclpy
from rclpy.executors import ExternalShutdownException, MultiThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from .node import DriverNode
from .parameters import ParameterError, Parameters, declared
from .vehicle import RemoteVehicle, StopError, Vehicle

_SPIN_S = 0.05
_STEP_TIMEOUT_S = 5.0  # the watchdog has stopped the robot long before
# Each of these would end or suspend the process, and leave its last command standing.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGTSTP", "SIGUSR1", "SIGUSR2", "SIGALRM", "SIGXCPU", "SIGBREAK")


def _note_signals() -> list[int]:
    """Return a list that each signal is added to. Under `nohup`, a closed terminal is still no reason to end."""
    received: list[int] = []
    for name in (name for name in _SIGNALS if hasattr(signal, name)):
        if name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda number, _: received.append(number))
    return received


def spin(name: str, new_vehicle: Callable[[Any], Vehicle], defaults: Parameters, arguments: Sequence[str]) -> None:
    """Run the node with ROS's `arguments`. Whatever ends it, its last command is to stop."""
    try:
        rclpy.init(args=[name, *arguments], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ParameterError(f"ROS cannot start: {error}") from error
    node, executor = DriverNode(name, new_vehicle, defaults), MultiThreadedExecutor(3)
    executor.add_node(node)
    signals = _note_signals()
    try:
        with suppress(ExternalShutdownException):
            while not signals:
                executor.spin_once(_SPIN_S)
    finally:
        node.wheels.stop_for_good()
        node.report("stopped", "The node has ended.")
        executor.shutdown()
        with suppress(StopError):
            node.discard()
        node.destroy_node()
        rclpy.try_shutdown()


def spin_with_a_server(client_class: Any, server_error: Any, arguments: Sequence[str]) -> None:
    """Run the node on `kept serve` or `memdccp serve`, through the two classes of `kept_client`."""

    def new_vehicle(node: Any) -> Vehicle:
        url, name = declared(node, "server", "http://127.0.0.1:8000"), declared(node, "vehicle", "robot")
        try:
            return RemoteVehicle(name, client_class(url), client_class(url, timeout=_STEP_TIMEOUT_S), server_error)
        except ValueError as error:
            raise ParameterError(str(error)) from error

    try:
        spin("kept_driver", new_vehicle, Parameters(), arguments)
    except ParameterError as error:
        raise SystemExit(f"error: {error}") from error
