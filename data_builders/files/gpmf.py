"""The GPS fixes in GoPro's telemetry, GPMF: in an MP4's `gpmd` track, or that track as a file."""

import struct
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from data_builders.errors import InputError
from data_builders.files.clocks import DAY_S
from data_builders.files.text import read_bytes
from data_builders.geometry import FloatArray

_MARK = b"DEVC"
_YEAR_2000 = datetime(2000, 1, 1, tzinfo=UTC).timestamp()
_GPS9 = np.dtype([("numbers", ">i4", 7), ("precision", ">u2"), ("fix", ">u2")])
_GPS5_HZ, _STEADY_S = 18.0, 0.2


class _Batch(NamedTuple):
    """About a second of fixes."""

    shown_at: float
    """Seconds into the video."""
    times: FloatArray
    places: FloatArray
    """Latitude and longitude, or NaN with no fix."""
    is_timed: bool
    """Whether each has a time of its own. Otherwise only the first is known."""


def _items(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each key with its value, which may hold more of them."""
    start = 0
    while start + 8 <= len(data):
        key, _, size, repeat = struct.unpack_from(">4scBH", data, start)
        yield key, data[start + 8 : start + 8 + size * repeat]
        start += 8 + (size * repeat + 3) // 4 * 4


def _batch(stream: dict[bytes, bytes], shown_at: float) -> _Batch:
    scales = np.frombuffer(stream[b"SCAL"], ">i4").astype(float)
    if b"GPS9" in stream:
        samples = np.frombuffer(stream[b"GPS9"], _GPS9)
        numbers, has_fix = samples["numbers"] / scales[:7], samples["fix"] >= 2
        times = _YEAR_2000 + numbers[:, 5] * DAY_S + numbers[:, 6]
    else:
        numbers = np.frombuffer(stream[b"GPS5"], ">i4").reshape(-1, 5) / scales
        first = datetime.strptime(stream[b"GPSU"].decode(), "%y%m%d%H%M%S.%f").replace(tzinfo=UTC).timestamp()
        has_fix = np.full(len(numbers), int.from_bytes(stream.get(b"GPSF", b"\3")) >= 2)
        times = first + np.arange(len(numbers)) / _GPS5_HZ
    return _Batch(shown_at, times, np.where(has_fix[:, None], numbers[:, :2], np.nan), b"GPS9" in stream)


def _batches(payload: bytes, shown_at: float) -> Iterator[_Batch]:
    for key, device in _items(payload):
        for stream in (dict(_items(value)) for name, value in _items(device) if key == _MARK and name == b"STRM"):
            if stream.get(b"GPS9") or stream.get(b"GPS5"):
                try:
                    with np.errstate(all="ignore"):
                        yield _batch(stream, shown_at)
                except (KeyError, ValueError):  # a torn one is a gap in the track
                    continue


def _is_telemetry(stream: av.stream.Stream) -> bool:
    return stream.type == "data" and "GoPro MET" in stream.metadata.get("handler_name", "")


def is_bare_gpmf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(5) == _MARK + b"\0"


def has_gpmf(path: Path) -> bool:
    """Whether a video holds fixes, or a place for them."""
    try:
        with av.open(str(path), metadata_errors="ignore") as container:
            stream = next(filter(_is_telemetry, container.streams), None)
            packets = () if stream is None else zip(range(5), container.demux(stream), strict=False)
            return any(b"GPS" in bytes(packet) for _, packet in packets)
    except av.FFmpegError:
        return False


def _payloads(path: Path) -> list[tuple[bytes, float]]:
    if is_bare_gpmf(path):
        return [(read_bytes(path), np.nan)]
    try:
        with av.open(str(path), metadata_errors="ignore") as container:
            packets = container.demux(next(filter(_is_telemetry, container.streams)))
            return [(bytes(p), float(p.pts * p.time_base)) for p in packets if p.pts is not None and p.time_base]
    except (av.FFmpegError, StopIteration) as error:
        raise InputError(f"{path}: its telemetry cannot be read. Copy it from the camera again.") from error


def _evenly_timed(batches: list[_Batch]) -> FloatArray:
    """The receiver's rate is steady, while the stamp of a batch wavers by a twentieth of a second."""
    sizes, stamps = np.array([len(batch.times) for batch in batches]), np.array([batch.times[0] for batch in batches])
    firsts = sizes.cumsum() - sizes
    if len(batches) > 2:
        line = np.polynomial.Polynomial.fit(firsts, stamps - stamps[0], 1)
        if abs(line(firsts) - (stamps - stamps[0])).max() < _STEADY_S:
            return stamps[0] + line(np.arange(sizes.sum()))
    return np.concatenate([batch.times for batch in batches])


def read_gpmf(path: Path) -> tuple[FloatArray, int, float | None]:
    """Rows of time, latitude and longitude, how many samples had no fix, and the time of the video's start."""
    batches = [batch for payload in _payloads(path) for batch in _batches(*payload)]
    batches = [batch for batch in batches if batch.is_timed] or batches
    samples = sum(len(batch.times) for batch in batches)
    batches = [batch for batch in batches if np.isfinite(batch.places).any() and np.isfinite(batch.times).all()]
    if not batches:
        return np.zeros((0, 3)), samples, None
    times = np.concatenate([batch.times for batch in batches]) if batches[0].is_timed else _evenly_timed(batches)
    rows = np.column_stack([times, np.concatenate([batch.places for batch in batches])])
    rows, started = rows[np.isfinite(rows).all(axis=1)], np.median([b.times[0] - b.shown_at for b in batches])
    return rows, samples - len(rows), float(started) if np.isfinite(started) else None
