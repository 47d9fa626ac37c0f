"""The node as users start it, with real messages. `make vehicles` runs this where there is only loopback."""

import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

import kept
import memdccp
from data_builders.files.frames import encode
from data_builders.simulator.robot import RobotEnv
from memdccp.onnx_files import export_onnx
from memdccp.service import MemDCCPService
from tests.recordings import MOUNTINGS, Messages, write_messages
from tests.vehicles.serving import TAUGHT, TODAY, drive_through, expert_moments, serving

ros = pytest.importorskip("tests.vehicles.ros_robot", reason="`make vehicles` runs it", exc_type=ImportError)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        [name for _, name in socket.if_nameindex()] != ["lo"], reason="DDS would look for peers on the network"
    ),
]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    file = tmp_path_factory.mktemp("exported") / "network.onnx"
    export_onnx(memdccp.MemDCCPModel.from_pretrained("bundled"), file)
    return file


@pytest.fixture(scope="module")
def port(network, tmp_path_factory):
    """Of a server that knows the road."""
    memory = memdccp.build_knowledge_base(TAUGHT, tmp_path_factory.mktemp("taught") / "kb", network)
    with serving(MemDCCPService(memory, network)) as port:
        yield port


@pytest.fixture(scope="module")
def moments():
    return expert_moments(TODAY, 40)


def set_off(robot, moments):
    """Return the moments that are left once the robot moves."""
    remaining = iter(moments)
    assert any(robot.drive(*moment)[0] > 0 for moment in remaining)
    return remaining


@pytest.mark.parametrize(
    ("way", "command_type"), [("kept", "twist"), ("memdccp", "ackermann"), ("python 3.10", "twist_stamped")]
)
def test_a_road_is_taught_and_driven(way, command_type, network, tmp_path):
    @contextmanager
    def node():
        if way == "python 3.10":
            with serving(MemDCCPService(tmp_path / "kb")) as port, ros.node_on_python_310(port, **parameters):
                yield
        else:
            options = ["--wait", "60"] if way == "kept" else ["--model", network]
            with ros.node_of(way, "--kb", tmp_path / "kb", *options, **parameters):
                yield

    parameters = {"command_type": command_type}
    with node():
        robot, planned = ros.Robot("memdccp" if way == "memdccp" else "kept", command_type), []

        def teach(frame, info):
            robot.show(frame, info, "teaching")
            assert not robot.commands
            return info["expert_action"]

        def repeat(frame, info):
            command = robot.drive(frame, info)
            planned.append(len(robot.paths[-1].poses))
            return command

        robot.show(*expert_moments(TAUGHT, 2)[1], "No route has been taught")
        robot.wait(0.3)
        assert not robot.commands  # a person is driving to the start
        robot.teach(True)
        drive_through(TAUGHT, teach)
        robot.teach(False)
        assert drive_through(TODAY, repeat)["finished"]
        assert (max(planned) > 0) == (way == "kept")


def test_a_robot_takes_its_goal_from_a_topic_and_backs_into_the_dock(network, tmp_path):
    from std_msgs.msg import String

    memory, env = memdccp.build_knowledge_base("sim:rooms0", tmp_path / "kb"), RobotEnv(0, "dock")
    with ros.node_of("memdccp", "--kb", memory.folder, "--model", network, "--", goal="kitchen"):
        robot, (frame, info) = ros.Robot("memdccp"), env.reset()
        goals = robot.node.create_publisher(String, "/memdccp_driver/goal", 1)
        robot.until(goals.get_subscription_count)
        goals.publish(String(data="garden"))
        robot.until_it_reports("refused")
        goals.publish(String(data="dock"))
        while not info["finished"] and info["time"] < 60:
            frame, *_, info = env.step(robot.drive(frame, info))
    assert info["finished"]


def test_it_stops_for_stale_input_on_the_node_s_clock_and_then_leaves_the_wheels_to_a_joystick(port, moments):
    with ros.node_on_python_310(port):
        robot = ros.Robot("kept")
        remaining = set_off(robot, moments)
        robot.commands.clear()
        robot.wait(1.5)  # the simulation is slow, and its clock stands
        assert not robot.commands

        frame, info = next(remaining)
        robot.show(frame, info, "5.0 s before the node's clock", late=5.0)
        robot.until_it_reports("No frame has given a command")
        robot.wait(1.5)
        assert set(robot.commands) == {(0, 0)}
        robot.commands.clear()
        robot.wait(0.5)
        assert not robot.commands
        robot.show(frame, info | {"time": info["time"] + 9}, "No odometry is stamped within 1.0 s", odometry=None)


@pytest.mark.parametrize("ending", ["SIGINT", "SIGHUP", "SIGQUIT", "SIGTSTP"])
def test_its_last_command_is_to_stop(port, moments, ending):
    with ros.node_on_python_310(port) as process:
        robot = ros.Robot("kept")
        set_off(robot, moments)
        process.send_signal(getattr(signal, ending))
        robot.until(lambda: process.poll() is not None)
        robot.wait(0.2)
        assert robot.commands[-1] == (0, 0)


