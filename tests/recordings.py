"""The left circle as people record it: with a GPS receiver, a SLAM system or ROS."""

import math
from datetime import UTC, datetime, timedelta
from functools import reduce
from typing import NamedTuple

import av
import numpy as np
import pytest
from PIL import Image
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from data_builders.files.frames import decode, encode
from tests.builders import CIRCLE_END, RADIUS, SPEED, circle, write_csv

START = datetime(2025, 3, 1, 23, 59, 56, tzinfo=UTC)  # midnight falls inside the drive
TIMES = np.arange(41) / 5
METRES_A_DEGREE = np.array([74_625.35, 111_190.29])  # east and north at 48 degrees, on WGS 84


def degrees(time=TIMES, longitude=11.0):
    """Longitudes and latitudes."""
    return (circle(time, start_yaw=1.0)[:, :2] / METRES_A_DEGREE + [longitude, 48.0]).T


def assert_is_the_left_circle(clips, within=0.03):
    x, y = CIRCLE_END
    clip = clips.with_future()[0]
    assert clip.future[-1] == pytest.approx([x, y, 5.0], abs=within)
    assert clip.history[0] == pytest.approx([-x, y, 5.0], abs=within)


def clock(seconds):
    """An image whose grey is 20 times its time."""
    return Image.new("RGB", (64, 32), (round(20 * seconds) % 256,) * 3)


def seconds_of(frames):
    return [np.asarray(decode(frame)).mean() / 20 for frame in frames]


def write_clock_video(path, times, rate=10, codec="mpeg4"):
    """It shows `times` in turn, and claims `rate` frames a second."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=rate, options={"g": "9"})
        stream.width, stream.height, stream.bit_rate = 64, 32, 2_000_000
        for seconds in times:
            container.mux(stream.encode(av.VideoFrame.from_image(clock(seconds))))
        container.mux(stream.encode())


def write_gpx(folder, time=TIMES, longitude=11.0):
    folder.mkdir(parents=True, exist_ok=True)
    points = (
        f'<trkpt lat="{lat:.9f}" lon="{lon:.9f}">'
        f"<time>{(START + timedelta(seconds=float(t))).isoformat()}</time></trkpt>\n"
        for t, lon, lat in zip(time, *degrees(time, longitude), strict=True)
    )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">'
    (folder / "track.gpx").write_text(f"{head}<trk><trkseg>\n{''.join(points)}</trkseg></trk></gpx>\n")
    return folder


def write_nmea(folder, kind="RMC"):
    lines = []
    for t, lon, lat in zip(TIMES, *degrees(), strict=True):
        now = START + timedelta(seconds=t)
        place = f"{int(lat):02d}{lat % 1 * 60:010.7f},N,{int(lon):03d}{lon % 1 * 60:010.7f},E"
        rest = f"A,{place},9.7,,{now:%d%m%y},," if kind == "RMC" else f"{place},1,08,0.9,500,M,47,M,,"
        body = f"GN{kind},{now:%H%M%S}.{now.microsecond // 10_000:02d},{rest}"
        lines.append(f"${body}*{reduce(int.__xor__, body.encode()):02X}\r\n")
    (folder / "gps.nmea").write_text("".join(lines))
    return folder


def write_phone_log(folder):
    longitude, latitude = degrees()
    nanoseconds = [1_700_000_000 * 10**9 + round(t * 1e9) for t in TIMES]
    write_csv(folder, {"time": nanoseconds, "longitude": longitude, "latitude": latitude})
    (folder / "drive.csv").rename(folder / "Location.csv")
    return folder


def write_tum(folder, camera=False):
    """With `camera`, in the frame of the first picture: x right, y down, z forward."""
    x, y, yaw = circle(TIMES).T
    positions = np.column_stack([-y, 0 * x, x] if camera else [x, y, 0 * x])
    turns = Rotation.from_rotvec(np.outer(yaw, [0, -1, 0] if camera else [0, 0, 1]))
    rows = np.column_stack([1.7e9 + TIMES, positions, turns.as_quat()])
    np.savetxt(folder / "poses.txt", rows, "%.6f", header="timestamp tx ty tz qx qy qz qw")
    return folder


def placed(position=(0, 0, 0), roll=0.0, pitch=0.0, yaw=0.0):
    """Return a pose as (4, 4), from degrees."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("xyz", [roll, pitch, yaw], degrees=True).as_matrix()
    pose[:3, 3] = position
    return pose


def base_at(seconds):
    ((x, y, yaw),) = circle([seconds])
    return placed((x, y, 0), yaw=math.degrees(yaw))


class Mounting(NamedTuple):
    """A sensor on the robot's base, and the frame that it gives its poses in."""

    sensor: str
    on_base: np.ndarray
    world: str
    in_level_world: np.ndarray | None = None
    """None is the sensor's own first pose."""


MOUNTINGS = {
    "ahead of the axle": Mounting("pose_frame", placed((2, 0.5, 1)), "camera_odom"),
    "upside down and sideways": Mounting("lidar", placed((-1, 0, 2), roll=180, yaw=90), "camera_init"),
    "a tracking camera that looks back and down": Mounting("optical", placed((-2, 0.3, 1), -115, 0, 90), "odom"),
    "north-east-down": Mounting("base_link_frd", placed(roll=180), "odom_ned", placed(roll=180, yaw=90)),
}


