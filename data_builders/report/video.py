"""Pictures as an MP4 or a GIF."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
from PIL import Image

from data_builders.files.outputs import staged

MAX_GIF_FRAMES = 400  # a GIF is held in memory until it is written


def write_video(pictures: Iterable[Image.Image], path: Path, rate: float) -> None:
    """`rate` is pictures a second. The suffix of `path` decides the kind."""
    with staged(path) as scratch:
        if path.suffix.lower() == ".gif":
            first = next(rest := iter(pictures))
            first.save(scratch, "GIF", save_all=True, append_images=rest, duration=round(1000 / rate), loop=0)
            return
        with av.open(str(scratch), "w", format="mp4") as container:
            stream = container.add_stream("libx264", rate=Fraction(rate).limit_denominator(100))
            for number, picture in enumerate(pictures):
                if not number:
                    stream.width, stream.height = picture.size
                container.mux(stream.encode(av.VideoFrame.from_image(picture)))
            container.mux(stream.encode())
