"""The node. It stops the robot when frames or odometry stop coming, or when a step is refused."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import CompressedImage, Image, LaserScan, Range
from std_msgs.msg import String
from std_srvs.srv import SetBool, Trigger

from .clearance import RangeSensors
from .frames import Mounts, seconds_of
from .odometry import OdometryBuffer
from .parameters import Parameters, read_parameters
from .subscribing import SensorSubscription
from .vehicle import StopError, Vehicle
from .wheels import Wheels

_WATCH_S, _DISCOVERY_S = 0.05, 0.5
_LEVELS = {
    **dict.fromkeys(("driving", "arrived", "teaching"), DiagnosticStatus.OK),
    **dict.fromkeys(("lost", "blocked"), DiagnosticStatus.WARN),
    **dict.fromkeys(("stopped", "refused"), DiagnosticStatus.ERROR),
}


class DriverNode(Node):
    """Frames and services take turns. The clock, the other sensors and the watchdog run beside them.

    Args:
        new_vehicle: is given the node, whose parameters it may declare and read.
    """

    def __init__(self, name: str, new_vehicle: Callable[[Any], Vehicle], defaults: Parameters) -> None:
        super().__init__(name)
        self._settings = read_parameters(self, defaults)
        self._vehicle = new_vehicle(self)
        self._first_goal = self._settings.goal
        self._is_teaching = self._is_ready = False
        self._commanded_at: float | None = None
        self._last_stamp: float | None = None
        self._warning: str | None = None
        self.wheels = Wheels(self, self._settings)
        self._paths = self.create_publisher(Path, "plan", 1)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._mounts = Mounts()
        self._odometry = OdometryBuffer(self._mounts, self._settings.timeout)
        self._ranges = RangeSensors(self._mounts, self._settings)
        with suppress(StopError):  # the route may be yet to be taught, and the first frame tries again
            self._start_a_run()
        self._listen()

    def _camera_topics(self) -> list[str]:
        """A topic that was remapped comes first. Of a camera's two forms, the compressed one does otherwise."""
        return [self.resolve_topic_name(name) for name in ("image/compressed", "image")] + [
            f"{self.resolve_topic_name('image')}/compressed"
        ]

    def _listen(self) -> None:
        in_turn = MutuallyExclusiveCallbackGroup()
        self._camera = SensorSubscription(
            self, self._camera_topics(), [Image, CompressedImage], self._on_frame, in_turn
        )
        self._range_topics = [
            SensorSubscription(self, [topic], [LaserScan, Range], partial(self._ranges.add, topic))
            for topic in self._ranges.topics
        ]
        self.create_subscription(Odometry, "odom", self._odometry.add, qos_profile_sensor_data)
        with suppress(ImportError):  # ROS's own packages have it, but its wheels on PyPI do not
            from tf2_msgs.msg import TFMessage

            latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
            self.create_subscription(TFMessage, "/tf_static", self._on_mounts, latched, callback_group=in_turn)
        self.create_subscription(String, "~/goal", self._on_goal, 1, callback_group=in_turn)
        self.create_service(SetBool, "~/teach", self._on_teach, callback_group=in_turn)
        self.create_service(Trigger, "~/reset", self._on_reset, callback_group=in_turn)
        self.create_timer(_WATCH_S, self._watch, clock=Clock())
        self.create_timer(_DISCOVERY_S, self._discover, clock=Clock())

    def _now(self) -> float:
        return self.get_clock().now().nanoseconds / 1e9

    def report(self, state: str, why: str = "", **values: Any) -> None:
        level = _LEVELS[state]
        if self._warning is not None:
            level, values = max(level, DiagnosticStatus.WARN), values | {"warning": self._warning}
        status = DiagnosticStatus(level=level, name=self.get_name(), message=f"{state}: {why}" if why else state)
        status.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)

    def stop(self, why: str) -> None:
        self.wheels.stop()
        self.report("stopped", why)

    def _discover(self) -> None:
        for subscription in self._range_topics:
            subscription.look_for_publishers()
        if not self._camera.look_for_publishers():
            self.stop(f"No camera publishes on {' or '.join(self._camera.topics)}.")
        warning = self.wheels.mismatch()
        if warning is not None and warning != self._warning:
            self.get_logger().warning(warning)
        self._warning = warning

    def _watch(self) -> None:
        commanded_at = self._commanded_at
        if commanded_at is not None and (silent_for := abs(self._now() - commanded_at)) > self._settings.timeout:
            self.stop(f"No frame has given a command for {silent_for:.1f} s.")

    def _on_mounts(self, message: Any) -> None:
        for transform in message.transforms:
            self._mounts.add(transform)

    def _start_a_run(self) -> None:
        self._is_ready = False
        self._vehicle.reset()
        if self._first_goal:
            self._vehicle.go_to(self._first_goal)
        self._odometry.forget_the_ground()
        self._is_ready, self._first_goal, self._commanded_at = True, "", None

    def _require_fresh(self, stamp: float) -> None:
        age = self._now() - stamp
        if abs(age) > self._settings.timeout:
            raise StopError(
                f"The frame is stamped {abs(age):.1f} s {'before' if age > 0 else 'after'} the node's clock. "
                "Check the link and the clocks, and in a simulation give the parameter use_sim_time."
            )

    def _record(self, image: Any, stamp: float) -> None:
        answer = self._vehicle.step(image, stamp, self._odometry.pose_at(stamp)[0], None)
        if answer["status"] != "teaching":
            raise StopError("The server has lost the pass that was being taught. Call ~/reset, and teach it again.")
        self.report("teaching")

    def _drive(self, image: Any, stamp: float) -> None:
        if not self._is_ready:
            self._start_a_run()
        self._require_fresh(stamp)
        pose, frame_id, ground = self._odometry.pose_at(stamp)
        answer = self._vehicle.step(image, stamp, pose, self._ranges.clearance_at(stamp))
        self._require_fresh(stamp)  # a late command is a wrong one
        stands_by = answer["status"] in ("lost", "arrived") and not answer["v"] and not answer["w"]
        if stands_by and self._commanded_at is not None:
            self.wheels.stop()
        else:
            self.wheels.drive(float(answer["v"]), float(answer["w"]))
        self._commanded_at = self._now()
        self._publish_path(np.reshape(answer["path"] or [], (-1, 2)) @ ground.T, image.header.stamp, frame_id)
        reason = {"reason": answer["reason"]} if answer["reason"] else {}
        self.report(answer["status"], **(answer["place"] or {}), **reason)

    def _publish_path(self, points: np.ndarray, stamp: Any, frame_id: str) -> None:
        path = Path()
        path.header.stamp, path.header.frame_id = stamp, frame_id
        for x, y, z in points.tolist():
            point = PoseStamped(header=path.header)
            point.pose.position.x, point.pose.position.y, point.pose.position.z = x, y, z
            path.poses.append(point)
        self._paths.publish(path)

    def _on_frame(self, image: Any) -> None:
        stamp = seconds_of(image.header.stamp)
        if stamp == self._last_stamp:  # the same picture again, which the watchdog notices if it goes on
            return
        self._last_stamp = stamp
        try:
            if self._is_teaching:
                self._record(image, stamp)
            else:
                self._drive(image, stamp)
        except StopError as error:
            self.stop(str(error))

    def _on_goal(self, message: Any) -> None:
        """A topic has no answer, so a refusal is logged and reported. The robot then keeps its old goal."""
        try:
            self._vehicle.go_to(message.data)
            self._first_goal = ""
        except StopError as error:
            self.get_logger().error(str(error))
            self.report("refused", str(error))

    def _on_teach(self, request: Any, response: Any) -> Any:
        """True starts a pass. False saves it."""
        try:
            if request.data:
                self.stop("Teaching starts.")
                self._vehicle.teach()
                self._is_teaching, self._commanded_at, response.message = True, None, "Drive the route now."
            else:
                response.message = f"Saved {self._vehicle.save()}."
                self._is_teaching = False
                self._start_a_run()
            response.success = True
        except StopError as error:
            response.message = f"{response.message} {error}".strip()
        return response

    def _on_reset(self, _: Any, response: Any) -> Any:
        """It also discards a pass that is being taught."""
        try:
            self.stop("A new run starts.")
            self.discard()
            self._start_a_run()
            response.success = True
        except StopError as error:
            response.message = str(error)
        return response

    def discard(self) -> None:
        if self._is_teaching:
            self._vehicle.discard()
            self._is_teaching = False
