"""A drive in a ROS bag: one topic of poses, fixes or twists, and perhaps one of images. Both are found by type."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.logs import Log, drive_name, drive_of_motion, drive_of_positions
from data_builders.drives.readers.gps import log_of_fixes
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.drives.world import from_north_east_down, from_space
from data_builders.errors import InputError
from data_builders.files.bags import BAG_SUFFIXES, BagFrame, BagVideoFrame, PictureGroup, open_bag, reading_bag
from data_builders.files.frames import Frame
from data_builders.files.ros_images import codec_of, is_depth, is_key_frame, require_readable
from data_builders.geometry import FloatArray
from data_builders.progress import notices

_IMAGES = ("Image", "CompressedImage", "CompressedVideo", "FFMPEGPacket")
_POSITIONS = ("Odometry", "PoseStamped", "PoseWithCovarianceStamped", "NavSatFix")
_TWISTS = ("Twist", "TwistStamped", "TwistWithCovarianceStamped")
_TRANSFORMS = ("TFMessage", "tfMessage")
_WORLD, _Z_DOWN = re.compile(r"(^|[/_])(odom|map|world|earth|utm|enu|ned)($|_)"), re.compile(r"(^|[/_])(ned|frd)$")
_LATENCY_S, _SAME_CLOCK_S = 0.5, 2.0


def is_ros2_bag(folder: Path) -> bool:
    return (folder / "metadata.yaml").is_file() and b"rosbag2_bagfile_information" in (
        folder / "metadata.yaml"
    ).read_bytes()


@dataclass
class _Messages:
    logged_ns: list[int] = field(default_factory=list)
    stamps: list[float] = field(default_factory=list)
    """Of their headers; 0 where there is none."""

    def add(self, logged_ns: int, message: Any) -> None:
        self.logged_ns.append(logged_ns)
        stamp = getattr(getattr(message, "header", None), "stamp", None) or getattr(message, "timestamp", None)
        self.stamps.append(0.0 if stamp is None else stamp.sec + stamp.nanosec / 1e9)

    def delay(self) -> float:
        """From a header's time to the bag's. NaN if the headers tell none, or their clock steps back."""
        stamps = np.array(self.stamps)
        is_set = stamps != 0
        if is_set.mean() < 0.9 or len(set(self.stamps)) < 2 or np.diff(stamps[is_set]).min(initial=0) < -_LATENCY_S:
            return np.nan
        return float(np.median((np.array(self.logged_ns) / 1e9 - stamps)[is_set]))

    def time(self, by_header: bool) -> FloatArray:
        logged, stamps = np.array(self.logged_ns) / 1e9, np.array(self.stamps)
        return np.where(stamps != 0, stamps, logged - self.delay()) if by_header else logged


def _innermost(message: Any, name: str) -> Any:
    while hasattr(message, name):
        message = getattr(message, name)
    return message


def _frames_of(message: Any) -> tuple[str, str]:
    names = getattr(getattr(message, "header", None), "frame_id", ""), getattr(message, "child_frame_id", "")
    return names[0].lower().strip("/"), names[1].lower().strip("/")


def _numbers_of(message: Any, kind: str) -> tuple[float, ...]:
    if kind == "NavSatFix":
        return (message.latitude, message.longitude) if message.status.status >= 0 else (np.nan, np.nan)
    if kind in _TWISTS:
        twist, (frame, _) = _innermost(message, "twist"), _frames_of(message)
        speed = np.hypot(twist.linear.x, twist.linear.y) if _WORLD.search(frame) else twist.linear.x
        return speed, -twist.angular.z if _Z_DOWN.search(frame) else twist.angular.z
    if kind in _TRANSFORMS:
        place, turn = message.transform.translation, message.transform.rotation
    else:
        place, turn = _innermost(message, "pose").position, _innermost(message, "pose").orientation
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


def _kinds(reader: Any) -> dict[str, str]:
    return {topic: str(info.msgtype).rsplit("/", 1)[-1] for topic, info in reader.topics.items() if info.msgcount}


def _motion_topics(kinds: dict[str, str], is_named: bool = False) -> list[str]:
    """A twist is often a command, so it serves only if it is asked for, or if nothing says where the vehicle was."""
    groups = [
        [t for t in kinds if kinds[t] in group and "static" not in t] for group in (_POSITIONS, _TRANSFORMS, _TWISTS)
    ]
    return [topic for group in groups for topic in group] if is_named else next(filter(None, groups), [])


def _neighbours(path: Path, with_poses: bool) -> list[Path]:
    """The bags beside it that were recorded at the same time, and hold poses, or else images alone."""
    found, spans = [], {}
    others = [each for each in sorted(path.parent.glob("[!.]*")) if each.suffix in BAG_SUFFIXES or is_ros2_bag(each)]
    for bag in dict.fromkeys([path, *others]):
        with suppress(InputError), reading_bag(bag), open_bag(bag) as reader:
            kinds, spans[bag] = _kinds(reader), np.array([reader.start_time, reader.end_time])
            shared = np.ptp(spans[bag].clip(*spans[path])) > min(np.ptp(spans[bag]), np.ptp(spans[path])) / 2
            has_images = any(kind in _IMAGES for kind in kinds.values())
            if bag != path and shared and bool(_motion_topics(kinds)) == with_poses != has_images:
                found.append(bag)
    return found


def bag_with_poses_for(path: Path) -> Path | None:
    """For a bag that has no poses, the one beside it that takes its images."""
    with reading_bag(path), open_bag(path) as reader:
        kinds = _kinds(reader)
    is_camera = not _motion_topics(kinds) and any(kind in _IMAGES for kind in kinds.values())
    return next(iter(_neighbours(path, with_poses=True)), None) if is_camera else None


def _messages(reader: Any, topic: str) -> Iterator[tuple[int, Any]]:
    is_empty = True
    for connection, logged_ns, data in reader.messages(reader.topics[topic].connections):
        is_empty = False
        yield logged_ns, reader.deserialize(data, connection.msgtype)
    if is_empty:
        raise ValueError("messages that its index lists are missing")


def _vehicle_in_world(path: Path, reader: Any, topic: str) -> list[tuple[int, Any]]:
    """Of all transforms, those from the odometry's frame, or another of the world, to the vehicle's."""
    edges = defaultdict(list)
    for logged_ns, message in _messages(reader, topic):
        for transform in message.transforms:
            edges[_frames_of(transform)].append((logged_ns, transform))
    fitting = [edge for edge in edges if _WORLD.search(edge[0]) and not _WORLD.search(edge[1])]
    fitting = [edge for edge in fitting if "base" in edge[1]] or fitting
    if len({child for _, child in fitting}) != 1:
        listed = ", ".join(" -> ".join(edge) for edge in list(edges)[:20])
        raise InputError(f"{path}: {topic} has no one transform such as odom -> base_link. It has {listed}.")
    return edges[max(fitting, key=lambda edge: "odom" in edge[0])]


def _read_motion(path: Path, reader: Any, topic: str, kind: str) -> tuple[_Messages, FloatArray]:
    motions, rows, frames = _Messages(), [], ("", "")
    for logged_ns, message in (
        _vehicle_in_world(path, reader, topic) if kind in _TRANSFORMS else _messages(reader, topic)
    ):
        motions.add(logged_ns, message)
        rows.append(_numbers_of(message, kind))
        frames = _frames_of(message)
    numbers = np.array(rows, float)
    if numbers.shape[1] == 7 and any(map(_Z_DOWN.search, frames)):
        numbers = np.hstack(from_north_east_down(numbers[:, :3], numbers[:, 3:]))
    return motions, numbers


def _read_camera(path: Path, reader: Any, given: str | None) -> tuple[str, _Messages, list[Frame | None]] | None:
    kinds = _kinds(reader)
    fitting = [topic for topic in kinds if kinds[topic] in _IMAGES and not is_depth(_first_of(reader, topic))]
    if (topic := _chosen(path, fitting, kinds, given, "image_topic")) is None:
        return None
    first = _first_of(reader, topic)
    require_readable(first, f"{path}, {topic}")
    images, codec, keys = _Messages(), codec_of(first), []
    for row, (logged_ns, message) in enumerate(_messages(reader, topic)):
        images.add(logged_ns, message)
        keys += [row] if codec and is_key_frame(message, codec) else []
    logged, frames = images.logged_ns, list[Frame | None]()
    if codec is None:
        frames += [BagFrame(path, topic, ns, row - bisect_left(logged, ns)) for row, ns in enumerate(logged)]
        return topic, images, frames
    frames += [None] * (keys[0] if keys else len(logged))
    for start, end in pairwise([*keys, len(logged)]):
        group = PictureGroup(path, topic, codec, logged[start], logged[end - 1])
        ranks = np.argsort(np.argsort(images.stamps[start:end], kind="stable"))
        frames += [BagVideoFrame(group, rank) for rank in ranks.tolist()]
    return topic, images, frames


def _goes_by_headers(path: Path, motions: _Messages, images: _Messages | None) -> bool:
    """A header tells when a thing was measured, but two topics' headers serve only if they are on one clock."""
    later = (motions if images is None else images).delay() - motions.delay()
    if later < -_LATENCY_S or later > _SAME_CLOCK_S:
        notices.warning(
            "%s: its camera's clock is %.1f s off its poses'. The bag's own times are used.", path, abs(later)
        )
    elif later > _LATENCY_S:
        notices.warning("%s: its frames were recorded %.1f s after their stamps, which are used.", path, later)
    return -_LATENCY_S <= later <= _SAME_CLOCK_S


