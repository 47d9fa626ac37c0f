"""A knowledge base's drives as a report: each one's path, its pictures along that, and how often a place is held."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from data_builders.places.passes import Meetings, Pass
from data_builders.report.content import Detail, Entry, Figures, Report, SceneView, counted

_MOST_PICTURES = 2_000
_MOST_COMPARED = 6_000  # keyframes, which are 50 minutes of driving
_LISTED_DRIVES = 24


def _table(drives: Sequence[Mapping[str, Any]]) -> Figures:
    rows = [
        [
            each["name"],
            each["recorded"] or "",
            f"{each['seconds']:,.1f}",
            f"{each['metres']:,.1f}",
            f"{each['entries']:,}",
        ]
        for each in drives[:_LISTED_DRIVES]
    ]
    caption = "The map draws each drive by its own odometry. Click on it to see the picture that was taken there."
    caption += f" The table has the first {len(rows)} drives." if len(rows) < len(drives) else ""
    return Figures(caption, ["drive", "recorded", "seconds", "metres", "entries"], rows)


def coverage_report(name: str, passes: Sequence[Pass], info: Mapping[str, Any]) -> Report:
    """`info` is what `kb info` gives, with its `drives`."""
    total, drives = sum(len(each.keyframes) for each in passes), info["drives"]
    meetings = Meetings(passes) if total <= _MOST_COMPARED else None
    entries, scenes = [], []
    for each in passes:
        held = [] if meetings is None else [1 + len(visits) for visits in meetings.along(each, own_laps=True)]
        path = each.path()
        for row in range(0, len(path), math.ceil(total / _MOST_PICTURES)):
            seconds = float(each.times[row] - each.times[0])
            title, traces = f"{each.name} at {seconds:.1f} s", {"passes": held[row]} if held else {}
            note = f"The memory holds this place {'once' if held[row] == 1 else f'{held[row]} times'}." if held else ""
            entries.append(Entry(title, each.name, time=seconds, position=path[row].tolist(), traces=traces, note=note))
            scenes.append(SceneView(title, each.keyframes[row].image))
    metres, seconds = (sum(each[measure] for each in drives) for measure in ("metres", "seconds"))
    summary = f"It holds {counted(len(drives), 'drive')}, of {metres:,.1f} m and {seconds:,.0f} s in all."
    return Report(
        f"Knowledge base {name}",
        entries,
        lambda row: Detail(scenes[row]),
        _table(drives),
        settings={key: value for key, value in info.items() if key != "drives"},
        summary=summary,
        shading=("passes", "passes of this place"),
    )
