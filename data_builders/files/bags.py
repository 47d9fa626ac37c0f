"""ROS 1 and ROS 2 bags and MCAP files, through `rosbags`. An image is read when it is needed, and not held."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import Image

from data_builders.errors import InputError
from data_builders.files.frames import MAX_PIXELS, encode

BAG_SUFFIXES = (".bag", ".mcap", ".db3")
_PILLOW_MODES = {
    "rgb8": ("RGB", "RGB"),
    "bgr8": ("RGB", "BGR"),
    "8uc3": ("RGB", "BGR"),
    "rgba8": ("RGB", "RGBX"),
    "bgra8": ("RGB", "BGRX"),
    "mono8": ("L", "L"),
    "8uc1": ("L", "L"),
    "mono16": ("L", "L;16"),
}


@contextmanager
def reading_bag(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each storage format and decompressor raises its own kinds
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"{path}: is not a whole ROS bag ({cause}). Reindex it, or copy it again.") from error


def open_bag(path: Path) -> Any:
    """A `rosbags.highlevel.AnyReader`, to be entered."""
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: is a ROS bag, which needs an extra: pip install 'kept-driving[ros]'") from error
    return AnyReader([path], default_typestore=get_typestore(Stores.LATEST))  # older ROS 2 bags hold no definitions


def is_depth(image: Any) -> bool:
    kind = getattr(image, "encoding", None) or image.format
    return kind.upper().startswith(("16UC1", "32FC1")) or "compressedDepth" in kind


def require_readable(image: Any, where: str) -> None:
    if hasattr(image, "encoding") and image.encoding.lower() not in _PILLOW_MODES:
        raise InputError(
            f"{where}: its images are {image.encoding[:40]}. Convert them to one of {', '.join(_PILLOW_MODES)}."
        )


def _image_file(image: Any, where: str) -> bytes:
    if not hasattr(image, "encoding"):
        return image.data.tobytes()
    require_readable(image, where)
    if image.width * image.height > MAX_PIXELS:
        raise InputError(f"{where}: {image.width} x {image.height} is over {MAX_PIXELS // 10**6} megapixels.")
    mode, layout = _PILLOW_MODES[image.encoding.lower()]
    if layout == "L;16" and image.is_bigendian:
        layout = "L;16B"
    picture = Image.frombytes(mode, (image.width, image.height), image.data.tobytes(), "raw", layout, image.step)
    return encode(picture, "JPEG", quality=95)


class _OpenBag(threading.local):
    """One bag is open at a time, however many a dataset has. A fork opens its own, so as to share no file position."""

    def __init__(self) -> None:
        self._opened: tuple[Any, ...] = ()
        self._stack, self._reader = ExitStack(), None

    def reader_of(self, path: Path) -> Any:
        wanted = os.getpid(), path, path.stat().st_mtime_ns
        if self._opened != wanted:
            self._opened = ()
            self._stack.close()
            self._reader, self._opened = self._stack.enter_context(open_bag(path)), wanted
        return self._reader


_open = _OpenBag()


@dataclass(frozen=True, slots=True)
class BagFrame:
    path: Path
    topic: str
    logged_ns: int
    among_equals: int = 0
    """Its place among the topic's messages that were logged at that very time."""

    def exists(self) -> bool:
        return True

    def read(self) -> bytes:
        with reading_bag(self.path):
            reader = _open.reader_of(self.path)
            connections = reader.topics[self.topic].connections
            messages = list(reader.messages(connections, self.logged_ns, self.logged_ns + 1))
            connection, _, data = messages[self.among_equals]
            return _image_file(reader.deserialize(data, connection.msgtype), str(self))

    def __str__(self) -> str:
        return f"{self.path}, {self.topic} at {self.logged_ns / 1e9:.3f} s"
