"""The ROS 2 node. It stops the vehicle when frames or odometry stop coming, or a step is refused."""

import math
import signal
from collections import deque
from collections.abc import Sequence
from time import monotonic
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry, Path
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock
from rclpy.executors import ExternalShutdownException, MultiThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import CompressedImage, Image
from std_msgs.msg import String
from std_srvs.srv import SetBool, Trigger

from data_builders.control.driver import Command
from data_builders.control.odometry import driven
from data_builders.errors import InputError
from data_builders.files.ros_images import image_file
from data_builders.geometry import FloatArray, yaw_of_quaternion
from data_builders.serving.vehicle import DrivingService, Vehicle

_WATCH_S = 0.05
_LATEST = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
_LEVELS = {"driving": DiagnosticStatus.OK, "arrived": DiagnosticStatus.OK, "teaching": DiagnosticStatus.OK}
_LEVELS |= {"lost": DiagnosticStatus.WARN, "blocked": DiagnosticStatus.WARN, "stopped": DiagnosticStatus.ERROR}
_LEVELS |= {"refused": DiagnosticStatus.ERROR}


def _seconds(message: Any) -> float:
    return message.header.stamp.sec + message.header.stamp.nanosec / 1e9


class DriverNode(Node):
    """Frames and services take turns. Odometry and the watchdog run beside them, so that no step holds those up."""

    def __init__(self, service: DrivingService) -> None:
        super().__init__(f"{service.name}_driver")
        self._vehicle = Vehicle(service, service.name)
        self._timeout = self.declare_parameter("timeout", 0.5).value
        self._odometry: deque[Odometry] = deque(maxlen=64)
        self._commanded_at: float | None = None
        self._commands = self.create_publisher(Twist, "cmd_vel", 1)
        self._paths = self.create_publisher(Path, "plan", 1)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        if service.folder is None or service.stored():
            self._vehicle.reset()
        beside = MutuallyExclusiveCallbackGroup()
        readings = QoSProfile(depth=10, reliability=ReliabilityPolicy.BEST_EFFORT)
        self.create_subscription(Odometry, "odom", self._on_odometry, readings, callback_group=beside)
        self.create_timer(_WATCH_S, self._watch, callback_group=beside, clock=Clock())
        self.create_subscription(Image, "image", self._on_frame, _LATEST)
        self.create_subscription(CompressedImage, "image/compressed", self._on_frame, _LATEST)
        self.create_subscription(String, "~/goal", self._on_goal, 1)
        self.create_service(SetBool, "~/teach", self._on_teach)
        self.create_service(Trigger, "~/reset", self._on_reset)

    def _on_odometry(self, message: Odometry) -> None:
        self._odometry.append(message)

    def _pose_at(self, time: float) -> tuple[FloatArray, str]:
        """The nearest reading's, moved on to that time. Also the name of its frame."""
        nearest = min(list(self._odometry), key=lambda reading: abs(_seconds(reading) - time), default=None)
        if nearest is None or abs(late := time - _seconds(nearest)) > self._timeout:
            raise InputError(f"No odometry is stamped within {self._timeout} s of the frame.")
        pose, twist = nearest.pose.pose, nearest.twist.twist
        yaw = yaw_of_quaternion(pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w)
        then: Any = pose.position.x, pose.position.y, yaw
        return driven(then, twist.linear.x * late, twist.angular.z * late), nearest.header.frame_id

    def _report(self, state: str, why: str = "", **values: Any) -> None:
        status = DiagnosticStatus(
            level=_LEVELS[state], name=self.get_name(), message=f"{state}: {why}" if why else state
        )
        status.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)

    def stop(self, why: str) -> None:
        if not self._vehicle.is_teaching:
            self._commands.publish(Twist())
        self._report("stopped", why)

    def _publish(self, command: Command, stamp: Any, frame_id: str) -> None:
        twist, path, points = Twist(), Path(), self._vehicle.planned_path()
        twist.linear.x, twist.angular.z = float(command.v), float(command.w)
        self._commands.publish(twist)
        self._commanded_at = monotonic()
        path.header.stamp, path.header.frame_id = stamp, frame_id
        for x, y in [] if points is None else points.tolist():
            point = PoseStamped(header=path.header)
            point.pose.position.x, point.pose.position.y = x, y
            path.poses.append(point)
        self._paths.publish(path)
        place = {} if command.place is None else command.place.to_json()
        self._report(command.status, **place, **({"reason": command.reason} if command.reason else {}))

    def _on_frame(self, message: Any) -> None:
        try:
            pose, frame_id = self._pose_at(_seconds(message))
            command = self._vehicle.step(image_file(message, "The camera"), _seconds(message), pose)
        except InputError as error:
            self.stop(str(error))
            return
        if command is None:
            self._report("teaching")
        else:
            self._publish(command, message.header.stamp, frame_id)

    def _on_goal(self, message: String) -> None:
        """A topic has no answer, so a refusal is logged and reported. The vehicle then keeps its old goal."""
        try:
            self._vehicle.go_to(message.data)
        except InputError as error:
            self.get_logger().error(str(error))
            self._report("refused", str(error))

    def _watch(self) -> None:
        silent_for = -math.inf if self._commanded_at is None else monotonic() - self._commanded_at
        if silent_for > self._timeout:
            self.stop(f"No frame has given a command for {silent_for:.1f} s.")

    def _on_teach(self, request: Any, response: Any) -> Any:
        """True starts a pass. False saves it."""
        try:
            if request.data:
                self.stop("Teaching starts.")
                self._vehicle.teach()
                self._commanded_at, response.message = None, "Drive the route now."
            else:
                response.message = "Saved {drive}.".format(**self._vehicle.save())
                self._vehicle.reset()
            response.success = True
        except InputError as error:
            response.message = str(error)
        return response

    def _on_reset(self, _: Any, response: Any) -> Any:
        """It also discards a pass that is being taught."""
        try:
            self._vehicle.discard()
            self.stop("A new run starts.")
            self._odometry.clear()
            self._vehicle.reset()
            response.success = True
        except InputError as error:
            response.message = str(error)
        return response


def spin(service: DrivingService, arguments: Sequence[str]) -> None:
    """Until it is interrupted. Whatever ends it, its last command is to stop."""
    rclpy.init(args=[service.name, *arguments], signal_handler_options=SignalHandlerOptions.NO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    node, executor = DriverNode(service), MultiThreadedExecutor(3)
    executor.add_node(node)
    try:
        while True:
            executor.spin_once(_WATCH_S)
    except (KeyboardInterrupt, ExternalShutdownException):
        pass
    finally:
        executor.shutdown()
        node.stop("The node has ended.")
        node.destroy_node()
        rclpy.try_shutdown()
