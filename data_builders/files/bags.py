"""ROS 1 and ROS 2 bags and MCAP files, through `rosbags`. An image is read when it is needed, and not held."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.ros_images import decoded_video, image_file
from data_builders.files.ros_images import is_depth as is_depth
from data_builders.files.ros_images import require_readable as require_readable

BAG_SUFFIXES = (".bag", ".mcap", ".db3")
_OPEN_AT_ONCE = 4


@contextmanager
def reading_bag(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each storage format and decompressor raises its own kinds
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"{path}: is not a whole ROS bag ({cause}). Reindex it, or copy it again.") from error


def is_bag_file(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith((b"#ROSBAG", b"\x89MCAP"))


def _suffix_for(path: Path) -> str:
    if path.is_dir():
        return ""
    with path.open("rb") as file:
        start = file.read(32)
    if start.startswith(b"\x89MCAP") and b"ros1" in start:
        raise InputError(f"{path}: is an MCAP of ROS 1 messages. Give the .bag that it was made from.")
    return ".bag" if start.startswith(b"#ROSBAG") else ".mcap" if start.startswith(b"\x89MCAP") else path.suffix


def open_bag(path: Path) -> Any:
    """A `rosbags.highlevel.AnyReader`, to be entered."""
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: is a ROS bag, which needs an extra: pip install 'kept-driving[ros]'") from error
    types = get_typestore(Stores.LATEST)  # older ROS 2 bags hold no definitions
    if (path.is_dir() or _suffix_for(path) == path.suffix) and not set(str(path)) & set("#?%"):
        return AnyReader([path], default_typestore=types)
    # rosbags goes by the suffix, and puts the path into an SQLite address unescaped.
    link = Path(tempfile.mkdtemp()) / f"bag{_suffix_for(path)}"
    try:
        link.symlink_to(path.absolute())
    except OSError as error:  # Windows allows links only in developer mode
        link.parent.rmdir()
        raise InputError(
            f"{path}: can be read only through a link, which this system does not allow. "
            f"Rename it, so that its path has no #, ? or % and ends in {link.suffix or 'a folder'}."
        ) from error
    reader = AnyReader([link], default_typestore=types)
    weakref.finalize(reader, shutil.rmtree, link.parent, ignore_errors=True)
    return reader


class _OpenBag(threading.local):
    """A few bags are open at a time, however many there are. A fork opens its own, to share no file position."""

    def __init__(self) -> None:
        self._opened: dict[tuple[Any, ...], tuple[ExitStack, Any]] = {}

    def reader_of(self, path: Path) -> Any:
        wanted = os.getpid(), path, path.stat().st_mtime_ns
        if wanted not in self._opened:
            if len(self._opened) == _OPEN_AT_ONCE:
                self._opened.pop(next(iter(self._opened)))[0].close()
            stack = ExitStack()
            self._opened[wanted] = stack, stack.enter_context(open_bag(path))
        return self._opened[wanted][1]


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
            return image_file(reader.deserialize(data, connection.msgtype), str(self))

    def __str__(self) -> str:
        return f"{self.path}, {self.topic} at {self.logged_ns / 1e9:.3f} s"


@dataclass(frozen=True, slots=True)
class PictureGroup:
    """A compressed video's messages from one key frame until the next."""

    path: Path
    topic: str
    codec: str
    first_ns: int
    last_ns: int


@lru_cache(4)
def _pictures_of(group: PictureGroup) -> list[bytes]:
    with reading_bag(group.path):
        reader = _open.reader_of(group.path)
        messages = reader.messages(reader.topics[group.topic].connections, group.first_ns, group.last_ns + 1)
        return decoded_video((reader.deserialize(data, c.msgtype) for c, _, data in messages), group.codec)


@dataclass(frozen=True, slots=True)
class BagVideoFrame:
    group: PictureGroup
    number: int

    def exists(self) -> bool:
        return True

    def read(self) -> bytes:
        if self.number >= len(pictures := _pictures_of(self.group)):
            raise InputError(f"{self}: cannot be decoded. Record the camera as JPEG, or at a lower rate.")
        return pictures[self.number]

    def __str__(self) -> str:
        return f"{self.group.path}, {self.group.topic}, frame {self.number} after {self.group.first_ns / 1e9:.3f} s"
