"""Controlling many windows, and scoring controls."""

from pathlib import Path
from typing import Any, Unpack

from data_builders.arguments import require_one_of
from data_builders.drives.formats import ReaderKeywords
from data_builders.files.outputs import require_apart, write_json_lines
from data_builders.hub.pretrained import ModelName
from data_builders.reading.conventions import read_like
from data_builders.reading.windows import WindowList, WindowSources
from data_builders.report.content import Report
from data_builders.report.files import ReportFiles
from data_builders.results import Predictions
from data_builders.sources import Part, PathName, optional_path
from memdccp import metrics
from memdccp.api.data import read_windows
from memdccp.batching import read_windows_with
from memdccp.loading import load_controller
from memdccp.predictions import read_predictions, result_lines
from memdccp.report import control_report, rows_of

_FRAMES_A_SECOND = 10  # in a video


def _read_checked(
    sources: WindowSources, out: Path | None, files: ReportFiles, part: Part, every: int, reader: ReaderKeywords
) -> WindowList:
    """Read at least one window, and refuse any output that would replace a source."""
    windows = read_windows(sources, part=part, every=every, **reader)
    require_apart(out, *windows.sources)
    files.check(*windows.sources)
    return windows.require_windows()


def predict(
    sources: WindowSources,
    *,
    model: ModelName = None,
    knowledge_base: PathName | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    key: str | None = None,
    k: int | None = None,
    alpha: float | None = None,
    reach: float | None = None,
    residual: bool | None = None,
    by_situation: bool | None = None,
    same_circuit: bool | None = None,
    device: str | None = None,
    batch_size: int = 128,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> Predictions:
    """Give the commands for every window, and return a list with each one's `id` and result.

    A retrieval setting that is None is the model's own.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        knowledge_base: in place of the model's own.
        out: FILE.jsonl.
        report: FILE.html, one page that works offline.
        video: FILE.mp4 or FILE.gif.
        key: what the memory is searched by: "place", "prediction" or "features".
        k: neighbours. 0 is the network alone.
        alpha: the memory's share in the result.
        reach: the distance between keys at which a neighbour's weight is 1/e.
        residual: carry over the neighbours' errors, in place of their commands.
        by_situation: search only among the same kind of turn.
        same_circuit: search only this circuit's entries.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        batch_size: how many windows go through the network together.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    out = optional_path(out)
    files = ReportFiles.named(report, video)
    reader = read_like(knowledge_base, reader)
    windows = _read_checked(sources, out, files, part, every, reader)
    searching = {"key": key, "k": k, "by_situation": by_situation, "same_circuit": same_circuit}
    controller = load_controller(
        model, knowledge_base, device, alpha=alpha, reach=reach, residual=residual, **searching
    )

    controls = controller.correct(read_windows_with(controller.model, windows, batch_size), windows)
    lines = Predictions(result_lines(windows, controls), windows.summary() | {"settings": controller.settings()})
    if out:
        write_json_lines(out, lines)
        lines.summary["out"] = str(out)

    def make_report() -> Report:
        scores, _ = metrics.evaluate(controller, windows, None, batch_size)
        return control_report(windows, controls, controller, rows_of(scores), controller.settings())

    lines.summary |= files.write(make_report, _FRAMES_A_SECOND, windows.skipped)
    return lines


def evaluate(
    sources: WindowSources,
    *,
    model: ModelName = None,
    knowledge_base: PathName | None = None,
    baseline: str | None = None,
    predictions: PathName | None = None,
    data: WindowSources | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    key: str | None = None,
    k: int | None = None,
    alpha: float | None = None,
    reach: float | None = None,
    residual: bool | None = None,
    by_situation: bool | None = None,
    same_circuit: bool | None = None,
    device: str | None = None,
    batch_size: int = 128,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Return the mean absolute errors with and without the memory, beside two baselines.

    The arguments that are not listed here do what they do in `predict`.

    Args:
        baseline: "constant" or "linear", to report as both `base` and `rag`.
        predictions: a file of controls to score, in the model's ranges.
        data: the sources to fit the baselines on. None takes the memory.
    """
    require_one_of(baseline=baseline, predictions=predictions, out=out)
    out, predictions = optional_path(out), optional_path(predictions)
    files = ReportFiles.named(report, video)
    reader = read_like(knowledge_base, reader)
    windows = _read_checked(sources, out, files, part, every, reader)
    searching = {"key": key, "k": 0 if predictions else k, "by_situation": by_situation, "same_circuit": same_circuit}
    controller = load_controller(
        model, knowledge_base, device, alpha=alpha, reach=reach, residual=residual, **searching
    )

    settings, config = controller.settings(), controller.model.config
    if predictions:
        controls, failed = read_predictions(predictions, windows, config)
        scores = metrics.score(windows, controls, config) | {"failed": failed}
        settings = {"controller": "predictions", "predictions": str(predictions)}
        settings |= {"v_range": config.v_range, "w_range": config.w_range}
    else:
        metrics.warn_if_seen(windows, config)
        fit = read_windows(data, every=every, **reader).require_windows() if data else None
        scores, controls = metrics.evaluate(controller, windows, fit, batch_size, baseline)
        settings["controller"] = baseline or settings["controller"]
        if out:
            write_json_lines(out, result_lines(windows, controls))

    def make_report() -> Report:
        return control_report(windows, controls, controller, rows_of(scores), settings)

    return (
        scores
        | {"skipped": dict(windows.skipped), "settings": settings}
        | files.write(make_report, _FRAMES_A_SECOND, windows.skipped)
    )
