"""Camera frames: references that are cheap to hold, and are decoded when a model needs them."""

import io
import os
import re
import unicodedata
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from PIL import Image, ImageOps

from data_builders.errors import InputError
from data_builders.files.text import read_bytes

MAX_PIXELS = 64_000_000
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "PPM", "GIF")  # Pillow would hand PostScript to an interpreter
MAX_ASPECT_RATIO = 100
_COMPRESSION_ERROR = 5  # grey levels in a thumbnail


@runtime_checkable
class Frame(Hashable, Protocol):
    """One image. Equal frames are the same image, so a frame can key a cache; `str` says where it comes from."""

    def exists(self) -> bool: ...

    def read(self) -> bytes:
        """The bytes of an image file."""


@dataclass(frozen=True, slots=True)
class FileFrame:
    path: Path

    def exists(self) -> bool:
        try:
            return self.path.is_file() and self.path.stat().st_size > 0
        except OSError:
            return False

    def read(self) -> bytes:
        return read_bytes(self.path)

    def __str__(self) -> str:
        return str(self.path)


@dataclass(frozen=True, slots=True)
class BytesFrame:
    data: bytes

    def exists(self) -> bool:
        return True

    def read(self) -> bytes:
        return self.data

    def __str__(self) -> str:
        return "an image in memory"


def named_frame(folder: Path, name: str) -> FileFrame:
    """The image that a label file calls `name`, which may have been typed on Windows or macOS."""
    name = name.replace("\\", "/")
    if (
        "/" in name[:3] and re.match(r"([A-Za-z]:)?/", name) and not FileFrame(Path(name)).exists()
    ):  # a path on another machine
        parts = name.split("/")
        tails = ("/".join(parts[start:]) for start in range(1, len(parts)) if parts[start])
        return next(
            (frame for tail in tails if (frame := named_frame(folder, tail)).exists()), FileFrame(folder / name)
        )
    if not name.isascii():
        for form in ("NFC", "NFD"):
            if (frame := FileFrame(folder / unicodedata.normalize(form, name))).exists():
                return frame
    return FileFrame(folder / name)


def to_rgb(image: Image.Image) -> Image.Image:
    """Upright 8-bit RGB, from grey, RGBA, 16-bit or EXIF-rotated images."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I"):  # Pillow would clip 16-bit values at 255
        image = Image.fromarray((np.asarray(image).clip(0, 65535) >> 8).astype(np.uint8))
    return image.convert("RGB")


def decode(frame: Frame) -> Image.Image:
    return _decoded(frame.read(), frame)


def _decoded(data: bytes, frame: Frame) -> Image.Image:
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = Image.open(io.BytesIO(data), formats=_FORMATS)
            if opened.width * opened.height > MAX_PIXELS:
                raise ValueError(f"{opened.width} x {opened.height} is over {MAX_PIXELS // 10**6} megapixels")
            image = to_rgb(opened)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        cause = "unknown format" if isinstance(error, Image.UnidentifiedImageError) else error
        raise InputError(f"{frame}: is not a readable image ({cause}). Replace it, or delete it to skip it.") from error
    if max(image.size) > MAX_ASPECT_RATIO * min(image.size):
        raise InputError(f"{frame}: {image.width} x {image.height} pixels is not a camera frame. Replace it.")
    return image


def encode(image: Image.Image, image_format: str, **options: int) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, image_format, **options)
    return buffer.getvalue()


def as_frame(image: Any) -> Frame:
    """A sample's own frame, a path, encoded bytes, a PIL image or a uint8 array in RGB."""
    if isinstance(image, Frame):
        return image
    if isinstance(image, Mapping):  # an undecoded `datasets.Image`
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str | os.PathLike):
        return FileFrame(Path(image))
    if isinstance(image, bytes):
        return BytesFrame(image)
    if hasattr(image, "shape"):
        array = np.asarray(image)
        if array.dtype != np.uint8 or not array.size or not (array.ndim == 2 or array.shape[2:] in [(3,), (4,)]):
            raise InputError(f"A frame is {array.dtype} of shape {array.shape}. Give uint8 (height, width, 3), in RGB.")
        image = Image.fromarray(array)
    if isinstance(image, Image.Image):
        return BytesFrame(encode(to_rgb(image), "BMP"))
    raise InputError(f"A frame is a {type(image).__name__}. Give a path, a PIL image or a uint8 array.")


def is_jpeg(frame: Frame) -> bool:
    return frame.read().startswith(b"\xff\xd8")


def as_jpeg(frame: Frame) -> Frame:
    """For keeping in memory. An array from a camera would take ten times the room."""
    held = BytesFrame(frame.read())
    return held if is_jpeg(held) else BytesFrame(encode(decode(frame), "JPEG", quality=90))


def held_frame(image: Any) -> tuple[Frame, Image.Image]:
    """A camera's frame, read and decoded now, since the caller may reuse its file or its array."""
    frame = as_frame(image)
    held = BytesFrame(frame.read())
    return held, _decoded(held.data, frame)


def show_the_same(one: Sequence[Frame], other: Sequence[Frame]) -> bool:
    """Whether two samples end on one picture, but for its size and compression. True if either has no frames."""
    if not one or not other or one[-1].read() == other[-1].read():
        return True
    first, second = (np.asarray(decode(frames[-1]).convert("L").resize((32, 16)), float) for frames in (one, other))
    return bool(abs(first - second).max() <= _COMPRESSION_ERROR)
