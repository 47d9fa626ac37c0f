"""A drive in a ROS bag: one topic of poses, fixes or twists, and perhaps one of images. Both are found by type."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.logs import Log, drive_name, drive_of_motion, drive_of_positions
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.drives.world import from_latitudes, from_space
from data_builders.errors import InputError
from data_builders.files.bags import BagFrame, is_depth, open_bag, reading_bag, require_readable
from data_builders.geometry import FloatArray

_IMAGES = ("Image", "CompressedImage")
_POSITIONS = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "NavSatFix")
_TWISTS = ("Twist", "TwistStamped", "TwistWithCovarianceStamped")
_SAME_CLOCK_S = 2.0


def is_ros2_bag(folder: Path) -> bool:
    return (folder / "metadata.yaml").is_file() and b"rosbag2_bagfile_information" in (
        folder / "metadata.yaml"
    ).read_bytes()


@dataclass
class _Messages:
    logged_ns: list[int] = field(default_factory=list)
    stamps: list[float] = field(default_factory=list)
    """Of their headers; 0 where there is none."""
    numbers: list[tuple[float, ...]] = field(default_factory=list)

    def add(self, logged_ns: int, message: Any) -> None:
        self.logged_ns.append(logged_ns)
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        self.stamps.append(0.0 if stamp is None else stamp.sec + stamp.nanosec / 1e9)

    def delay(self) -> float:
        """From a header's time to the bag's. NaN if the headers tell none."""
        if np.count_nonzero(self.stamps) < len(self.stamps) - 1 or len(set(self.stamps)) < 2:
            return np.nan
        return float(np.median(np.array(self.logged_ns) / 1e9 - self.stamps))

    def time(self, by_header: bool) -> FloatArray:
        return np.array(self.stamps) if by_header else np.array(self.logged_ns) / 1e9


def _innermost(message: Any, name: str) -> Any:
    while hasattr(message, name):
        message = getattr(message, name)
    return message


def _numbers_of(message: Any, kind: str) -> tuple[float, ...]:
    if kind == "NavSatFix":
        return (message.latitude, message.longitude) if message.status.status >= 0 else (np.nan, np.nan)
    if kind in _TWISTS:
        twist = _innermost(message, "twist")
        return twist.linear.x, twist.angular.z
    pose = _innermost(message, "pose")
    place, turn = pose.position, pose.orientation
    return place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w


def _chosen(path: Path, fitting: list[str], kinds: dict[str, str], given: str | None, name: str) -> str | None:
    listed = ", ".join(f"{topic} ({kinds[topic]})" for topic in fitting) or "none"
    if given is not None:
        matching = [topic for topic in fitting if topic.lstrip("/") == given.lstrip("/")]
        if not matching:
            raise InputError(f"{path}: has no topic {given} that fits {setting(name)}. Those that do: {listed}.")
        return matching[0]
    if len(fitting) > 1:
        raise InputError(f"{path}: several topics fit: {listed}. Choose one with {setting(name)}.")
    return fitting[0] if fitting else None


def _first_of(reader: Any, topic: str) -> Any:
    connection, _, data = next(iter(reader.messages(reader.topics[topic].connections)))
    return reader.deserialize(data, connection.msgtype)


def _topics(
    path: Path, reader: Any, kinds: dict[str, str], pose_topic: str | None, image_topic: str | None
) -> tuple[str, str | None]:
    positions, twists, images = ([t for t in kinds if kinds[t] in group] for group in (_POSITIONS, _TWISTS, _IMAGES))
    # A twist is often a command, so it serves only if it is asked for, or if nothing says where the vehicle was.
    motion = _chosen(path, positions + twists if pose_topic else positions or twists, kinds, pose_topic, "pose_topic")
    if motion is None:
        listed = ", ".join(f"{topic} ({kind})" for topic, kind in kinds.items()) or "none"
        raise InputError(f"{path}: has no topic of Odometry, PoseStamped, NavSatFix or Twist. Its topics: {listed}.")
    images = [topic for topic in images if not is_depth(_first_of(reader, topic))]
    camera = _chosen(path, images, kinds, image_topic, "image_topic")
    if camera is not None:
        require_readable(_first_of(reader, camera), f"{path}, {camera}")
    return motion, camera


def _camera(path: Path, topic: str, images: _Messages, time: FloatArray) -> Camera:
    frames, seen = [], Counter[int]()
    for logged_ns in images.logged_ns:
        frames.append(BagFrame(path, topic, logged_ns, seen[logged_ns]))
        seen[logged_ns] += 1
    order = np.argsort(time, kind="stable")
    return Camera([frames[row] for row in order], time=time[order], source=topic)


def read_bag(path: Path, pose_topic: str | None, image_topic: str | None, zone: int | None) -> Drive:
    motions, images = _Messages(), _Messages()
    with reading_bag(path), open_bag(path) as reader:
        kinds = {topic: str(info.msgtype).rsplit("/", 1)[-1] for topic, info in reader.topics.items() if info.msgcount}
        motion, camera = _topics(path, reader, kinds, pose_topic, image_topic)
        connections = [connection for connection in reader.connections if connection.topic in (motion, camera)]
        for connection, logged_ns, data in reader.messages(connections):
            message = reader.deserialize(data, connection.msgtype)
            if connection.topic == motion:
                motions.add(logged_ns, message)
                motions.numbers.append(_numbers_of(message, kinds[motion]))
            else:
                images.add(logged_ns, message)
        if not motions.numbers or (camera and not images.stamps):
            raise ValueError("messages that its index lists are missing")

    # A header tells when a thing was measured, but two topics' headers serve only if they are on one clock.
    by_header = abs(motions.delay() - (images.delay() if camera else motions.delay())) < _SAME_CLOCK_S
    order = np.argsort(motions.time(by_header), kind="stable")
    numbers = np.array(motions.numbers)[order]
    if kinds[motion] == "NavSatFix":
        numbers = from_latitudes(path, numbers[:, 0], numbers[:, 1], zone)
    elif kinds[motion] in _POSITIONS:
        numbers = from_space(path, numbers[:, :3], numbers[:, 3:])
    skipped = Counter(f"unused topic {topic}" for topic in kinds if topic not in (motion, camera))
    log = Log(path, motions.time(by_header)[order], numbers, skipped).with_rising_time()
    name = path.resolve().name if path.is_dir() else drive_name(path)
    drive = drive_of_motion(name, log) if kinds[motion] in _TWISTS else drive_of_positions(name, log)
    return replace(drive, cameras={FRONT: _camera(path, camera, images, images.time(by_header))} if camera else {})
