"""ROS 1 and ROS 2 bags and MCAP files, through `rosbags`. An image is read when it is needed, and not held."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from data_builders.errors import InputError
from data_builders.files.ros_images import image_file
from data_builders.files.ros_images import is_depth as is_depth
from data_builders.files.ros_images import require_readable as require_readable

BAG_SUFFIXES = (".bag", ".mcap", ".db3")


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
            return image_file(reader.deserialize(data, connection.msgtype), str(self))

    def __str__(self) -> str:
        return f"{self.path}, {self.topic} at {self.logged_ns / 1e9:.3f} s"
