"""The camera in a bag: which topic holds it, and its frames."""

import re
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from data_builders.drives.readers.ros_topics import Stamps, named_topic, several_fit
from data_builders.errors import InputError
from data_builders.files.bags import Bag, BagFrame, BagVideoFrame, PictureGroup
from data_builders.files.frames import Frame
from data_builders.files.ros_images import codec_of, is_depth, is_grey, is_key_frame, require_readable

IMAGES = ("Image", "CompressedImage", "CompressedVideo", "FFMPEGPacket")
# What image_proc and image_transport append to the name of a camera.
_FORM = re.compile(r"(/(image(_raw|_rect|_color|_mono)*))?([/_](compressed|ffmpeg|foxglove|h26[45]))?$")
_COLOUR = re.compile(r"(^|_)(color|colour|rgb)($|_)")


class BagCamera(NamedTuple):
    topic: str
    stamps: Stamps
    frames: list[Frame | None]


def _cameras_among(topics: list[str]) -> list[list[str]]:
    """Group the forms of each camera. Where a device has a colour camera, leave out its infrared and grey ones."""
    forms = defaultdict(list)
    for topic in topics:
        forms[_FORM.sub("", topic, count=1)].append(topic)
    names = {camera: camera.rpartition("/") for camera in forms}
    with_colour = {device for device, _, sensor in names.values() if device and _COLOUR.search(sensor)}
    return [forms[c] for c, (device, _, sensor) in names.items() if device not in with_colour or _COLOUR.search(sensor)]


def _best_form(bag: Bag, topics: list[str]) -> str:
    """It can be read, has colour, has lost no frames, and is the least processed."""
    most = max(map(bag.count, topics))

    def faults(topic: str) -> tuple[bool, bool, bool, bool, int]:
        first, is_readable = bag.first(topic), False
        with suppress(InputError):
            require_readable(first, topic)
            is_readable = True
        return not is_readable, is_grey(first), bag.count(topic) < 0.9 * most, "rect" in topic, len(topic)

    return min(topics, key=faults)


def _camera_topic(bag: Bag, given: str | None) -> str | None:
    fitting = [topic for topic, kind in bag.kinds.items() if kind in IMAGES and not is_depth(bag.first(topic))]
    if given is not None:
        return named_topic(bag.path, fitting, bag.kinds, given, "image_topic")
    topics = [_best_form(bag, forms) for forms in _cameras_among(fitting)]
    if len(topics) > 1:
        raise several_fit(bag.path, topics, bag.kinds, "image_topic")
    return topics[0] if topics else None


def read_camera(bag: Bag, given: str | None) -> BagCamera | None:
    if (topic := _camera_topic(bag, given)) is None:
        return None
    path, first = bag.path, bag.first(topic)
    require_readable(first, f"{path}, {topic}")
    images, codec, keys = Stamps(), codec_of(first), []
    for row, (logged_ns, _, message) in enumerate(bag.messages(topic)):
        images.add(logged_ns, message)
        keys += [row] if codec and is_key_frame(message, codec) else []
    logged, frames = images.logged_ns, list[Frame | None]()
    if codec is None:
        frames += [BagFrame(path, topic, ns, row - bisect_left(logged, ns)) for row, ns in enumerate(logged)]
        return BagCamera(topic, images, frames)
    frames += [None] * (keys[0] if keys else len(logged))
    for start, end in pairwise([*keys, len(logged)]):
        group = PictureGroup(path, topic, codec, logged[start], logged[end - 1])
        ranks = np.argsort(np.argsort(images.stamps[start:end], kind="stable"))
        frames += [BagVideoFrame(group, rank) for rank in ranks.tolist()]
    return BagCamera(topic, images, frames)
