"""Forecasting many samples, and scoring forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from data_builders.arguments import require_one_of, require_suffix, setting
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from data_builders.report.files import ReportFiles
from data_builders.results import Predictions
from data_builders.scenarios.samples import Shape
from data_builders.sources import Part, PathName, optional_path
from rag_tp.api.data import TrackSources, shape_of, stream_of
from rag_tp.baselines import BASELINES, ConstantVelocityForecaster, NearestNeighbours, RememberedEnds
from rag_tp.forecasts import AgentForecast, Forecaster, forecast_all
from rag_tp.metrics import score
from rag_tp.predictions import read_predictions, require_writable, result_lines, write_predictions
from rag_tp.report import forecast_detail, forecast_report

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def predict(
    sources: TrackSources,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    picture: PathName | None = None,
    sample: str | None = None,
    same_place: bool = False,
    device: str | None = None,
    batch_size: int = 256,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> Predictions:
    """Forecast every vehicle, and return a list with each sample's `id` and result.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: a folder, a Hub id or a loaded model. None is the bundled one.
        knowledge_base: in place of the model's own.
        out: FILE.jsonl, or FILE.parquet for an Argoverse 2 submission.
        report: FILE.html, one page that works offline.
        video: FILE.mp4 or FILE.gif.
        picture: FILE.png, of the sample whose id is `sample`, or else of the first.
        same_place: retrieve from a sample's own junction or city, if the knowledge base has it.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        batch_size: how many samples are forecast together.
        part, stride, focal: how the sources are read, as in `read_samples`.
    """
    out, picture = optional_path(out), optional_path(picture)
    files = ReportFiles.named(report, video)
    require_suffix(picture, "picture", ".png")
    from data_builders.report.picture import write_picture
    from rag_tp.loading import load_forecaster

    forecaster = load_forecaster(model, knowledge_base, device, same_place)
    stream = stream_of(sources, forecaster.model.config.sample_shape, part, stride, focal, scored=False)
    files.check(*stream.sources)
    for file in (out, picture):
        require_apart(file, *stream.sources)
    require_writable(out, stream.cut)
    samples = stream.read()
    ids = samples["id"].tolist()
    if sample and sample not in ids:
        raise InputError(f"{setting('sample', sample)}: is not among these samples, whose ids look like {ids[0]}.")

    forecasts = forecast_all(forecaster, samples, batch_size)
    summary = stream.summary() | {"settings": forecaster.settings()}
    if out:
        write_predictions(out, samples, forecasts)
        summary["out"] = str(out)
    if picture:
        row = ids.index(sample) if sample else 0
        write_picture(forecast_detail(samples, row, forecasts[row], forecaster), picture)
    summary |= files.write(
        lambda: forecast_report(samples, forecasts, forecaster, forecaster.settings()), skipped=stream.skipped
    )
    return Predictions(result_lines(samples, forecasts), summary)


def _baseline(name: str, shape: Shape, data: TrackSources | None, stride: float | None) -> Forecaster:
    if name not in BASELINES:
        raise InputError(f"{setting('baseline')} is {name!r}. Choose from {', '.join(BASELINES)}.")
    if name == "constant-velocity":
        return ConstantVelocityForecaster()
    if not data:
        remedy = f"Give them with {setting('data')} or {setting('knowledge_base')}."
        raise InputError(f"{name} needs known tracks. {remedy}")
    kind = NearestNeighbours if name == "nearest-neighbours" else RememberedEnds
    return kind(stream_of(data, shape, (0, 1), stride, focal=False).read())


def evaluate(
    sources: TrackSources,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    baseline: str | None = None,
    predictions: PathName | None = None,
    data: TrackSources | None = None,
    data_stride: float | None = None,
    out: PathName | None = None,
    report: PathName | None = None,
    video: PathName | None = None,
    same_place: bool = False,
    device: str | None = None,
    batch_size: int = 256,
    history: float = 4.0,
    future: float = 5.0,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> dict[str, Any]:
    """Return minADE, minFDE, the miss rate and Brier-minFDE over six modes.

    The arguments that are not listed here do what they do in `predict`.

    Args:
        baseline: "constant-velocity", "nearest-neighbours" or "remembered-ends".
        predictions: forecasts to score: JSON lines, or an Argoverse 2 submission.
        data: the sources that the last two know, read with `data_stride`.
        history: seconds of past. A model brings its own, as it does the `future`.
    """
    require_one_of(model=model, baseline=baseline, predictions=predictions)
    require_one_of(predictions=predictions, out=out)
    out, predictions = optional_path(out), optional_path(predictions)
    files = ReportFiles.named(report, video)
    shape, forecaster = shape_of(history, future), None
    if baseline:
        forecaster = _baseline(baseline, shape, data or knowledge_base, data_stride)
    elif not predictions:
        from rag_tp.loading import load_forecaster

        forecaster = loaded = load_forecaster(model, knowledge_base, device, same_place)
        shape = loaded.model.config.sample_shape
    stream = stream_of(sources, shape, part, stride, focal)
    require_apart(out, *stream.sources)
    files.check(*stream.sources)
    require_writable(out, stream.cut)
    samples = stream.read()

    forecasts: Sequence[AgentForecast | None]
    if forecaster is not None:
        forecasts = made = forecast_all(forecaster, samples, batch_size)
        settings = forecaster.settings()
        if out:
            write_predictions(out, samples, made)
    elif predictions:
        forecasts = read_predictions(predictions, samples)
        settings = {"forecaster": "predictions", "predictions": str(predictions)}
    settings |= {"history_steps": shape.history, "future_steps": shape.future, "focal": focal}
    result = score(samples, forecasts) | {"skipped": dict(stream.skipped), "settings": settings}
    return result | files.write(
        lambda: forecast_report(samples, forecasts, forecaster, settings), skipped=stream.skipped
    )
