"""memDCCP's part of a report: what a control looks like, and the figures beside it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from data_builders.drives.record import Drive
from data_builders.drives.windows import Window, windows_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.report.clusters import cluster_report
from data_builders.report.content import Chart, Detail, Entry, Figures, Line, Report, SceneView, counted, flags_of
from memdccp.blending import SHARP, situations
from memdccp.controller import Control, Controller

_SITUATIONS = ("Sharp right", "Right", "Straight", "Left", "Sharp left")
_MOST_EXEMPLARS, _LEAST_REACH_M = 3, 0.2
_NAMES = {"base": "without the memory", "rag": "with the memory"}
_TRACES = (("base", "baseline", _NAMES["base"]), ("driven", "truth", "driven"), ("rag", "result", _NAMES["rag"]))
_CHARTS = [
    Chart(title, [(f"{name} {axis}", kind, label) for name, kind, label in _TRACES])
    for axis, title in (("w", "yaw rate w (rad/s)"), ("v", "speed v (m/s)"))
]
_ORDERS = {"error w": "steering error (rad/s)", "error v": "speed error (m/s)"}
_WHOLE = 0.95
_RECALIBRATED = "The rest is the network's output, scaled and offset so that it fits all the remembered commands."

CONTROLLERS = ("constant", "base", "linear", "rag")


def rows_of(scores: Mapping[str, Any]) -> dict[str, Any]:
    """Of what `evaluate` returns, the errors of each controller."""
    return {name: scores[name] for name in CONTROLLERS if scores.get(name)}


def comparison(controllers: Mapping[str, Mapping[str, Any]], caption: str = "") -> Figures:
    rows = [[name, *("" if v is None else f"{v:.4f}" for v in errors.values())] for name, errors in controllers.items()]
    return Figures(caption, ["MAE (share of the range)", "overall", "v", "w", "sharp turns", "normal"], rows)


def _arc(kind: str, control: Any, name: str, weight: float, longest: float = np.inf) -> Line:
    """Where a second of that control leads, for at most `longest` metres."""
    v, w = control
    time = np.linspace(0, min(1.0, longest / max(abs(v), 1e-6)), 7)
    path = Drive.from_motion("", time, np.full(len(time), v), np.full(len(time), w)).poses[:, :2]
    return Line(kind, path, f"{name}: v {v:.2f} m/s, w {w:+.2f} rad/s", weight)


def _scene(window: Window, title: str, extra: Sequence[Line] = (), truth: str = "truth") -> SceneView:
    lines = [_arc(truth, window.target, "driven", 0.9), *extra]
    return SceneView(title, window.frames[-1], from_above=lines, least_reach=_LEAST_REACH_M)


def _control_scene(window: Window, control: Control) -> SceneView:
    """A network that is far too fast for this vehicle must not shrink the other arcs to specks."""
    longest = 1.5 * max(abs(window.target[0]), abs(control.corrected[0]), _LEAST_REACH_M)
    unaided = _arc("baseline", control.base, _NAMES["base"], 0.2, longest)
    return _scene(window, window.id, [unaided, _arc("result", control.corrected, _NAMES["rag"], 0.4)])


def _remembered(base: KnowledgeBase, row: int) -> Window:
    return windows_of(base, base.table.slice(row, 1))[0]


def control_detail(window: Window, control: Control, controller: Controller) -> Detail:
    base = controller.memory.base if controller.memory else None
    exemplars = []
    for exemplar in sorted(control.exemplars, key=lambda each: -each["weight"])[:_MOST_EXEMPLARS]:
        if base is not None:
            other = _remembered(base, base.rows[exemplar["id"]])
            evidence = f"key distance {exemplar['distance']:.3g}, weight {exemplar['weight']:.0%}"
            exemplars.append(_scene(other, f"{other.drive}, frame {other.frame}\n{evidence}", truth="exemplar"))
    heading = f"The {len(exemplars)} exemplars with the largest weights, of {len(control.exemplars)}"
    return Detail(_control_scene(window, control), exemplars, heading=heading)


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
        commands: dict[str, Any] = {"driven": window.target, "base": control.base, "rag": control.corrected}
        traces = {f"{name} {axis}": float(each[n]) for name, each in commands.items() for n, axis in enumerate("vw")}
        traces |= {f"error {axis}": abs(traces[f"rag {axis}"] - traces[f"driven {axis}"]) for axis in "vw"}
        entry = replace(entry, traces=traces)
        if remembers:
            weight = sum(exemplar["weight"] for exemplar in control.exemplars)
            entry = replace(entry, error_without_memory=own_errors[row], memory_weight=weight)
            entry = replace(entry, place=control.to_json()["place"])
            if controller.blending.key == "place" and weight < _WHOLE:
                entry = replace(entry, note=_RECALIBRATED)
        entries.append(entry)
    summary = f"On {counted(len(windows), 'moment')}, the commands were off by {np.mean(errors):.1f}% of their range"
    summary += f" with the memory, and by {np.mean(own_errors):.1f}% without it." if remembers else "."
    return Report(
        "memDCCP+RAG: driving control",
        entries,
        lambda row: control_detail(windows[row], controls[row], controller),
        comparison(
            {_NAMES.get(name, name): errors for name, errors in scores.items()},
            "MAE is the mean absolute error of the speed v and the yaw rate w, each scaled to 0 to 1 by the model's "
            "range. The constant is the median command, and linear is the network's output after a linear fit.",
        ),
        "MAE (% of the ranges of v and w)",
        settings,
        ("sharp turn",),
        "%",
        summary=summary,
        orders=_ORDERS,
        charts=_CHARTS,
        sketch=lambda row: replace(_control_scene(windows[row], controls[row]), frame=None),
    )


def knowledge_report(base: KnowledgeBase) -> Report:
    kinds = [_SITUATIONS[kind] for kind in situations(base.keys)]
    return cluster_report(base, kinds, lambda row: _scene(_remembered(base, row), base.ids[row]))
