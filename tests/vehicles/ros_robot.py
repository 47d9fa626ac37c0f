"""A robot's side of the ROS 2 node, on the clock of a simulation. It needs rclpy."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import rclpy
from ackermann_msgs.msg import AckermannDriveStamped
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist, TwistStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Image
from std_srvs.srv import SetBool

WHEELBASE = 2.7
EPOCH = 1_700_000_000
ANSWERS = ("driving", "lost", "arrived", "blocked", "teaching")
_COMMANDS = {
    "twist": (Twist, "cmd_vel"),
    "twist_stamped": (TwistStamped, "cmd_vel"),
    "ackermann": (AckermannDriveStamped, "drive"),
}


def ros_arguments(**parameters):
    given = {"use_sim_time": "true", "timeout": 1, "wheelbase": WHEELBASE} | parameters
    flags = [text for name, value in given.items() for text in ("-p", f"{name}:={value}")]
    return ["--ros-args", "-r", "image:=/front/image_raw", *flags]


@contextmanager
def running(command, env=None):
    """Yields the node's process. It must end in good order."""
    rclpy.init()
    with subprocess.Popen(list(map(str, command)), env=env) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
            rclpy.shutdown()
    assert process.returncode == 0


def node_of(package, *options, **parameters):
    return running([sys.executable, "-m", package, "ros", *options, *ros_arguments(**parameters)])


def node_on_python_310(port, **parameters):
    """The ROS package as colcon installed it, in an environment that lacks our own."""
    home = Path(os.environ["ROS_310"])
    env = {
        "HOME": str(home),
        "PATH": f"{home}/bin:/usr/bin:/bin",
        "PYTHONPATH": str(home / "install/lib/python3.10/site-packages"),
    }
    check = "import sys, importlib.util as u; assert sys.version_info[1] == 10 and not u.find_spec('data_builders')"
    subprocess.run([home / "bin/python", "-c", check], env=env, cwd=home, check=True)
    server = f"http://127.0.0.1:{port}"
    return running([home / "install/lib/kept_driving/driver", *ros_arguments(server=server, **parameters)], env)


def stamped(message, seconds, frame_id=""):
    whole, nanoseconds = divmod(round(seconds * 1e9), 10**9)
    message.header.stamp.sec, message.header.stamp.nanosec = EPOCH + whole, nanoseconds
    message.header.frame_id = frame_id
    return message


def image_of(frame, seconds):
    image = stamped(Image(encoding="bgr8", data=frame[..., ::-1].tobytes()), seconds, "camera")
    image.height, image.width, image.step = *frame.shape[:2], 3 * frame.shape[1]
    return image


def odometry_of(info):
    odometry, (x, y, yaw) = stamped(Odometry(child_frame_id="base_link"), info["time"], "odom"), info["pose"].tolist()
    pose = odometry.pose.pose
    pose.position.x, pose.position.y, pose.orientation.z, pose.orientation.w = (
        x,
        y,
        math.sin(yaw / 2),
        math.cos(yaw / 2),
    )
    return odometry


class Robot:
    def __init__(self, name, command_type="twist", camera_qos=1):
        self.node = rclpy.create_node("robot")
        self.clock = self.node.create_publisher(Clock, "/clock", 1)
        self.camera = self.node.create_publisher(Image, "/front/image_raw", camera_qos)
        self.wheels = self.node.create_publisher(Odometry, "odom", 1)
        self.commands, self.paths, self.reports = [], [], []
        self.node.create_subscription(*_COMMANDS[command_type], self._on_command, 20)
        self.node.create_subscription(PathMessage, "plan", lambda path: self.paths.append(path), 10)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_report, 50)
        self.teaching = self.node.create_client(SetBool, f"/{name}_driver/teach")
        assert self.teaching.wait_for_service(60)
        self.until(lambda: all(each.get_subscription_count() for each in (self.camera, self.clock, self.wheels)))
        self.wait(0.3)

    def _on_report(self, report):
        self.reports.append(report.status[0])

    def _on_command(self, message):
        """As speed and yaw rate. Steered wheels follow the bicycle model."""
        if hasattr(message, "drive"):
            speed = message.drive.speed
            self.commands.append((speed, speed * math.tan(message.drive.steering_angle) / WHEELBASE))
        else:
            twist = getattr(message, "twist", message)
            self.commands.append((twist.linear.x, twist.angular.z))

    def until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, [status.message for status in self.reports[-3:]]
            rclpy.spin_once(self.node, timeout_sec=0.01)

    def wait(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def until_it_reports(self, *words):
        """Return the first report that holds any of `words`."""

        def found():
            return next((status for status in self.reports if any(word in status.message for word in words)), None)

        self.until(found)
        return found()

    def set_clock(self, seconds):
        self.clock.publish(Clock(clock=stamped(Odometry(), seconds).header.stamp))

    def teach(self, starts):
        answer = self.teaching.call_async(SetBool.Request(data=starts))
        self.until(answer.done)
        assert answer.result().success, answer.result().message

    def show(self, frame, info, *awaited, odometry=odometry_of, late=0.0):
        """Send a moment, and return the report on it. The clock is `late` seconds past its stamps."""
        self.set_clock(info["time"] + late)
        if odometry is not None:
            self.wheels.publish(odometry(info))
        self.wait(0.02)
        for received in (self.commands, self.paths, self.reports):
            received.clear()
        self.camera.publish(image_of(frame, info["time"]))
        return self.until_it_reports(*(awaited or ANSWERS))

    def drive(self, frame, info):
        """Return the command for a moment. A node that stands by may send none."""
        if self.show(frame, info).message in ("driving", "blocked"):
            self.until(lambda: self.commands)
        self.until(lambda: self.paths)
        return self.commands[-1] if self.commands else (0.0, 0.0)
