"""Waymo Open Motion `Scenario` records in a TFRecord file, without TensorFlow."""

import gzip
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from data_builders.errors import InputError
from data_builders.files.text import GZIP_MARK
from data_builders.scenarios.record import Scenario, Track, expecting, require_ten_hertz

_VEHICLE, _BIKE_LANE = 1, 3
_MAX_RECORD_BYTES = 1 << 30
# The fields that we read: name -> (number, type). A list marks a repeated field.
_MESSAGES: dict[str, dict[str, tuple[int, Any]]] = {
    "Point": {"x": (1, "double"), "y": (2, "double")},
    "Lane": {"type": (2, "int32"), "polyline": (8, ["Point"])},
    "Feature": {"lane": (3, "Lane")},
    "State": {"x": (2, "double"), "y": (3, "double"), "heading": (8, "float"), "valid": (11, "bool")},
    "Track": {"id": (1, "int32"), "type": (2, "int32"), "states": (3, ["State"])},
    "Required": {"track_index": (1, "int32")},
    "Scenario": {
        "times": (1, ["double"]),
        "tracks": (2, ["Track"]),
        "id": (5, "bytes"),
        "features": (8, ["Feature"]),
        "present": (10, "int32"),
        "required": (11, ["Required"]),
    },
}


@cache
def _scenario_message() -> Any:
    schema, kinds = descriptor_pb2.FileDescriptorProto(name="scenario.proto"), descriptor_pb2.FieldDescriptorProto
    for name, fields in _MESSAGES.items():
        message = schema.message_type.add(name=name)
        for field, (number, kind) in fields.items():
            label, kind = (kinds.LABEL_REPEATED, kind[0]) if isinstance(kind, list) else (kinds.LABEL_OPTIONAL, kind)
            typed = (
                {"type": "TYPE_MESSAGE", "type_name": f".{kind}"}
                if kind in _MESSAGES
                else {"type": f"TYPE_{kind.upper()}"}
            )
            message.field.add(name=field, number=number, label=label, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(schema)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Scenario"))


def _checksum(data: bytes) -> bytes:
    crc = google_crc32c.value(data)
    return struct.pack("<I", (((crc >> 15) | (crc << 17)) + 0xA282EAD8) & 0xFFFFFFFF)


def _records(path: Path) -> Iterator[bytes]:
    """A record is its length, the length's checksum, its data and the data's checksum."""
    number = 1
    try:
        with path.open("rb") as raw:
            head = raw.peek(12)[:12]
            # A length can begin with gzip's mark by chance.
            file = gzip.GzipFile(fileobj=raw) if head.startswith(GZIP_MARK) and _checksum(head[:8]) != head[8:] else raw
            while head := file.read(12):
                length = int.from_bytes(head[:8], "little")
                if _checksum(head[:8]) != head[8:] or length > _MAX_RECORD_BYTES:
                    raise EOFError
                if _checksum(data := file.read(length)) != file.read(4):
                    raise EOFError
                yield data
                number += 1
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}, record {number}: is cut short or damaged. Download the file again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def read_waymo_tfrecord(path: Path) -> Iterator[Scenario]:
    for data in _records(path):
        try:
            record = _scenario_message().FromString(data)
        except DecodeError:
            record = None
        if record is None or not (record.id and record.times):
            raise InputError(f"{path}: holds no Scenario records. Download Waymo's `scenario` files, not `tf_example`.")
        with expecting("a Waymo scenario", path):
            require_ten_hertz(record.times, path)
            tracks = []
            for track in record.tracks:
                states = np.array([(state.x, state.y, state.heading, state.valid) for state in track.states])
                tracks.append(Track.masked(track.id, states, states[:, 2], states[:, 3], track.type == _VEHICLE))
            centres = (feature.lane for feature in record.features if feature.lane.type != _BIKE_LANE)
            lanes = [np.array([(point.x, point.y) for point in lane.polyline]) for lane in centres if lane.polyline]
            focal = tuple(tracks[required.track_index].id for required in record.required)
            scenario = Scenario(record.id.decode(), tracks, lanes, focal=focal, present=record.present)
        yield scenario
