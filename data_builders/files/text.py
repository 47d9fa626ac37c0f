"""Text and JSON files in any common encoding."""

import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import chardet

from data_builders.errors import InputError

GZIP_MARK = b"\x1f\x8b"
MAX_UNZIPPED_BYTES, MAX_ZIP_RATIO = 4 << 30, 200
_LONGEST_LINE = 1 << 20
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def with_or_without_gzip(path: Path) -> Path | None:
    """`path` or `path`.gz, whichever exists."""
    return next((file for file in (path, path.with_name(path.name + ".gz")) if file.is_file()), None)


def read_unzipped(path: Path, most_bytes: int = MAX_UNZIPPED_BYTES) -> bytes:
    """A file's bytes, decompressed if it is gzipped."""
    data = read_bytes(path)
    if not data.startswith(GZIP_MARK):
        return data
    limit = min(most_bytes, max(64 << 20, MAX_ZIP_RATIO * len(data)))
    unzipped, file = io.BytesIO(), gzip.GzipFile(fileobj=io.BytesIO(data))
    try:
        while block := file.read(1 << 20):
            if unzipped.write(block) and unzipped.tell() > limit:
                raise InputError(f"{path}: unzips to over {limit >> 20} MB. Unzip it yourself, or split it.")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is not a whole gzip file ({error}). Copy or download it again.") from error
    return unzipped.getvalue()


def _first_bytes(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        data = file.read(8192 + size)
    if data.startswith(GZIP_MARK):
        try:
            data = zlib.decompressobj(wbits=31).decompress(data, size)
        except zlib.error as error:
            raise InputError(f"{path}: is not a whole gzip file ({error}). Copy or download it again.") from error
    return data[:size]


def _as_text(data: bytes) -> str:
    """A log that a power cut has torn has no encoding. Its bytes that are not text are replaced."""
    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)
    return data.decode(found["encoding"] or "utf-8-sig", "replace")


def read_start(path: Path, size: int = 8192) -> str:
    """The first characters of a text file, gzipped or not, to tell its format by."""
    return _as_text(_first_bytes(path, size))


def read_text(path: Path, most_bytes: int = MAX_UNZIPPED_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252. Every line ends in a bare newline."""
    return _as_text(read_unzipped(path, most_bytes)).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_lines(path: Path, most_bytes: int) -> Iterator[str]:
    """The lines of `read_text`, one at a time, of a file that is no larger than `most_bytes`."""
    if path.is_file() and (size := path.stat().st_size) > most_bytes:
        raise InputError(f"{path}: has {size >> 20} MB, and the limit is {most_bytes >> 20}. Split it.")
    for line in re.finditer(r".*\n|.+", read_text(path, most_bytes)):
        if line.end() - line.start() > _LONGEST_LINE:
            raise InputError(
                f"{path}: has a line of over {_LONGEST_LINE:,} characters. Check that it is the right file."
            )
        yield line[0].removesuffix("\n")


def parse_json(text: str, where: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError as error:
        raise InputError(f"{where}: the JSON is nested too deeply. Check that this is the right file.") from error
    except ValueError as error:
        raise InputError(f"{where}: is not valid JSON ({error}). Repair it or export it again.") from error


def read_json(path: Path) -> Any:
    return parse_json(read_text(path), str(path))


def read_json_lines(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line that is not blank: its place, for a message, and its value."""
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line.strip():
            yield f"{path}, line {number}", parse_json(line, f"{path}, line {number}")
