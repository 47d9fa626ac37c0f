"""The node as users start it, with real messages. `make vehicles` runs this where there is only loopback."""

import math
import signal
import socket
import subprocess
import sys
import time
from collections import deque

import pytest

import memdccp
from data_builders.simulator.robot import RobotEnv
from tests.vehicles.serving import TAUGHT, TODAY, drive_through, expert_moments

rclpy = pytest.importorskip("rclpy", reason="`make vehicles` runs it")
pytestmark = pytest.mark.skipif(
    [name for _, name in socket.if_nameindex()] != ["lo"], reason="DDS would look for peers on the network"
)


class Robot:
    def __init__(self, package):
        from diagnostic_msgs.msg import DiagnosticArray
        from geometry_msgs.msg import Twist
        from nav_msgs.msg import Odometry, Path
        from sensor_msgs.msg import Image
        from std_srvs.srv import SetBool

        self.node = rclpy.create_node("robot")
        self.camera = self.node.create_publisher(Image, "/front/image_raw", 1)
        self.wheels = self.node.create_publisher(Odometry, "odom", 1)
        self.commands, self.paths, self.reports = deque(), deque(), deque()
        self.listen(Twist, "cmd_vel", self.commands)
        self.listen(Path, "plan", self.paths)
        self.listen(DiagnosticArray, "/diagnostics", self.reports)
        self.teaching = self.node.create_client(SetBool, f"/{package}_driver/teach")
        assert self.teaching.wait_for_service(180)
        self.until(lambda: self.camera.get_subscription_count() and self.node.count_publishers("cmd_vel"))

    def listen(self, kind, topic, received):
        self.node.create_subscription(kind, topic, lambda message: received.append(message), 10)

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            rclpy.spin_once(self.node, timeout_sec=0.01)

    def teach(self, starts):
        answer = self.teaching.call_async(self.teaching.srv_type.Request(data=starts))
        self.until(answer.done)
        assert answer.result().success, answer.result().message

    def show(self, frame, info, states, has_odometry=True):
        """Waits until the node reports one of `states`."""
        odometry, image = self.wheels.msg_type(), self.camera.msg_type(encoding="bgr8", data=frame[..., ::-1].tobytes())
        image.height, image.width, image.step = *frame.shape[:2], 3 * frame.shape[1]
        for message in (odometry, image):
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(round(info["time"] * 1e9), 10**9)
        pose, yaw = odometry.pose.pose, info["pose"][2]
        odometry.header.frame_id, (pose.position.x, pose.position.y) = "odom", info["pose"][:2].tolist()
        pose.orientation.z, pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
        for received in (self.commands, self.paths, self.reports):
            received.clear()
        if has_odometry:
            self.wheels.publish(odometry)
        time.sleep(0.02)
        self.camera.publish(image)
        self.until(lambda: any(report.status[0].message in states for report in self.reports))


@pytest.mark.slow
@pytest.mark.parametrize("package", ["kept", "memdccp"])
def test_a_road_is_taught_and_driven_and_the_robot_stops_when_frames_do(package, tmp_path):
    options = ["--wait", "60"] if package == "kept" else []
    remapping = ["--", "--ros-args", "-r", "image:=/front/image_raw", "-p", "timeout:=2.0"]
    node = subprocess.Popen([sys.executable, "-m", package, "ros", "--kb", tmp_path / "kb", *options, *remapping])
    rclpy.init()
    try:
        robot, planned = Robot(package), []

        def teach(frame, info):
            robot.show(frame, info, ["teaching"])
            return info["expert_action"]

        def repeat(frame, info):
            robot.show(frame, info, ["driving", "lost", "arrived"])
            robot.until(lambda: robot.commands and robot.paths)
            planned.append(len(robot.paths[-1].poses))
            return robot.commands[-1].linear.x, robot.commands[-1].angular.z

        robot.teach(True)
        drive_through(TAUGHT, teach)
        robot.teach(False)
        assert drive_through(TODAY, repeat)["finished"]
        assert (max(planned) > 0) == (package == "kept")

        robot.commands.clear()
        robot.until(lambda: robot.commands and "No frame" in robot.reports[-1].status[0].message)
        assert (robot.commands[-1].linear.x, robot.commands[-1].angular.z) == (0, 0)
        robot.show(*expert_moments(TODAY, 1)[0], ["stopped: No odometry is stamped within 2.0 s of the frame."], False)
    finally:
        node.send_signal(signal.SIGTERM)
        status = node.wait(60)
        rclpy.shutdown()
    assert status == 0


@pytest.mark.slow
def test_a_robot_takes_its_goal_from_a_topic_and_backs_into_the_dock(tmp_path):
    from std_msgs.msg import String

    memory, env = memdccp.build_knowledge_base("sim:rooms0", tmp_path / "kb"), RobotEnv(0, "dock")
    remapping = ["--", "--ros-args", "-r", "image:=/front/image_raw", "-p", "timeout:=20.0"]
    node = subprocess.Popen([sys.executable, "-m", "memdccp", "ros", "--kb", memory, "--goal", "kitchen", *remapping])
    rclpy.init()
    try:
        robot, (frame, info) = Robot("memdccp"), env.reset()
        goals = robot.node.create_publisher(String, "/memdccp_driver/goal", 1)
        robot.until(goals.get_subscription_count)
        goals.publish(String(data="garden"))
        robot.until(lambda: any(report.status[0].message.startswith("refused") for report in robot.reports))
        goals.publish(String(data="dock"))
        while not info["finished"] and info["time"] < 60:
            robot.show(frame, info, ["driving", "lost", "arrived"])
            robot.until(lambda: robot.commands)
            frame, *_, info = env.step((robot.commands[-1].linear.x, robot.commands[-1].angular.z))
    finally:
        node.send_signal(signal.SIGTERM)
        node.wait(60)
        rclpy.shutdown()
    assert info["finished"]
