"""The page of `inspect`: each drive's frames beside its track, under one slider."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.description import describe_drive
from data_builders.drives.record import FRONT, Drive, nearest_rows
from data_builders.files.frames import Frame, decode, encode
from data_builders.files.outputs import write_text
from data_builders.geometry import FloatArray
from data_builders.places.video_sync import Alignment
from data_builders.progress import track
from data_builders.report.content import COLOURS, counted

MAX_DRAWN = 50
_FRAMES, _FRAMES_A_DRIVE, _POINTS = 1000, 240, 3000
_SHOWN_S, _STEP_S = 60.0, 0.25
_TICKS_S = (0.5, 1), (1, 5), (10, 60), (60, 600), (600, 3600)  # between a chart's lines, and between its labels
_WIDTH, _HEIGHT, _SIDE = 600, 110, 260
_HEAD = """<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="kept-driving">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
content="default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-DIGEST'">
<title>What was read</title><style>
:root { color-scheme: light dark }
body { font: 15px/1.5 system-ui; margin: 16px auto; max-width: 900px; overflow-wrap: anywhere; padding: 0 12px }
.views { display: flex; flex-wrap: wrap; gap: 12px; align-items: start }
.views img { flex: 2 1 320px; min-width: 0 } .views svg { flex: 1 1 200px; max-width: 280px }
svg { background: #8881; display: block } .chart { cursor: pointer; height: 110px; width: 100% }
polyline { fill: none; stroke-width: 1.5; vector-effect: non-scaling-stroke } input { margin: 12px 0 0; width: 100% }
.axis { font-size: 12px; height: 16px; margin-bottom: 0; position: relative } .unit { font-size: 12px; margin: 0 }
.axis span { position: absolute; transform: translateX(-50%); white-space: nowrap } .grid { stroke-width: 1 }
#summary { font-size: 1.1rem }
.fault { color: light-dark(#c92a2a, #ff8787); font-weight: bold } p { margin: 8px 0 2px }
:focus-visible { outline: 3px solid light-dark(#1864ab, #74c0fc) }</style>
<h1>What was read</h1>"""


def _line(points: FloatArray, colour: str, name: str = "") -> str:
    some = points[np.isfinite(points).all(axis=1)][:: len(points) // _POINTS + 1]
    drawn = " ".join(f"{x:.1f},{y:.1f}" for x, y in some.tolist())
    return f'<polyline class="{name}" points="{drawn}" stroke="{colour}"/>'


def _across(times: FloatArray, moments: FloatArray) -> FloatArray:
    return _WIDTH * (times - moments[0]) / (np.ptp(moments) or 1.0)


def _time_axis(seconds: FloatArray) -> tuple[str, str]:
    """Return a chart's grid, which is fine enough to read a lag from, and the labels under it."""
    fine, coarse = next((pair for pair in _TICKS_S if np.ptp(seconds) <= 12 * pair[1]), _TICKS_S[-1])
    ticks = np.arange(np.ceil(seconds[0] / fine) * fine, seconds[-1], fine)
    grid, labels = [], []
    for tick, x in zip(ticks.tolist(), _across(ticks, seconds).tolist(), strict=True):
        grid.append(_line(np.array([[x, 0], [x, _HEIGHT]]), "#8883" if tick % coarse else "#8889", "grid"))
        labels += [] if tick % coarse else [f'<span style="left:{100 * x / _WIDTH:.1f}%">{tick:g}</span>']
    unit = f'<p class="unit">seconds from the start of the track, with a line every {fine:g} s</p>'
    return "".join(grid), f'<div class="axis">{"".join(labels)}</div>{unit}'


def _chart(title: str, origin: float, moments: FloatArray, series: Mapping[str, FloatArray]) -> str:
    """Each of `series` has rows of time and value, under the name of its colour."""
    shown = {kind: rows[(rows[:, 0] >= moments[0]) & (rows[:, 0] <= moments[-1])] for kind, rows in series.items()}
    values = np.nan_to_num(np.concatenate([[0.0], *(rows[:, 1] for rows in shown.values())]))
    least, most = values.min(), values.max()
    lines = []
    for kind, rows in shown.items():
        heights = _HEIGHT * (0.95 - 0.9 * (rows[:, 1] - least) / (most - least or 1))
        lines.append(_line(np.column_stack([_across(rows[:, 0], moments), heights]), COLOURS[kind], kind))
    marker = _line(np.array([[0, 0], [0, _HEIGHT]]), "currentColor", "marker")
    frame = f'class="chart" role="img" viewBox="0 0 {_WIDTH} {_HEIGHT}" preserveAspectRatio="none"'
    grid, axis = _time_axis(moments - origin)
    return f"<p>{title}, from {least:.2g} to {most:.3g}</p><svg {frame}>{grid}{''.join(lines)}{marker}</svg>{axis}"


def _picture(frame: Frame | None) -> str | None:
    if frame is None or not frame.exists():
        return None
    picture = decode(frame)
    picture.thumbnail((360, 360))
    return base64.b64encode(encode(picture, "JPEG", quality=70)).decode()


def _moments(drive: Drive, alignment: Alignment | None, most: int) -> FloatArray:
    """Of a long drive with frames, the minute in which it turns most, since only there can an offset be seen."""
    start, end = drive.time[0], drive.time[-1]
    if alignment is not None and end - start > _SHOWN_S:
        times, shifts = alignment.seen.T
        turning = [abs(shifts[(times >= time) & (times < time + _SHOWN_S)]).sum() for time in times]
        start = min(max(times[np.argmax(turning)], start), end - _SHOWN_S)
        end = start + _SHOWN_S
    return np.linspace(start, end, min(most, round((end - start) / _STEP_S) + 1))


def _verdict(drive: Drive, alignment: Alignment | None) -> str:
    if alignment is None or not alignment.is_telling:
        return (
            "<p>The offset of its frames was not measured, or it turns too little to tell.</p>" if drive.cameras else ""
        )
    if alignment.fault is None:
        return f"<p>Its frames and its track agree, to {abs(alignment.offset):.2f} s.</p>"
    remedy = " Read it with --video-offset auto." if alignment.is_shifted else ""
    return f'<p class="fault">{alignment.fault.capitalize()}.{remedy}</p>'


def _turning(drive: Drive, alignment: Alignment | None, moments: FloatArray) -> str:
    series, title = {"truth": np.column_stack([drive.time, drive.yaw_rate])}, "Yaw rate (rad/s) by the track"
    if alignment is not None:
        times, shifts = alignment.seen.T
        rates = np.nan_to_num(np.interp(times + alignment.offset, drive.time, drive.yaw_rate))
        series["result"] = np.column_stack([times, shifts * rates.std() / (shifts.std() or 1)])
        title = "Yaw rate (rad/s) by the track in blue, and as the frames show it in orange"
    return _chart(title, drive.time[0], moments, series)


def _section(drive: Drive, alignment: Alignment | None, most: int) -> tuple[str, dict[str, Any]]:
    facts, moments = describe_drive(drive), _moments(drive, alignment, most)
    seen, rows = facts["frames"], nearest_rows(drive.time, moments)
    frames = f"{seen['count']} frames at {seen['rate_hz']} Hz, from {seen['source']}" if seen else "no frames"
    summary = f"{facts['duration_s']} s, {facts['distance_m']} m, poses at {facts['pose_rate_hz']} Hz, {frames}."
    if np.ptp(moments) < np.ptp(drive.time) - _STEP_S:
        start, end = moments[[0, -1]] - drive.time[0]
        summary += (
            f" The slider and the charts show only {start:.0f} to {end:.0f} s, the minute in which it turns most."
        )
    known = drive.poses[np.isfinite(drive.poses).all(axis=1), :2]
    corners = np.array([known.min(axis=0), known.max(axis=0)]) if len(known) else np.zeros((2, 2))
    path = _SIDE * (
        0.5 + (drive.poses[:, :2] - corners.mean(axis=0)) * [1, -1] / (1.1 * np.ptp(corners, axis=0).max() + 1e-3)
    )
    pictures = map(_picture, drive.frames_at(FRONT, moments)) if seen else [None] * len(rows)
    shown = [
        {
            "caption": f"{moment - drive.time[0]:.2f} s, {drive.speed[row]:.1f} m/s",
            "frame": picture,
            "place": np.nan_to_num(path[row], nan=-9).round(1).tolist(),
            "x": round(float(x), 1),
        }
        for moment, row, picture, x in zip(moments, rows, pictures, _across(moments, moments), strict=True)
    ]
    parts = [
        f"<section><h2>{escape(drive.name)}</h2><p>{escape(summary)}</p>{_verdict(drive, alignment)}",
        '<div class="views"><img alt="Front camera">' if seen else '<div class="views">',
        f'<svg role="img" aria-label="The path from above" viewBox="0 0 {_SIDE} {_SIDE}">',
        _line(path, COLOURS["truth"]),
        f'<circle r="5" fill="{COLOURS["result"]}"/></svg></div>',
        f'<input autocomplete="off" type="range" value="0" max="{len(rows) - 1}" ',
        'aria-label="Move through this drive"><output></output>',
        _turning(drive, alignment, moments),
        _chart("Speed (m/s)", drive.time[0], moments, {"truth": np.column_stack([drive.time, drive.speed])}),
    ]
    return "".join(parts) + "</section>", {"moments": shown, "width": _WIDTH}


def _summary(drives: Sequence[Drive], alignments: Mapping[str, Alignment]) -> str:
    seconds, with_frames = sum(np.ptp(drive.time) for drive in drives), sum(bool(drive.cameras) for drive in drives)
    faulty = [name for name, alignment in alignments.items() if alignment.fault]
    read = f"{counted(len(drives), 'drive')} of {seconds:,.0f} s in all, {with_frames or 'none'} of them with frames"
    if len(drives) == 1:
        read = f"one drive of {seconds:,.0f} s, with {'its' if with_frames else 'no'} frames"
    return f"The sources hold {read}." + (
        f" The frames and the track disagree in {', '.join(faulty)}." if faulty else ""
    )


def write_drives_page(
    drives: Sequence[Drive], skipped: dict[str, int], path: Path, alignments: Mapping[str, Alignment] | None = None
) -> None:
    script = Path(__file__).with_name("drives.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    reasons = ", ".join(f"{reason}: {count}" for reason, count in skipped.items()) or "nothing"
    summary = escape(_summary(drives, alignments or {}))
    parts, data = (
        [_HEAD.replace("DIGEST", digest), f'<p id="summary">{summary}</p>', f"<p>Skipped: {escape(reasons)}.</p>"],
        [],
    )
    if len(drives) > MAX_DRAWN:
        parts.append(f"<p>These are the first {MAX_DRAWN} of {len(drives)} drives.</p>")
    for drive in track(drives[:MAX_DRAWN], "Drawing", "drive"):
        most = min(_FRAMES_A_DRIVE, _FRAMES // len(drives[:MAX_DRAWN]))
        section, values = _section(drive, (alignments or {}).get(drive.name), most)
        parts.append(section)
        data.append(values)
    parts.append(f'<script id="data" type="application/json">{json.dumps(data)}</script><script>{script}</script>')
    write_text(path, "\n".join(parts))
