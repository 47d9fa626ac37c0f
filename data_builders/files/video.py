"""Frames of a video file, decoded on demand."""

import os
import threading
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import av
import numpy as np
from cachetools import LRUCache, cached

from data_builders.errors import InputError
from data_builders.files.clocks import is_epoch, parse_iso_time
from data_builders.files.frames import encode
from data_builders.geometry import FloatArray

VIDEO_SUFFIXES = {".mp4", ".mov", ".mkv", ".avi", ".webm", ".m4v", ".ts", ".mts", ".m2ts", ".mpg", ".mpeg"}
VIDEO_SUFFIXES |= {".wmv", ".asf", ".flv", ".3gp", ".ogv", ".mxf", ".h264", ".h265", ".hevc", ".mjpeg", ".mjpg"}
_UNSEEKABLE = ("mpeg", "mpegvideo", "h264", "hevc", "mjpeg")
_SEEK_BEYOND_FRAMES = 120
_CACHED_BYTES = 256_000_000


def is_video(path: Path) -> bool:
    if path.suffix.lower() not in VIDEO_SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return path.suffix.lower() != ".ts" or b"\x47" in file.read(5)[::4]  # else it is TypeScript


def _stamp(item: Any) -> Any:
    """When a packet or picture is shown, in its stream's time base."""
    return item.dts if item.pts is None else item.pts


def _joined_parts(stamps: list[Any], decoded_at: list[Any]) -> list[list[Any]]:
    """Split the stamps wherever the clock starts again, as it does in files that were joined end to end."""
    steps = enumerate(pairwise(decoded_at), start=1)
    seams = [row for row, (before, after) in steps if None not in (before, after) and after < before]
    return [stamps[start:end] for start, end in pairwise([0, *seams, len(stamps)])]


def _in_turn(parts: list[list[int]]) -> list[int]:
    """Return the stamps in the order of showing, on one clock on which each part follows the last."""
    stamps = sorted(parts[0])
    for part in map(sorted, parts[1:]):
        step = round(np.median(np.diff(stamps))) if len(stamps) > 1 else 1
        shift = stamps[-1] + step - part[0]
        stamps += [stamp + shift for stamp in part]
    return stamps


def _creation_time(text: str) -> float | None:
    try:
        seconds = parse_iso_time(text, "")
    except InputError:
        return None
    return seconds if is_epoch(seconds) else None


class Video:
    """A video's frames as a player shows them. `time` holds each one's seconds from the first."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with av.open(str(path), metadata_errors="ignore") as container:
                stream = container.streams.video[0]
                packets = [(_stamp(p), p.is_keyframe, p.is_discard, p.dts) for p in container.demux(stream) if p.size]
                stamps = [stamp for stamp, _, is_hidden, _ in packets if not is_hidden]
                parts = _joined_parts(stamps, [dts for _, _, is_hidden, dts in packets if not is_hidden])
                # These formats stamp frames in the order of decoding, or not at all. There they are counted.
                is_reordered = container.format.name == "avi" and stream.codec_context.has_b_frames
                is_stamped = None not in stamps and container.format.name not in _UNSEEKABLE
                self._can_seek = is_stamped and len(parts) == 1
                self._is_counted = is_reordered or not self._can_seek
                self.created = _creation_time(container.metadata.get("creation_time", ""))
                """In epoch seconds by the camera's own clock, if the file says."""
                self._stamps = _in_turn(parts) if is_stamped else list(range(len(stamps)))
                tick = stream.time_base if is_stamped else 1 / (stream.guessed_rate or stream.average_rate or 25)
                self.time: FloatArray = (np.array(self._stamps) - self._stamps[0]) * float(tick or 0)
                first_key = next(row for row, (_, is_key, *_) in enumerate(packets) if is_key)
        except (av.FFmpegError, IndexError, StopIteration, AttributeError) as error:
            cause = error if isinstance(error, av.FFmpegError) else "it has no whole picture"
            raise InputError(f"{path}: is not a readable video ({cause}). Export it again as MP4.") from error
        self.first_whole = first_key if self._is_counted else bisect_left(self._stamps, packets[first_key][0])
        """Earlier frames cannot be decoded, since the file starts after their key frame."""

    @property
    def duration(self) -> float:
        return float(self.time[-1] + (np.median(np.diff(self.time)) if len(self.time) > 1 else 0))

    def _numbered(self, pictures: Iterator[av.VideoFrame], first: int) -> Iterator[tuple[int, av.VideoFrame]]:
        if self._is_counted:
            return enumerate(pictures, first)
        return ((bisect_right(self._stamps, _stamp(picture)) - 1, picture) for picture in pictures)

    def _pictures_from(self, index: int) -> Iterator[tuple[int, av.VideoFrame]]:
        # A seek can land beyond its target: then start further back, and at last with no seek at all.
        for start in (index, max(index - _SEEK_BEYOND_FRAMES, 0), 0) if self._can_seek else (0,):
            with av.open(str(self.path), metadata_errors="ignore") as container:
                stream = container.streams.video[0]
                stream.thread_type = "AUTO"  # a camera's frames are one slice each, which the default cannot share out
                if start:
                    container.seek(self._stamps[start], stream=stream)
                pictures = container.decode(stream)
                first = next(pictures, None)
                if first is not None and (start == 0 or (first.key_frame and _stamp(first) <= self._stamps[index])):
                    number = bisect_left(self._stamps, _stamp(first)) if start else self.first_whole
                    yield from self._numbered(chain([first], pictures), number)
                    return

    def read(self, index: int) -> bytes:
        """Frame `index` as JPEG. Reading in order decodes each frame once."""
        # Each clip steps back 3 s from its present, which would otherwise mean a seek and decoding it all again.
        return _recently_read(self, index)

    def _decoded(self, index: int) -> bytes:
        # One decoder is open at a time, however many videos a dataset has.
        owner, position, pictures = _playing.pop() if _playing else (None, 0, iter(()))
        if owner is not self or index <= position or (self._can_seek and index >= position + _SEEK_BEYOND_FRAMES):
            pictures = self._pictures_from(index)
        try:
            picture = next(each for number, each in pictures if number >= index)
        except (av.FFmpegError, StopIteration, TypeError) as error:
            raise InputError(f"{self.path}: frame {index} cannot be decoded. Export the video again.") from error
        _playing.append((self, index, pictures))
        return encode(picture.to_image().rotate(picture.rotation, expand=True), "JPEG", quality=95)


@cached(LRUCache(_CACHED_BYTES, getsizeof=len), lock=threading.Lock())
def _recently_read(video: Video, index: int) -> bytes:
    return video._decoded(index)


_playing: list[tuple[Video, int, Iterator[Any]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_playing.clear)  # data loader workers must not share a file position


@dataclass(frozen=True, slots=True)
class VideoFrame:
    video: Video
    index: int

    def exists(self) -> bool:
        return self.video.first_whole <= self.index < len(self.video.time)

    def read(self) -> bytes:
        return self.video.read(self.index)

    def __str__(self) -> str:
        return f"{self.video.path}, frame {self.index}"


class VideoFrames(Sequence[VideoFrame]):
    """All frames of a video, none of which is made before it is asked for."""

    def __init__(self, video: Video) -> None:
        self.video = video

    def __len__(self) -> int:
        return len(self.video.time)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return VideoFrame(self.video, chosen) if isinstance(chosen, int) else [self[each] for each in chosen]
