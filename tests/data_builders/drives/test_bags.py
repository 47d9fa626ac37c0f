"""The left circle in bags as robots really record them."""

from dataclasses import replace
from fractions import Fraction
from unittest.mock import Mock

import av
import numpy as np
import pytest
from PIL import Image

import kept
from data_builders.files.frames import BytesFrame, decode, encode
from data_builders.files.ros_images import image_file
from tests.builders import SPEED, circle
from tests.recordings import Messages, assert_is_the_left_circle, clock, seconds_of, write_bag, write_messages

TIMES = np.arange(81) / 10
ROS = Messages(is_ros1=False)
MOTION = [(t, "/odom", ROS.motion("Odometry", t)) for t in TIMES]
CAMERA = [(t, "/camera", ROS.image("jpeg", t)) for t in TIMES]


def assert_is_one_drive_with_its_frames(folder):
    clips = kept.read_clips(folder)
    assert (clips.recordings, len(clips)) == (1, 11)
    assert_is_the_left_circle(clips)
    assert seconds_of(clips[-1].frames) == pytest.approx(5 + np.arange(7) / 2, abs=0.1)


def north_east_down(seconds):
    x, y, yaw = circle([seconds])[0]
    turn = ROS.new("geometry_msgs/Quaternion", 0, 0, np.sin(-yaw / 2), np.cos(-yaw / 2))
    pose = ROS.new("geometry_msgs/Pose", ROS.new("geometry_msgs/Point", x, -y, 0), turn)
    return ROS.new("geometry_msgs/PoseStamped", ROS.header(seconds, "odom_ned"), pose)


def transforms(seconds):
    pose = ROS.motion("PoseStamped", seconds).pose
    move = ROS.new("geometry_msgs/Vector3", pose.position.x, pose.position.y, 0)
    edges = [(ROS.header(seconds, parent), child) for parent, child in (("odom", "base_link"), ("base_link", "wheel"))]
    moved = ROS.new("geometry_msgs/Transform", move, pose.orientation)
    return ROS.new("tf2_msgs/TFMessage", [ROS.new("geometry_msgs/TransformStamped", *edge, moved) for edge in edges])


def twist_in_the_map(seconds):
    twist, yaw = ROS.motion("Twist", seconds), circle([seconds])[0, 2]
    linear = ROS.new("geometry_msgs/Vector3", SPEED * np.cos(yaw), SPEED * np.sin(yaw), 0)
    return ROS.new("geometry_msgs/TwistStamped", ROS.header(seconds), replace(twist, linear=linear))


@pytest.mark.parametrize("motion", [north_east_down, transforms, twist_in_the_map])
def test_motion_in_other_frames_and_topics(tmp_path, motion):
    assert_is_one_drive_with_its_frames(
        write_messages(tmp_path / "lap", ROS, [*CAMERA, *((t, "/m", motion(t)) for t in TIMES)])
    )


@pytest.mark.parametrize(
    "bags", [(MOTION[:40] + CAMERA[:40], MOTION[40:] + CAMERA[40:]), (MOTION, CAMERA)], ids=["split", "camera apart"]
)
def test_two_bags_are_one_drive(tmp_path, bags):
    for number, messages in enumerate(bags):
        write_messages(tmp_path / f"run_{number}.mcap", ROS, messages)
    assert_is_one_drive_with_its_frames(tmp_path)


@pytest.mark.parametrize(
    "stamp",
    [lambda t: t + 1.5, lambda t: t - 3 * (t > 4) + 3, lambda t: t if t else -1_700_000_000],
    ids=["ahead", "steps back", "unset"],
)
def test_a_camera_s_wrong_stamps_do_not_move_its_frames(tmp_path, stamp):
    camera = [(t, topic, replace(image, header=ROS.header(stamp(t)))) for t, topic, image in CAMERA]
    assert_is_one_drive_with_its_frames(write_messages(tmp_path / "lap", ROS, MOTION + camera))


def test_a_camera_that_sends_h264(tmp_path):
    encoder = av.CodecContext.create("libx264", "w")
    encoder.width, encoder.height, encoder.pix_fmt, encoder.time_base = 64, 32, "yuv420p", Fraction(1, 10)
    encoder.options = {"g": "12", "tune": "zerolatency"}
    packets = [bytes(encoder.encode(av.VideoFrame.from_image(clock(t)))[0]) for t in TIMES]
    camera = [
        (t, topic, replace(image, format="h264", data=np.frombuffer(packet, np.uint8)))
        for (t, topic, image), packet in zip(CAMERA, packets, strict=True)
    ]
    assert_is_one_drive_with_its_frames(write_messages(tmp_path / "lap", ROS, MOTION + camera))


def test_where_links_are_not_allowed_a_bag_with_an_odd_name_is_refused_with_the_remedy(tmp_path, monkeypatch):
    write_bag(tmp_path, "ros1").joinpath("lap.bag").rename(tmp_path / "lap.bag.active")
    monkeypatch.setattr("pathlib.Path.symlink_to", Mock(side_effect=OSError("A required privilege is not held")))
    with pytest.raises(kept.InputError, match=r"lap\.bag\.active: .*Rename it.*ends in \.bag"):
        kept.read_clips(tmp_path)


def test_a_bag_under_an_odd_folder_or_suffix(tmp_path):
    write_bag(tmp_path).joinpath("lap").rename(tmp_path / "lap #1?")
    assert_is_the_left_circle(kept.read_clips(tmp_path))
    write_bag(tmp_path, "ros1").joinpath("lap.bag").rename(tmp_path / "lap.bag.active")
    assert_is_the_left_circle(kept.read_clips(tmp_path / "lap.bag.active"))


RED_MOSAIC = np.tile(np.array([[255, 0], [0, 0]], np.uint8), (8, 8))


@pytest.mark.parametrize(
    ("encoding", "rows", "colour"),
    [
        ("yuv422_yuy2", np.tile(np.uint8([81, 90, 81, 240]), (16, 8)), (255, 0, 0)),
        ("yuv422", np.tile(np.uint8([90, 81, 240, 81]), (16, 8)), (255, 0, 0)),
        ("nv21", np.vstack([np.full((16, 16), 81, np.uint8), np.tile(np.uint8([240, 90]), (8, 8))]), (255, 0, 0)),
        ("bayer_rggb8", RED_MOSAIC, (255, 0, 0)),
        ("bayer_bggr16", RED_MOSAIC.astype("<u2") * 257, (0, 0, 255)),
        ("mono16", np.where(np.eye(16)[::-1] * np.eye(16)[0], 4095, 2048).astype("<u2"), (128, 128, 128)),
    ],
)
def test_raw_encodings(encoding, rows, colour):
    message = ROS.new(
        "sensor_msgs/Image", ROS.header(0), 16, 16, encoding, 0, rows[0].nbytes, rows.view(np.uint8).ravel()
    )
    assert decode(BytesFrame(image_file(message, ""))).getpixel((8, 8)) == pytest.approx(colour, abs=6)


def test_a_compressed_mosaic_gets_its_colours():
    data = np.frombuffer(encode(Image.fromarray(RED_MOSAIC), "PNG"), np.uint8)
    message = ROS.new("sensor_msgs/CompressedImage", ROS.header(0), "bayer_rggb8; png compressed bayer_rggb8", data)
    assert decode(BytesFrame(image_file(message, ""))).getpixel((8, 8)) == pytest.approx((255, 0, 0), abs=6)