def test_it_warns_when_the_base_wants_another_type(port, moments):
    with ros.node_on_python_310(port):
        robot = ros.Robot("kept", "twist_stamped")
        robot.wait(1.5)
        values = {each.key: each.value for each in robot.show(*moments[0]).values}
        assert "command_type:=twist_stamped" in values["warning"]


@pytest.mark.parametrize("reliability", ["RELIABLE", "BEST_EFFORT"])
def test_it_subscribes_to_one_form_of_the_camera_as_that_is_offered(port, moments, reliability):
    from rclpy.qos import QoSProfile, ReliabilityPolicy
    from sensor_msgs.msg import CompressedImage

    qos = QoSProfile(depth=1, reliability=ReliabilityPolicy[reliability])
    with ros.node_on_python_310(port):
        robot = ros.Robot("kept", camera_qos=qos)
        compressed = robot.node.create_publisher(CompressedImage, "/front/image_raw/compressed", qos)
        robot.wait(1.2)
        (subscription,) = robot.node.get_subscriptions_info_by_topic("/front/image_raw")
        assert (subscription.qos_profile.reliability, compressed.get_subscription_count()) == (qos.reliability, 0)

        robot.node.destroy_publisher(robot.camera)
        robot.until(compressed.get_subscription_count)
        frame, info = moments[0]
        robot.set_clock(0.0)
        robot.wheels.publish(ros.odometry_of(info))
        robot.wait(0.3)
        compressed.publish(ros.stamped(CompressedImage(format="png", data=encode(Image.fromarray(frame), "PNG")), 0.0))
        assert robot.until_it_reports(*ros.ANSWERS).message in ("driving", "lost")


def test_a_laser_scan_blocks_it_and_so_does_the_scanner_s_silence(port, moments):
    from sensor_msgs.msg import LaserScan

    with ros.node_on_python_310(port, clearance_topics="scan", length=4, width=2):
        robot = ros.Robot("kept")
        scanner = robot.node.create_publisher(LaserScan, "scan", 1)
        robot.until(scanner.get_subscription_count)
        robot.show(*moments[0], "No reading on scan")
        answers = []
        for number, (frame, info) in enumerate(moments[1:20]):
            scan = LaserScan(range_max=50.0, ranges=[2.2 if number >= 15 else np.inf])
            scanner.publish(ros.stamped(scan, info["time"], "base_link"))
            answers.append(robot.show(frame, info))
        assert [answers[14].message, answers[-1].message] == ["driving", "blocked"]
        assert any("0.20 m" in each.value for each in answers[-1].values)


def test_bad_parameters_are_refused_in_words(network):
    command = [
        sys.executable,
        "-m",
        "memdccp",
        "ros",
        "--model",
        network,
        "--ros-args",
        "-p",
        "command_type:=ackermann",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "Give the parameter wheelbase" in done.stderr) == (2, True), done.stderr


def _for_rclpy(message):
    """Return the message of a bag as rclpy's."""
    from importlib import import_module

    from rclpy.serialization import deserialize_message

    package, _, name = message.__msgtype__.split("/")
    data = bytes(Messages(is_ros1=False).store.serialize_cdr(message, message.__msgtype__))
    return deserialize_message(data, getattr(import_module(f"{package}.msg"), name))


@pytest.mark.parametrize("mounting", ["north-east-down", "a tracking camera that looks back and down"])
def test_the_same_drive_as_a_bag_and_live_gives_the_same_poses(mounting, tmp_path):
    from rclpy.qos import DurabilityPolicy, QoSProfile
    from tf2_msgs.msg import TFMessage

    bag, times = Messages(is_ros1=False), np.arange(81) / 10
    mounts = [(0.0, "/tf_static", bag.mounts(MOUNTINGS[mounting]))]
    poses = [(time, "/odom", bag.sensor_odometry(MOUNTINGS[mounting], time)) for time in times]
    images = [(time, "/camera", bag.image("jpeg", time)) for time in times]
    recorded = kept.read_clips(write_messages(tmp_path / "bags" / "lap", bag, mounts + poses + images)).with_future()

    with ros.node_of("kept", "--kb", tmp_path / "kb"):
        robot, latched = ros.Robot("kept"), QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        robot.node.create_publisher(TFMessage, "/tf_static", latched).publish(_for_rclpy(mounts[0][2]))
        robot.wait(1.0)
        robot.teach(True)
        for (frame, _), (time, _, pose) in zip(expert_moments(TAUGHT, len(times)), poses, strict=True):
            robot.show(frame, {"time": time}, "teaching", odometry=lambda _, pose=pose: _for_rclpy(pose))
        robot.teach(False)
    live = kept.read_clips(tmp_path / "kb")
    assert len(live) == len(recorded) == 5
    for part in ("pose", "history", "future"):
        expected = np.array([getattr(clip, part) for clip in recorded])
        assert np.array([getattr(clip, part) for clip in live]) == pytest.approx(expected, abs=1e-3)
    assert live[0].future[-1, 1] > 1  # the circle goes to the left