def read_bag(path: Path, pose_topic: str | None, image_topic: str | None, zone: int | None) -> Drive:
    with reading_bag(path), open_bag(path) as reader:
        kinds = _kinds(reader)
        motion = _chosen(path, _motion_topics(kinds, pose_topic is not None), kinds, pose_topic, "pose_topic")
        if motion is None:
            listed = ", ".join(f"{topic} ({kind})" for topic, kind in kinds.items()) or "none"
            raise InputError(
                f"{path}: has no topic of Odometry, PoseStamped, NavSatFix, /tf or Twist. Its topics: {listed}."
            )
        motions, numbers = _read_motion(path, reader, motion, kinds[motion])
        beside = [] if any(kind in _IMAGES for kind in kinds.values()) else _neighbours(path, with_poses=False)
        cameras = [] if beside else [_read_camera(path, reader, image_topic)]
    for bag in beside:
        with reading_bag(bag), open_bag(bag) as reader:
            if image_topic is None or image_topic.lstrip("/") in {topic.lstrip("/") for topic in reader.topics}:
                cameras.append(_read_camera(bag, reader, image_topic))
    found = [camera for camera in cameras if camera is not None]
    if len(topics := {topic for topic, _, _ in found}) > 1:
        raise InputError(
            f"{path}: has the cameras {', '.join(sorted(topics))}. Choose one with {setting('image_topic')}."
        )

    by_header = _goes_by_headers(path, motions, found[0][1] if found else None)
    order = np.argsort(motions.time(by_header), kind="stable")
    time, numbers = motions.time(by_header)[order], numbers[order]
    skipped = Counter(f"unused topic {topic}" for topic in kinds if topic not in (motion, *topics))
    if kinds[motion] == "NavSatFix":
        log = log_of_fixes(path, np.column_stack([time, numbers]), skipped, zone)
    else:
        values = numbers if kinds[motion] in _TWISTS else from_space(path, numbers[:, :3], numbers[:, 3:])
        log = Log(path, time, values, skipped)
    name = path.resolve().name if path.is_dir() else drive_name(path)
    drive = (drive_of_motion if kinds[motion] in _TWISTS else drive_of_positions)(name, log.with_rising_time())
    if not found:
        return drive
    shown_at = np.concatenate([images.time(by_header) for _, images, _ in found])
    frames, order = [frame for _, _, each in found for frame in each], np.argsort(shown_at, kind="stable")
    return replace(
        drive, cameras={FRONT: Camera([frames[row] for row in order], time=shown_at[order], source=found[0][0])}
    )
