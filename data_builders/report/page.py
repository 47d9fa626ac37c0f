"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
import html
import json
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.files.frames import Frame, decode, encode
from data_builders.files.outputs import write_text
from data_builders.progress import track
from data_builders.report.content import COLOURS, Detail, Entry, Line, Report, SceneView

MAX_LISTED, MAX_DETAILED, MAX_DETAIL_BYTES = 10_000, 2_500, 20_000_000
_WORST = 100
_FRAME_PIXELS, _EXEMPLAR_PIXELS = 640, 320
_MAX_TEXT = 20_000
_SCRIPTS = ("drawing.js", "charts.js", "overview.js", "page.js")
_HERE = Path(__file__).parent


class _Details:
    """Details as JSON values. Each image is held once."""

    def __init__(self) -> None:
        self.by_row: dict[int, Any] = {}
        self.images: list[str] = []
        self.size = 0
        self._numbers: dict[tuple[Frame, int], int] = {}

    def _image(self, frame: Frame | None, pixels: int) -> int | None:
        if frame is None or not frame.exists():
            return None
        if (frame, pixels) not in self._numbers:
            image = decode(frame)
            image.thumbnail((pixels, pixels))
            self._numbers[frame, pixels] = len(self.images)
            self.images.append(base64.b64encode(encode(image, "JPEG", quality=80)).decode())
            self.size += len(self.images[-1])
        return self._numbers[frame, pixels]

    def _scene(self, scene: SceneView, pixels: int) -> dict[str, Any]:
        def lines(given: Any, digits: int) -> list[Any]:
            ordered: list[Line] = sorted(given, key=lambda line: (line.on_top, list(COLOURS).index(line.kind)))
            return [
                {
                    "kind": line.kind,
                    "label": line.label,
                    "weight": round(line.weight, 2),
                    "colour": line.colour or COLOURS[line.kind],
                    "points": line.points.astype(float).round(digits).tolist(),
                }
                for line in ordered
            ]

        extent = scene.extent()
        digits = 2 if extent[2] > 2 else 3
        drawn = {"onFrame": lines(scene.on_frame, 4), "above": lines(scene.from_above, digits), "extent": extent}
        return {"title": scene.title[:300], "image": self._image(scene.frame, pixels)} | drawn

    def add(self, row: int, detail: Detail) -> None:
        self.by_row[row] = {
            "scene": self._scene(detail.scene, _FRAME_PIXELS),
            "before": detail.before and self._scene(detail.before, _FRAME_PIXELS),
            "exemplars": [self._scene(scene, _EXEMPLAR_PIXELS) for scene in detail.exemplars],
            "heading": detail.heading,
            "texts": {name: text[:_MAX_TEXT] for name, text in detail.texts.items()},
        }
        self.size += len(_as_json(self.by_row[row]))


def _as_json(value: Any) -> str:
    """With no "<" in it, so that no text can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _by_interest(report: Report) -> Iterator[int]:
    """The largest errors and the first flagged samples in turn, and then all in their order."""
    entries = report.entries
    worst = sorted((row for row, e in enumerate(entries) if e.error), key=lambda row: -(entries[row].error or 0))[
        :_WORST
    ]
    flagged = [row for row, entry in enumerate(entries) if entry.flags][:_WORST]
    others = [np.argsort([-entry.traces[name] for entry in entries])[:_WORST].tolist() for name in report.orders]
    mixed = [row for place in range(_WORST) for rows in (worst, *others, flagged) for row in rows[place : place + 1]]
    return iter(dict.fromkeys([*mixed, *range(len(entries))]))


def _left_out(total: int, listed: int, detailed: int) -> str:
    if detailed == total:
        return ""
    unlisted = f" The list holds {listed:,} of them; the figures are for all." if listed < total else ""
    chosen = "the largest errors, the first flagged ones, and then the first in order"
    return f"To keep this file small, {detailed:,} of {total:,} samples have pictures: {chosen}.{unlisted}"


def _listed(entry: Entry) -> dict[str, Any]:
    has_place = entry.position is not None and np.isfinite(entry.position).all()
    return {
        "id": entry.id[-200:],
        "error": entry.error,
        "unaided": entry.error_without_memory,
        "weight": entry.memory_weight,
        "place": entry.place and {**entry.place, "drive": entry.place["drive"][-200:]},
        "probability": entry.place and entry.place["probability"],
        "speed": entry.speed,
        **{f"trace {name}": round(value, 4) for name, value in entry.traces.items()},
        "flags": entry.flags,
        "note": entry.note,
        "time": entry.time,
        "position": np.round(entry.position or (), 2).tolist() if has_place else None,
    }


def write_page(report: Report, path: Path) -> None:
    details, total = _Details(), len(report.entries)
    for row in track(_by_interest(report), "Drawing", "sample"):
        if len(details.by_row) >= MAX_DETAILED or details.size >= MAX_DETAIL_BYTES:
            break
        details.add(row, report.detail(row))
    rest = np.setdiff1d(np.arange(total), list(details.by_row))
    spread = np.linspace(0, len(rest) - 1, min(len(rest), MAX_LISTED - len(details.by_row))).astype(int)
    rows = sorted({*details.by_row, *rest[spread].tolist()})
    left_out = _left_out(total, len(rows), len(details.by_row))
    if report.sketch:
        for row in [row for row in rows if row not in details.by_row]:
            details.add(row, Detail(report.sketch(row)))
    groups = {name: number for number, name in enumerate(dict.fromkeys(report.entries[row].group for row in rows))}
    data = {
        "figures": report.figures and asdict(report.figures),
        "settings": report.settings,
        "errorName": report.error_name,
        "errorUnit": report.error_unit,
        "skipped": dict(report.skipped),
        "flags": report.flags,
        "leftOut": left_out,
        "charts": [asdict(chart) for chart in report.charts],
        "errorLabel": report.error_label,
        "unaidedName": report.unaided_name,
        "orders": dict(report.orders),
        "shading": report.shading,
        "colours": COLOURS,
        "images": details.images,
        "groups": [name[-200:] for name in groups],
        "roads": [report.roads[name][::4].round(3).tolist() if name in report.roads else [] for name in groups],
        "samples": [
            _listed(report.entries[row])
            | {"group": groups[report.entries[row].group], "detail": details.by_row.get(row)}
            for row in rows
        ],
    }
    script = "".join((_HERE / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    style = (_HERE / "page.css").read_text(encoding="utf-8")
    parts = {"title": html.escape(report.title), "style": style, "script": script, "data": _as_json(data)}
    parts["summary"] = html.escape(report.summary)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    write_text(path, (_HERE / "page.html").read_text(encoding="utf-8").format(script_digest=digest, **parts))
