"""ROS's image messages as image files."""

import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from PIL import Image

from data_builders.errors import InputError
from data_builders.files.frames import MAX_PIXELS, encode, in_eight_bits

_CHANNELS = {"rgb": [0, 1, 2], "bgr": [2, 1, 0], "rgba": [0, 1, 2, 3], "bgra": [2, 1, 0, 3], "mono": [0]}
_ALIASES = {"8uc1": "mono8", "8uc3": "bgr8", "8uc4": "bgra8", "yuv422_yuy2": "yuyv", "yuv422": "uyvy"}
_PLAIN = re.compile(r"(rgba?|bgra?|mono|bayer_(?:rggb|bggr|gbrg|grbg))(8|16)")
_YUV = ("yuyv", "uyvy", "nv12", "nv21")
_CODECS = {"h264": r"[hx]\.?264|avc", "hevc": r"[hx]\.?265|hevc"}
# A key frame brings its parameter sets.
_KEY_FRAMES = {"h264": rb"\x00\x00\x01[\x27\x47\x67]", "hevc": rb"\x00\x00\x01\x40\x01"}


def _kind(image: Any) -> str:
    return str(getattr(image, "encoding", None) or getattr(image, "format", "")).lower()


def is_depth(image: Any) -> bool:
    return _kind(image).startswith(("16uc1", "32fc1")) or "compresseddepth" in _kind(image)


def is_grey(image: Any) -> bool:
    return _kind(image).startswith(("mono", "8uc1"))


def codec_of(image: Any) -> str | None:
    """Of a message that is a packet of a video."""
    return next((codec for codec, pattern in _CODECS.items() if re.search(pattern, _kind(image))), None)


def is_key_frame(image: Any, codec: str) -> bool:
    return re.search(_KEY_FRAMES[codec], bytes(image.data[:4096])) is not None


def require_readable(image: Any, where: str) -> None:
    kind = _ALIASES.get(_kind(image), _kind(image))
    if hasattr(image, "step") and not (_PLAIN.fullmatch(kind) or kind in _YUV):
        raise InputError(f"{where}: its images are {_kind(image)[:40]}. Convert them to rgb8, mono8 or JPEG.")
    if not hasattr(image, "step") and re.search("vp[89]|av1|theora", kind):
        raise InputError(f"{where}: its images are {kind[:40]} video. Convert them to H.264, H.265 or JPEG.")


def _converted(pixels: np.ndarray, layout: str) -> Image.Image:
    import av

    return av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), layout).to_image()


def _rows(image: Any, count: int, length: int) -> np.ndarray:
    return np.frombuffer(bytes(image.data), np.uint8)[: count * image.step].reshape(count, image.step)[:, :length]


def _from_yuv(image: Any, kind: str) -> Image.Image:
    height, width = image.height, image.width
    if kind in ("yuyv", "uyvy"):
        pairs = _rows(image, height, 2 * width).reshape(height, width, 2)
        return _converted(pairs if kind == "yuyv" else pairs[..., ::-1], "yuyv422")
    planes = _rows(image, height * 3 // 2, width).copy()
    if kind == "nv21":
        planes[height:] = planes[height:, np.arange(width) ^ 1]
    return _converted(planes, "nv12")


def _from_raw(image: Any) -> Image.Image:
    kind = _ALIASES.get(_kind(image), _kind(image))
    if (match := _PLAIN.fullmatch(kind)) is None:
        return _from_yuv(image, kind)
    channels, size = _CHANNELS.get(match[1], [0]), int(match[2]) // 8
    rows = np.ascontiguousarray(_rows(image, image.height, image.width * len(channels) * size))
    pixels = rows.view(f"{'>' if image.is_bigendian else '<'}u{size}").reshape(image.height, image.width, -1)
    pixels = in_eight_bits(pixels[..., channels[:3]])
    if match[1].startswith("bayer"):
        return _converted(pixels[..., 0], f"{match[1]}8")
    return Image.fromarray(pixels[..., 0] if match[1] == "mono" else pixels)


def image_file(image: Any, where: str) -> bytes:
    """Of an `Image` or a `CompressedImage`."""
    require_readable(image, where)
    if getattr(image, "width", 0) * getattr(image, "height", 0) > MAX_PIXELS:
        raise InputError(f"{where}: {image.width} x {image.height} is over {MAX_PIXELS // 10**6} megapixels.")
    try:
        if hasattr(image, "step"):
            return encode(_from_raw(image), "JPEG", quality=95)
        if mosaic := re.match(r"bayer_(rggb|bggr|gbrg|grbg)", _kind(image)):
            picture = Image.open(io.BytesIO(bytes(image.data)), formats=("JPEG", "PNG"))
            if picture.mode == "L" and picture.width * picture.height <= MAX_PIXELS:
                return encode(_converted(np.asarray(picture), f"{mosaic[0]}8"), "JPEG", quality=95)
    except (ValueError, OSError, AssertionError, IndexError) as error:
        raise InputError(f"{where}: an image does not hold the {_kind(image)[:40]} pixels that it names.") from error
    return bytes(image.data)


def decoded_video(packets: Iterable[Any], codec: str) -> list[bytes]:
    """The pictures of some messages, of which the first is a key frame, as JPEG files in the order of showing."""
    import av

    decoder = av.CodecContext.create(codec, "r")
    assert isinstance(decoder, av.VideoCodecContext)
    fed = [*(av.Packet(bytes(message.data)) for message in packets), None]
    return [encode(picture.to_image(), "JPEG", quality=95) for packet in fed for picture in decoder.decode(packet)]
