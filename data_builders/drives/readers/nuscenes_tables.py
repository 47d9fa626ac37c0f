"""The large nuScenes tables, parsed in pieces into just the fields that we use."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from data_builders.errors import InputError
from data_builders.files.text import read_json

Record = TypeVar("Record")

_PIECE_BYTES = 4 << 20
_BETWEEN_RECORDS = re.compile(rb"\}\s*(,)\s*\{")


class SampleData(msgspec.Struct, gc=False):
    is_key_frame: bool
    sample_token: str
    ego_pose_token: str
    calibrated_sensor_token: str
    filename: str = ""
    width: float = 0
    height: float = 0


class Placement(msgspec.Struct, gc=False):
    token: str
    translation: tuple[float, float, float]
    rotation: tuple[float, float, float, float]


class Mount(Placement, gc=False):
    sensor_token: str
    camera_intrinsic: list[Any] = []


class Annotation(Placement, gc=False):
    sample_token: str
    instance_token: str
    size: tuple[float, float, float]


def _pieces(path: Path) -> Iterator[bytes]:
    """The file's list as shorter lists. A cut in the wrong place gives no valid JSON, and so is noticed."""
    with path.open("rb") as file:
        rest = b""
        while block := file.read(_PIECE_BYTES):
            cut = _BETWEEN_RECORDS.search(block, max(0, len(block) - 4096)) if len(block) == _PIECE_BYTES else None
            if cut is None:
                rest += block
            else:
                yield b"".join([rest, memoryview(block)[: cut.start(1)], b"]"])
                rest = b"[" + block[cut.end(1) :]
        yield rest


def read_records(path: Path, kind: type[Record]) -> Iterator[list[Record]]:
    """A table's records, some thousands at a time."""
    many: Any = list[kind]  # type: ignore[valid-type]
    decoder, done = msgspec.json.Decoder(many), 0
    try:
        for piece in _pieces(path):
            yield (records := decoder.decode(piece))
            done += len(records)
    except (OSError, ValueError, RecursionError):
        # The general reader takes other encodings and NaN, and says what is wrong with the rest.
        try:
            yield msgspec.convert(read_json(path), many)[done:]
        except msgspec.ValidationError as error:
            raise InputError(f"{path}: is not a list of its records ({error}). Unpack the table again.") from error
