"""Sending commands to the robot's base, in the type of message that it takes."""

import math
from threading import Lock
from typing import Any

from geometry_msgs.msg import Twist, TwistStamped
from rclpy.duration import Duration

from .parameters import ParameterError, Parameters
from .vehicle import StopError

_MESSAGES = {
    "twist": ("cmd_vel", "geometry_msgs/msg/Twist"),
    "twist_stamped": ("cmd_vel", "geometry_msgs/msg/TwistStamped"),
    "ackermann": ("drive", "ackermann_msgs/msg/AckermannDriveStamped"),
}
_STOPS = 10  # zero commands in a row, in case some are lost


def _message_class(command_type: str) -> Any:
    if command_type != "ackermann":
        return TwistStamped if command_type == "twist_stamped" else Twist
    try:
        from ackermann_msgs.msg import AckermannDriveStamped
    except ImportError as error:
        raise ParameterError("command_type is ackermann, which needs ROS's package ackermann_msgs.") from error
    return AckermannDriveStamped


class Wheels:
    """After it has stopped the robot it falls silent, so that a joystick on the same topic can take over."""

    def __init__(self, node: Any, parameters: Parameters) -> None:
        self._node, self._parameters = node, parameters
        topic, self._type_name = _MESSAGES[parameters.command_type]
        self._publisher = node.create_publisher(_message_class(parameters.command_type), topic, 1)
        self._lock = Lock()
        self._stops_left = 0
        self._has_ended = False

    def _message(self, speed: float, yaw_rate: float) -> Any:
        message, parameters = self._publisher.msg_type(), self._parameters
        if parameters.command_type != "twist":
            message.header.stamp = self._node.get_clock().now().to_msg()
            message.header.frame_id = parameters.base_frame
        if parameters.command_type != "ackermann":
            twist = getattr(message, "twist", message)
            twist.linear.x, twist.angular.z = speed, yaw_rate
        elif speed:
            message.drive.speed = speed
            message.drive.steering_angle = math.atan(parameters.wheelbase * yaw_rate / speed)
        elif yaw_rate:
            raise StopError("The route turns on the spot here, which steered wheels cannot.")
        return message

    def drive(self, speed: float, yaw_rate: float) -> None:
        with self._lock:
            if not self._has_ended:
                self._publisher.publish(self._message(speed, yaw_rate))
                self._stops_left = _STOPS

    def stop(self) -> None:
        with self._lock:
            if self._stops_left:
                self._publisher.publish(self._message(0.0, 0.0))
                self._stops_left -= 1

    def stop_for_good(self) -> None:
        """A step that is still being computed can send nothing after this."""
        with self._lock:
            self._has_ended = True
            self._publisher.publish(self._message(0.0, 0.0))
        self._publisher.wait_for_all_acked(Duration(seconds=1))

    def mismatch(self) -> str | None:
        """Return a warning if the robot listens for another type of command than the one that is sent."""
        listening = {
            (topic, info.topic_type)
            for topic in ("cmd_vel", "drive")
            for info in self._node.get_subscriptions_info_by_topic(topic)
        }
        own_topic = _MESSAGES[self._parameters.command_type][0]
        for command_type, (_, type_name) in _MESSAGES.items():
            for topic in sorted(topic for topic, wanted in listening if wanted == type_name != self._type_name):
                if topic == own_topic or (own_topic, self._type_name) not in listening:
                    return (
                        f"{self._node.resolve_topic_name(topic)} has a subscriber that wants {type_name}, and this "
                        f"node sends {self._type_name}. Give the parameter command_type:={command_type}."
                    )
        return None
