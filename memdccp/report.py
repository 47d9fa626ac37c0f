"""memDCCP's part of a report: what a control looks like, and the figures beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from data_builders.drives.record import Drive
from data_builders.drives.windows import Window, windows_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.clusters import cluster_report
from data_builders.report.content import Detail, Entry, Figures, Line, Report, Scene, flags_of
from memdccp.blending import SHARP, situations
from memdccp.controller import Control, Controller

_SITUATIONS = ("Sharp right", "Right", "Straight", "Left", "Sharp left")
_MOST_EXEMPLARS = 3

CONTROLLERS = ("constant", "base", "linear", "rag")


def rows_of(scores: Mapping[str, Any]) -> dict[str, Any]:
    """Of what `evaluate` returns, the errors of each controller."""
    return {name: scores[name] for name in CONTROLLERS if scores.get(name)}


def comparison(controllers: Mapping[str, Mapping[str, Any]], caption: str = "") -> Figures:
    rows = [[name, *("" if v is None else f"{v:.4f}" for v in errors.values())] for name, errors in controllers.items()]
    return Figures(caption, ["MAE (share of the range)", "overall", "v", "w", "sharp turns", "normal"], rows)


def _arc(kind: str, control: Any, name: str, weight: float) -> Line:
    """Where a second of that control leads."""
    (v, w), time = control, np.linspace(0, 1, 11)
    path = Drive.from_motion("", time, np.full(len(time), v), np.full(len(time), w)).poses[:, :2]
    return Line(kind, path, f"{name}: v {v:.2f} m/s, w {w:+.2f} rad/s", weight)


def _scene(window: Window, title: str, extra: Sequence[Line] = (), truth: str = "truth") -> Scene:
    return Scene(title, window.frames[-1], from_above=[_arc(truth, window.target, "recorded", 0.9), *extra])


def _remembered(base: KnowledgeBase, row: int) -> Window:
    return windows_of(base, base.table.slice(row, 1))[0]


def control_detail(window: Window, control: Control, controller: Controller) -> Detail:
    lines = [_arc("baseline", control.base, "network", 0.2), _arc("result", control.corrected, "with memory", 0.4)]
    base = controller.memory.base if controller.memory else None
    exemplars = []
    for exemplar in control.exemplars[:_MOST_EXEMPLARS]:
        if base is not None:
            other = _remembered(base, base.rows[exemplar["id"]])
            evidence = f"key distance {exemplar['distance']:.3g}, weight {exemplar['weight']:.0%}"
            exemplars.append(_scene(other, f"{other.drive}, frame {other.frame}\n{evidence}", truth="exemplar"))
    return Detail(_scene(window, window.id, lines), exemplars)


def control_report(
    windows: Sequence[Window],
    controls: Sequence[Control],
    controller: Controller,
    scores: Mapping[str, Any],
    settings: dict[str, Any],
) -> Report:
    """`scores` holds the errors of each row of the table."""
    normalised = controller.model.config.normalised
    targets = normalised([window.target for window in windows])
    errors, own_errors = (
        (100 * abs(normalised(commands) - targets).mean(axis=1)).tolist()
        for commands in ([control.corrected for control in controls], [control.base for control in controls])
    )
    remembers, entries = any(control.exemplars for control in controls), []
    for row, (window, control) in enumerate(zip(windows, controls, strict=True)):
        time, *position = window.when_and_where or (None,)
        entry = Entry(window.id, window.drive, errors[row], flags_of(sharp_turn=abs(targets[row, 1] - 0.5) > SHARP))
        entry = replace(entry, time=time, position=cast(list[float], position) or None)
        if remembers:
            weight = sum(exemplar["weight"] for exemplar in control.exemplars)
            entry = replace(entry, error_without_memory=own_errors[row], memory_weight=weight)
            entry = replace(entry, place=control.to_json()["place"])
        entries.append(entry)
    return Report(
        "memDCCP+RAG: driving control",
        entries,
        lambda row: control_detail(windows[row], controls[row], controller),
        comparison(scores, f"On {len(windows):,} windows, with v and w scaled to 0 to 1 by the model's ranges."),
        "MAE (% of the ranges of v and w)",
        settings,
        ("sharp turn",),
        "%",
    )


def knowledge_report(base: KnowledgeBase) -> Report:
    kinds = [_SITUATIONS[kind] for kind in situations(base.keys)]
    return cluster_report(base, kinds, lambda row: _scene(_remembered(base, row), base.ids[row]))
