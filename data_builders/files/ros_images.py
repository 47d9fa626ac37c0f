"""ROS's image messages as image files."""

from typing import Any

from PIL import Image

from data_builders.errors import InputError
from data_builders.files.frames import MAX_PIXELS, encode

_PILLOW_MODES = {
    "rgb8": ("RGB", "RGB"),
    "bgr8": ("RGB", "BGR"),
    "8uc3": ("RGB", "BGR"),
    "rgba8": ("RGB", "RGBX"),
    "bgra8": ("RGB", "BGRX"),
    "mono8": ("L", "L"),
    "8uc1": ("L", "L"),
    "mono16": ("L", "L;16"),
}


def is_depth(image: Any) -> bool:
    kind = getattr(image, "encoding", None) or image.format
    return kind.upper().startswith(("16UC1", "32FC1")) or "compressedDepth" in kind


def require_readable(image: Any, where: str) -> None:
    if hasattr(image, "encoding") and image.encoding.lower() not in _PILLOW_MODES:
        raise InputError(
            f"{where}: its images are {image.encoding[:40]}. Convert them to one of {', '.join(_PILLOW_MODES)}."
        )


def image_file(image: Any, where: str) -> bytes:
    if not hasattr(image, "encoding"):
        return image.data.tobytes()
    require_readable(image, where)
    if image.width * image.height > MAX_PIXELS:
        raise InputError(f"{where}: {image.width} x {image.height} is over {MAX_PIXELS // 10**6} megapixels.")
    mode, layout = _PILLOW_MODES[image.encoding.lower()]
    if layout == "L;16" and image.is_bigendian:
        layout = "L;16B"
    picture = Image.frombytes(mode, (image.width, image.height), image.data.tobytes(), "raw", layout, image.step)
    return encode(picture, "JPEG", quality=95)
