"""Reading frames from a video, against the same frames as JPEG files."""

import csv
import shutil
import tempfile
from pathlib import Path

import av
import numpy as np
from PIL import Image

import kept
from benchmarks.measuring import Row, in_turn
from data_builders.drives.record import FRONT
from data_builders.files.frames import decode
from data_builders.simulator.passes import simulate_pass

_SIZE, _RATE = (1280, 720), 10


def _write(folder):
    """One drive twice: with an H.264 video at 10 Hz, and with a JPEG for each row."""
    drive, rng = simulate_pass(3, 0), np.random.default_rng(0)
    grain = rng.integers(-6, 7, (*_SIZE[::-1], 1))
    for name in ("video", "files"):
        (folder / name).mkdir()
    with av.open(str(folder / "video" / "front.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate=_RATE, options={"preset": "veryfast", "g": "30"})
        stream.width, stream.height = _SIZE
        for row, frame in enumerate(drive.cameras[FRONT].frames):
            large = np.asarray(decode(frame).resize(_SIZE, Image.Resampling.BILINEAR))
            picture = Image.fromarray((large + grain).clip(0, 255).astype(np.uint8))
            picture.save(folder / "files" / f"{row}.jpg", quality=95)
            container.mux(stream.encode(av.VideoFrame.from_image(picture)))
        container.mux(stream.encode())
    for name, images in (("video", False), ("files", True)):
        with (folder / name / "drive.csv").open("w", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["time", "x", "y", "yaw", *(["image"] if images else [])])
            for row, (time, pose) in enumerate(zip(drive.time, drive.poses, strict=True)):
                writer.writerow([time, *pose, *([f"{row}.jpg"] if images else [])])


def _decode_all(path):
    with av.open(str(path)) as container:
        container.streams.video[0].thread_type = "AUTO"
        return sum(1 for _ in container.decode(video=0))


def reading():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder)

        def build(source):
            shutil.rmtree(folder / "kb", ignore_errors=True)
            return len(kept.build_knowledge_base(folder / source, folder / "kb"))

        works = {"kb build": build, "evaluate": lambda source: kept.evaluate(folder / source)["samples"]}
        rows = []
        for work, run in works.items():
            seconds, counts = in_turn({s: lambda _, s=s, run=run: run(s) for s in ("files", "video")}, 3)
            rows.append(
                Row(f"{work}: a video against JPEG files", *seconds.values(), counts["files"] == counts["video"])
            )
        seconds, counts = in_turn({"decoding": lambda _: _decode_all(folder / "video" / "front.mp4")}, 3)
        whole = counts["decoding"][0] == len(list((folder / "files").glob("*.jpg")))
    return [*rows, Row("decoding that video alone", [], seconds["decoding"], whole, {"frames": counts["decoding"][0]})]
