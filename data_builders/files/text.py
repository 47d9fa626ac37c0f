"""Text and JSON files in any common encoding."""

import codecs
import gzip
import io
import json
import zlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from data_builders.errors import InputError

GZIP_MARK = b"\x1f\x8b"
MAX_UNZIPPED_BYTES, MAX_ZIP_RATIO = 4 << 30, 200
_LONGEST_LINE = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def with_or_without_gzip(path: Path) -> Path | None:
    """`path` or `path`.gz, whichever exists."""
    return next((file for file in (path, path.with_name(path.name + ".gz")) if file.is_file()), None)


def read_unzipped(path: Path) -> bytes:
    """A file's bytes, decompressed if it is gzipped."""
    data = read_bytes(path)
    if not data.startswith(GZIP_MARK):
        return data
    limit = min(MAX_UNZIPPED_BYTES, max(64 << 20, MAX_ZIP_RATIO * len(data)))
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


def read_start(path: Path, size: int = 8192) -> str:
    """The first characters of a text file, gzipped or not, to tell its format by."""
    data = _first_bytes(path, size)
    return data.decode(_encodings(data)[0], errors="replace")


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:200]
    if (
        head.count(0) > len(head) // 4 and b"\0" * 8 not in head
    ):  # UTF-16 with no mark: every other byte of Latin text is zero
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8-sig", "cp1252"]


def read_text(path: Path, lossy: bool = False) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252; every line ends in a bare newline.

    `lossy` is for logs that a power cut may have torn: it passes over bytes that are not text.
    """
    data = read_unzipped(path)
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding, "replace" if lossy else "strict")
        except UnicodeDecodeError:
            continue
        return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path}: is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _lines_in(path: Path, encoding: str, most_bytes: int) -> Iterator[str]:
    with path.open("rb") as file:
        is_zipped = file.read(2) == GZIP_MARK
        file.seek(0)
        source: Any = gzip.GzipFile(fileobj=file) if is_zipped else file
        limit = min(most_bytes, max(64 << 20, MAX_ZIP_RATIO * path.stat().st_size))
        text = io.TextIOWrapper(source, encoding)
        while line := text.readline(_LONGEST_LINE):
            limit -= len(line)
            if limit < 0:
                raise InputError(
                    f"{path}: unzips to over {most_bytes >> 20} MB, or {MAX_ZIP_RATIO} times its size. Split it."
                )
            if len(line) == _LONGEST_LINE:
                raise InputError(
                    f"{path}: has a line of over {_LONGEST_LINE:,} characters. Check that it is the right file."
                )
            yield line.rstrip("\n\x1a")


def read_lines(path: Path, most_bytes: int) -> Iterator[str]:
    """The lines that `read_text` would give, one at a time, of a file that is no larger than `most_bytes`."""
    try:
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path}: has {size >> 20} MB, and the limit is {most_bytes >> 20}. Split it.")
        for encoding in _encodings(_first_bytes(path, 200)):
            try:
                deque(_lines_in(path, encoding, most_bytes), maxlen=0)
            except UnicodeError:
                continue
            yield from _lines_in(path, encoding, most_bytes)
            return
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: is not a whole gzip file ({error}). Copy or download it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    raise InputError(f"{path}: is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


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