class Messages:
    """Makes the messages of ROS 1 or ROS 2."""

    def __init__(self, is_ros1):
        self.is_ros1, self.store = is_ros1, get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)

    def new(self, kind, *fields):
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, seconds, frame="map"):
        stamp = self.new("builtin_interfaces/Time", 1_700_000_000 + int(seconds), round(seconds % 1 * 1e9))
        return self.new("std_msgs/Header", *([0] if self.is_ros1 else []), stamp, frame)

    def motion(self, kind, seconds):
        (x, y, yaw), header, spread = circle([seconds], 1.0)[0], self.header(seconds), np.zeros(36)
        turn = self.new("geometry_msgs/Quaternion", 0, 0, math.sin(yaw / 2), math.cos(yaw / 2))
        pose = self.new("geometry_msgs/Pose", self.new("geometry_msgs/Point", x, y, 0), turn)
        speeds = (self.new("geometry_msgs/Vector3", *v) for v in ((SPEED, 0, 0), (0, 0, SPEED / RADIUS)))
        twist = self.new("geometry_msgs/Twist", *speeds)
        if kind == "NavSatFix":
            (lon,), (lat,) = degrees([seconds])
            status = self.new("sensor_msgs/NavSatStatus", 0, 1)
            return self.new("sensor_msgs/NavSatFix", header, status, lat, lon, 500.0, np.zeros(9), 0)
        if kind == "Odometry":
            pose = self.new("geometry_msgs/PoseWithCovariance", pose, spread)
            return self.new(
                "nav_msgs/Odometry", header, "car", pose, self.new("geometry_msgs/TwistWithCovariance", twist, spread)
            )
        return twist if kind == "Twist" else self.new("geometry_msgs/PoseStamped", header, pose)

    def _parts(self, pose, kind):
        turn = self.new("geometry_msgs/Quaternion", *Rotation.from_matrix(pose[:3, :3]).as_quat())
        return self.new(f"geometry_msgs/{kind}", *pose[:3, 3]), turn

    def transforms(self, seconds, *edges):
        """Each of `edges` has a parent, a child and its pose."""
        stamped = [
            (self.header(seconds, parent), child, self.new("geometry_msgs/Transform", *self._parts(pose, "Vector3")))
            for parent, child, pose in edges
        ]
        return self.new("tf2_msgs/TFMessage", [self.new("geometry_msgs/TransformStamped", *each) for each in stamped])

    def mounts(self, mounting):
        """The sensor hangs on a mast, beside an arm that has a base of its own."""
        mast = placed((0.1, 0, 0.5), yaw=30)
        return self.transforms(
            0,
            ("mast", "arm_base_link", placed((1, 1, 0))),
            ("mast", mounting.sensor, np.linalg.inv(mast) @ mounting.on_base),
            ("base_link", "mast", mast),
        )

    def sensor_pose(self, mounting, seconds):
        world = base_at(0) @ mounting.on_base if mounting.in_level_world is None else mounting.in_level_world
        return np.linalg.inv(world) @ base_at(seconds) @ mounting.on_base

    def odometry(self, seconds, pose, world="odom", child="base_link"):
        message = self.motion("Odometry", seconds)
        message.header, message.child_frame_id = self.header(seconds, world), child
        message.pose.pose = self.new("geometry_msgs/Pose", *self._parts(pose, "Point"))
        return message

    def sensor_odometry(self, mounting, seconds):
        return self.odometry(seconds, self.sensor_pose(mounting, seconds), mounting.world, mounting.sensor)

    def image(self, kind, seconds):
        if kind == "jpeg":
            data = np.frombuffer(encode(clock(seconds), "JPEG"), np.uint8)
            return self.new("sensor_msgs/CompressedImage", self.header(seconds), "jpeg", data)
        rows = np.asarray(clock(seconds)).copy()
        rows[..., 0] = 0 if kind == "bgr8" else rows[..., 0]  # so that it is yellow, if the channels are read right
        padded = np.pad(rows.reshape(32, -1), ((0, 0), (0, 4)))
        return self.new("sensor_msgs/Image", self.header(seconds), 32, 64, kind, 0, 196, padded.ravel())


def write_messages(path, bag, messages):
    """Each of `messages` has the seconds at which it was logged, its topic and itself."""
    storage = rosbag2.StoragePlugin.MCAP if path.suffix == ".mcap" else rosbag2.StoragePlugin.SQLITE3
    folder = path.with_suffix("")
    writer = rosbag1.Writer(path) if bag.is_ros1 else rosbag2.Writer(folder, version=8, storage_plugin=storage)
    serialize, connections = bag.store.serialize_ros1 if bag.is_ros1 else bag.store.serialize_cdr, {}
    with writer:
        for seconds, topic, message in sorted(messages, key=lambda entry: entry[0]):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=bag.store)
            writer.write(connections[topic], 1_700_000_000 * 10**9 + round(seconds * 1e9), serialize(message, kind))
    if path.suffix == ".mcap":  # a file by itself, as other recorders write it
        next(folder.glob("*.mcap")).rename(path)
        (folder / "metadata.yaml").unlink()
    return path.parent


def write_bag(folder, form="ros2", motions=("Odometry",), images=("jpeg",)):
    """Motion at 25 Hz and images at 10 Hz. An image reaches the bag 0.3 s late, unless the motion has no header."""
    bag, late = Messages(form == "ros1"), 0 if "Twist" in motions else 0.3
    messages = [(t, f"/{kind}", bag.motion(kind, t)) for kind in motions for t in np.arange(201) / 25]
    messages += [(t + late, f"/camera_{kind}", bag.image(kind, t)) for kind in images for t in np.arange(81) / 10]
    return write_messages(folder / {"ros1": "lap.bag", "ros2": "lap", "mcap": "lap.mcap"}[form], bag, messages)
