"""A drive in a ROS bag: the motion of the robot's base, and perhaps a camera, which may have a bag of its own."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.logs import drive_name, drive_of_motion, drive_of_positions
from data_builders.drives.readers.ros_cameras import IMAGES, BagCamera, read_camera
from data_builders.drives.readers.ros_motion import TWISTS, Motions, log_of, motion_topics
from data_builders.drives.readers.ros_topics import LATENCY_S, Stamps
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.bag_files import BAG_SUFFIXES, is_ros2_bag
from data_builders.files.bags import Bag, open_bag
from data_builders.progress import notices

_SAME_CLOCK_S = 2.0


def _has_poses(bag: Bag) -> bool:
    return any(motion_topics(bag.kinds))


def _has_images(bag: Bag) -> bool:
    return any(kind in IMAGES for kind in bag.kinds.values())


def _neighbours(bag: Bag, with_poses: bool) -> list[Path]:
    """The bags beside it that were recorded at the same time, and hold poses, or else images alone."""
    found, span = [], np.array([bag.start_ns, bag.end_ns])
    for path in sorted(bag.path.parent.glob("[!.]*")):
        if path != bag.path and (path.suffix in BAG_SUFFIXES or is_ros2_bag(path)):
            with suppress(InputError), open_bag(path) as other:
                its_span = np.array([other.start_ns, other.end_ns])
                is_shared = np.ptp(its_span.clip(*span)) > min(np.ptp(its_span), np.ptp(span)) / 2
                if is_shared and _has_poses(other) == with_poses != _has_images(other):
                    found.append(path)
    return found


def bag_with_poses_for(path: Path) -> Path | None:
    """For a bag that has no poses, the one beside it that takes its images."""
    with open_bag(path) as bag:
        is_camera = _has_images(bag) and not _has_poses(bag)
        return next(iter(_neighbours(bag, with_poses=True)), None) if is_camera else None


def _goes_by_headers(path: Path, motions: Stamps, images: Stamps | None) -> bool:
    """A header tells when a thing was measured, but two topics' headers serve only if they are on one clock."""
    later = (motions if images is None else images).delay() - motions.delay()
    if later < -LATENCY_S or later > _SAME_CLOCK_S:
        notices.warning(
            "%s: its camera's clock is %.1f s off its poses'. The bag's own times are used.", path, abs(later)
        )
    elif later > LATENCY_S:
        notices.warning("%s: its frames were recorded %.1f s after their stamps, which are used.", path, later)
    return -LATENCY_S <= later <= _SAME_CLOCK_S


def _cameras_of(bag: Bag, image_topic: str | None) -> list[BagCamera]:
    """Return its own camera, or else the parts of one in the bags beside it."""
    beside = [] if _has_images(bag) else _neighbours(bag, with_poses=False)
    cameras = [] if beside else [read_camera(bag, image_topic)]
    for path in beside:
        with open_bag(path) as other:
            if image_topic is None or image_topic.lstrip("/") in {topic.lstrip("/") for topic in other.kinds}:
                cameras.append(read_camera(other, image_topic))
    found = [camera for camera in cameras if camera is not None]
    if len(topics := {camera.topic for camera in found}) > 1:
        raise InputError(
            f"{bag.path}: has the cameras {', '.join(sorted(topics))}. Choose one with {setting('image_topic')}."
        )
    return found


def read_bag(path: Path, pose_topic: str | None, image_topic: str | None, zone: int | None) -> Drive:
    with open_bag(path) as bag:
        motions = Motions(bag)
        track, cameras = motions.chosen(pose_topic), _cameras_of(bag, image_topic)
    for fault in bag.faults:
        notices.warning("%s: %s, so that part of the drive is left out.", path, fault)
    base = motions.base_of(track)
    used = {track.topic, *(camera.topic for camera in cameras)}
    if base is not None and not np.array_equal(base.pose, np.eye(4)):
        used |= {topic for topic in bag.kinds if topic.endswith("tf_static")}
    skipped = Counter([*(f"unused topic {topic}" for topic in bag.kinds if topic not in used), *bag.faults])

    by_header = _goes_by_headers(path, track.stamps, cameras[0].stamps if cameras else None)
    log = log_of(path, track, base, by_header, zone)
    name = path.resolve().name if path.is_dir() else drive_name(path)
    make = drive_of_motion if track.kind in TWISTS else drive_of_positions
    drive = make(name, replace(log, skipped=log.skipped + skipped))
    if not cameras:
        return drive
    shown_at = np.concatenate([camera.stamps.time(by_header) for camera in cameras])
    frames, order = [frame for camera in cameras for frame in camera.frames], np.argsort(shown_at, kind="stable")
    camera = Camera([frames[row] for row in order], time=shown_at[order], source=cameras[0].topic)
    return replace(drive, cameras={FRONT: camera})
