"""ROS 1 and ROS 2 bags and MCAP files, through `rosbags`. An image is read when it is needed, and not held."""

import os
import shutil
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from data_builders.errors import InputError
from data_builders.files.bag_files import ZSTD_MARK, data_files, missing_files, readable_form
from data_builders.files.ros_images import decoded_video, image_file

_OPEN_AT_ONCE = 4


class BrokenBagError(InputError):
    """A bag that its recorder never closed, or that was damaged since."""


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each storage format and decompressor raises its own kinds
        cause = str(error)[:200] or type(error).__name__
        raise BrokenBagError(f"{path}: is not a whole ROS bag ({cause}). Reindex it, or copy it again.") from error


def _new_reader(path: Path, files: list[Path]) -> Any:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: is a ROS bag, which needs an extra: pip install 'kept-driving[ros]'") from error
    return AnyReader(files, default_typestore=get_typestore(Stores.LATEST))  # older ROS 2 bags hold no definitions


def _opens(path: Path, file: Path) -> bool:
    try:
        with _reading(path), _new_reader(path, [file]):
            return True
    except BrokenBagError:
        return False


class Bag:
    """An open file, or the data files in a ROS 2 bag's folder. One topic may carry several types, as /tf can."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.faults = [f"{name} is missing" for name in missing_files(path)]
        """Of the data files that are left out."""
        scratch = Path(tempfile.mkdtemp())
        self._clear_scratch = weakref.finalize(self, shutil.rmtree, scratch, ignore_errors=True)
        reader = self._reader = self._opened(
            {file: readable_form(file, scratch / str(number)) for number, file in enumerate(data_files(path))}
        )
        self.start_ns, self.end_ns = reader.start_time, reader.end_time
        self._connections = defaultdict(list)
        for connection in sorted(reader.connections, key=lambda each: each.topic):
            if connection.msgcount:
                self._connections[connection.topic].append(connection)
        self.kinds = {topic: each[0].msgtype.rsplit("/", 1)[-1] for topic, each in self._connections.items()}
        """The type of each topic that has messages, without its package."""

    def _opened(self, forms: dict[Path, Path]) -> Any:
        if not forms:
            raise ValueError("it holds no .mcap or .db3 file")
        try:
            return _new_reader(self.path, list(forms.values())).__enter__()
        except Exception:
            whole = {file: form for file, form in forms.items() if len(forms) > 1 and _opens(self.path, form)}
            if not whole:
                raise
            self.faults += [f"{file.name} is not whole" for file in forms if file not in whole]
            return _new_reader(self.path, list(whole.values())).__enter__()

    def close(self) -> None:
        self._reader.close()
        self._clear_scratch()

    def count(self, topic: str) -> int:
        return sum(connection.msgcount for connection in self._connections[topic])

    def messages(
        self, topic: str, start_ns: int | None = None, stop_ns: int | None = None
    ) -> Iterator[tuple[int, str, Any]]:
        """Yield when each was logged, the node that sent it if the bag says so, and the message."""
        is_empty = True
        for connection, logged_ns, data in self._reader.messages(self._connections[topic], start_ns, stop_ns):
            is_empty = False
            if self._reader.is2 and data[:4] == ZSTD_MARK:
                data = pa.input_stream(pa.py_buffer(data), "zstd").read()
            publisher = getattr(connection.ext, "callerid", None) or ""
            yield logged_ns, publisher, self._reader.deserialize(data, connection.msgtype)
        if is_empty:
            raise ValueError("messages that its index lists are missing")

    def first(self, topic: str) -> Any:
        return next(self.messages(topic))[2]


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    """Within this, any fault of the file becomes an `InputError`."""
    with _reading(path), closing(Bag(path)) as bag:
        yield bag


class _OpenBag(threading.local):
    """A few bags are open at a time, however many there are. A fork opens its own, to share no file position."""

    def __init__(self) -> None:
        self._opened: dict[tuple[Any, ...], Bag] = {}

    def bag_at(self, path: Path) -> Bag:
        wanted = os.getpid(), path, path.stat().st_mtime_ns
        if wanted not in self._opened:
            if len(self._opened) == _OPEN_AT_ONCE:
                self._opened.pop(next(iter(self._opened))).close()
            self._opened[wanted] = Bag(path)
        return self._opened[wanted]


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
        with _reading(self.path):
            messages = list(_open.bag_at(self.path).messages(self.topic, self.logged_ns, self.logged_ns + 1))
            return image_file(messages[self.among_equals][2], str(self))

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
    with _reading(group.path):
        messages = _open.bag_at(group.path).messages(group.topic, group.first_ns, group.last_ns + 1)
        return decoded_video((message for _, _, message in messages), group.codec)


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
