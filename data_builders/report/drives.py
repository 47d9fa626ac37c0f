"""The page of `inspect`: each drive's path and speed, beside a few of its frames."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from data_builders.drives.description import describe_drive
from data_builders.drives.record import FRONT, Drive
from data_builders.files.frames import decode, encode
from data_builders.files.outputs import write_text
from data_builders.geometry import IntArray
from data_builders.progress import track
from data_builders.report.content import COLOURS

MAX_DRAWN = 50
_FRAMES, _POINTS = 5, 5000
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="kept-driving">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>What was read</title><style>
body { font: 15px/1.5 system-ui; margin: 16px auto; max-width: 1100px; overflow-wrap: anywhere; padding: 0 12px }
img { max-width: 100% } figure { display: inline-block; margin: 0 6px 6px 0; width: 210px }</style>
<h1>What was read</h1>"""


def _image(data: bytes, kind: str, description: str) -> str:
    return f'<img alt="{description}" src="data:image/{kind};base64,{base64.b64encode(data).decode()}">'


def _plots(drive: Drive, marked: IntArray) -> str:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    path, speed = figure.subplots(1, 2, width_ratios=[2, 3])
    known = np.isfinite(drive.poses).all(axis=1)
    positions, seconds = drive.poses[:, :2] - drive.poses[known.argmax(), :2], drive.time - drive.time[0]
    some = slice(None, None, len(seconds) // _POINTS + 1)
    for axes, across, up in ((path, *positions.T), (speed, seconds, drive.speed)):
        axes.plot(across[some], up[some], color=COLOURS["truth"])
        axes.plot(across[marked], up[marked], "o", color=COLOURS["result"])
        for number, row in enumerate(marked, start=1):
            axes.annotate(str(number), np.nan_to_num((across[row], up[row])), xytext=(4, 4), textcoords="offset points")
    path.set(xlabel="x from the start (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    speed.set(xlabel="time (s)", ylabel="speed (m/s)")
    speed.update_datalim([(0, 0)])
    speed.autoscale_view()
    speed.secondary_yaxis("right", functions=(lambda mps: mps * 3.6, lambda kmh: kmh / 3.6)).set_ylabel("km/h")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return _image(file.getvalue(), "png", "The path from above, and speed over time")


def _frames(drive: Drive, marked: IntArray) -> str:
    figures = []
    for number, (row, frame) in enumerate(
        zip(marked, drive.frames_at(FRONT, drive.time[marked]), strict=True), start=1
    ):
        shown = "no frame"
        if frame is not None and frame.exists():
            picture = decode(frame)
            picture.thumbnail((420, 420))
            shown = _image(encode(picture, "JPEG", quality=80), "jpeg", f"Frame {number}")
        caption = f"{number}: {drive.time[row] - drive.time[0]:.1f} s, {drive.speed[row]:.1f} m/s"
        figures.append(f"<figure>{shown}<figcaption>{caption}</figcaption></figure>")
    return "".join(figures)


def write_drives_page(drives: Sequence[Drive], skipped: dict[str, int], path: Path) -> None:
    reasons = ", ".join(f"{reason}: {count}" for reason, count in skipped.items()) or "nothing"
    parts = [_HEAD, f"<p>Skipped: {escape(reasons)}.</p>"]
    if len(drives) > MAX_DRAWN:
        parts.append(f"<p>These are the first {MAX_DRAWN} of {len(drives)} drives.</p>")
    for drive in track(drives[:MAX_DRAWN], "Drawing", "drive"):
        facts, marked = describe_drive(drive), np.linspace(0, len(drive.time) - 1, _FRAMES).astype(int)
        seen = facts["frames"]
        frames = f"{seen['count']} frames at {seen['rate_hz']} Hz, from {seen['source']}" if seen else "no frames"
        summary = f"{facts['duration_s']} s, {facts['distance_m']} m, poses at {facts['pose_rate_hz']} Hz, {frames}."
        parts += [f"<h2>{escape(drive.name)}</h2><p>{escape(summary)}</p>", _plots(drive, marked)]
        if seen:
            parts.append(f"<div>{_frames(drive, marked)}</div>")
    write_text(path, "\n".join(parts))
