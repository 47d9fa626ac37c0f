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
from urllib.parse import urlsplit
from urllib.request import url2pathname

import numpy as np
from PIL import Image, ImageOps

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.text import read_bytes

MAX_PIXELS = 64_000_000
_FORMATS = ("JPEG", "PNG", "BMP", "WEBP", "TIFF", "PPM", "GIF")  # Pillow would hand PostScript to an interpreter
MAX_ASPECT_RATIO = 100
_CHANNELS = 1, 3, 4
_ROTATIONS = {90: Image.Transpose.ROTATE_270, 180: Image.Transpose.ROTATE_180, 270: Image.Transpose.ROTATE_90}
_DOWNLOAD_S = 30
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


def in_eight_bits(pixels: np.ndarray) -> np.ndarray:
    """Scale pixels of any depth. A sensor of 10, 12 or 14 bits leaves the highest ones unused, and floats end at 1."""
    if pixels.dtype == np.uint8:
        return pixels
    least, most = float(pixels.min()), float(pixels.max())
    if not 0 <= least <= most < 2**16:
        raise ValueError(f"its values run from {least:.3g} to {most:.3g}, and not from 0 to 1, 255 or 65535")
    if pixels.dtype.kind in "fb" and most <= 1:
        return (pixels * 255.0).round().astype(np.uint8)
    bits = max((int(most).bit_length() + 1) // 2 * 2, 10 if pixels.dtype.str[1:] == "u2" else 8)
    return (pixels.astype(np.uint16) >> (bits - 8)).astype(np.uint8)


def to_rgb(image: Image.Image) -> Image.Image:
    """Upright 8-bit RGB, from grey, RGBA, 16-bit, floating-point or EXIF-rotated images."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # Pillow would clip their values at 255
        image = Image.fromarray(in_eight_bits(np.asarray(image)))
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


def _from_array(array: Any) -> Image.Image:
    """Channels come last, as in NumPy, or first, as in PyTorch."""
    if hasattr(array, "detach"):
        array = array.detach().cpu()
        array = array.float() if array.is_floating_point() else array
    pixels = np.asarray(array)
    if pixels.ndim == 3 and pixels.shape[2] not in _CHANNELS and pixels.shape[0] in _CHANNELS:
        pixels = np.moveaxis(pixels, 0, 2)
    has_channels = pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] in _CHANNELS)
    if pixels.dtype.kind not in "uifb" or not pixels.size or not has_channels:
        raise ValueError(f"it is {pixels.dtype} of shape {pixels.shape}")
    return Image.fromarray(in_eight_bits(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels))


def _from_address(address: str) -> Frame:
    if address.startswith("file://"):
        return FileFrame(Path(url2pathname(urlsplit(address).path)))
    try:
        from transformers.image_utils import load_image

        return as_frame(load_image(address, _DOWNLOAD_S))
    except Exception as error:  # its HTTP client raises its own kinds
        raise InputError(f"{address[:80]}: is not a readable image ({str(error)[:100]}).") from error


def as_frame(image: Any) -> Frame:
    """A sample's own frame, a path, a URL, encoded bytes, a PIL image, or an array or tensor in RGB."""
    if isinstance(image, Frame):
        return image
    if isinstance(image, Mapping):  # an undecoded `datasets.Image`
        image = image.get("bytes") or image.get("path")
    if isinstance(image, str) and image.startswith(("file://", "data:", "http://", "https://")):
        return _from_address(image)
    if isinstance(image, str | os.PathLike):
        return FileFrame(Path(image))
    if isinstance(image, bytes | bytearray):
        return BytesFrame(bytes(image))
    if not isinstance(image, Image.Image) and not hasattr(image, "shape"):
        raise InputError(f"A frame is a {type(image).__name__}. Give a path, a PIL image or a uint8 array.")
    try:
        picture = image if isinstance(image, Image.Image) else _from_array(image)
        if not picture.width * picture.height:
            raise ValueError(f"it has {picture.width} x {picture.height} pixels")
        return BytesFrame(encode(to_rgb(picture), "BMP"))
    except (OSError, ValueError, TypeError, SyntaxError, AssertionError) as error:
        cause = str(error) or "its file is closed"
        raise InputError(f"A frame cannot be read: {cause}. Give uint8 (height, width, 3), in RGB.") from error


def require_rotation(degrees: Any) -> int:
    if degrees not in (None, *_ROTATIONS, 0):
        raise InputError(f"{setting('rotate')} is {degrees!r}. Give 90, 180 or 270 degrees, clockwise.")
    return int(degrees or 0)


@dataclass(frozen=True, slots=True)
class TurnedFrame:
    frame: Frame
    degrees: int
    """Clockwise."""

    def exists(self) -> bool:
        return self.frame.exists()

    def read(self) -> bytes:
        return encode(decode(self.frame).transpose(_ROTATIONS[self.degrees]), "JPEG", quality=95)

    def __str__(self) -> str:
        return str(self.frame)


def upright(frame: Frame, degrees: int) -> Frame:
    """Return the frame of a camera that must be turned clockwise by `degrees`."""
    return TurnedFrame(frame, degrees) if degrees else frame


def is_jpeg(frame: Frame) -> bool:
    return frame.read().startswith(b"\xff\xd8")


def as_jpeg(frame: Frame) -> Frame:
    """For keeping in memory. An array from a camera would take ten times the room."""
    held = BytesFrame(frame.read())
    return held if is_jpeg(held) else BytesFrame(encode(decode(frame), "JPEG", quality=90))


def held_frame(image: Any, rotate: int = 0) -> tuple[Frame, Image.Image]:
    """A camera's frame, read and decoded now, since the caller may reuse its file or its array."""
    frame = upright(as_frame(image), rotate)
    held = BytesFrame(frame.read())
    return held, _decoded(held.data, frame)


def show_the_same(one: Sequence[Frame], other: Sequence[Frame]) -> bool:
    """Whether two samples end on one picture, but for its size and compression. True if either has no frames."""
    if not one or not other or one[-1].read() == other[-1].read():
        return True
    first, second = (np.asarray(decode(frames[-1]).convert("L").resize((32, 16)), float) for frames in (one, other))
    return bool(abs(first - second).max() <= _COMPRESSION_ERROR)
