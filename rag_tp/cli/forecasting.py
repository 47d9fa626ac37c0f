"""`rag-tp demo`, `rag-tp predict` and `rag-tp evaluate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from data_builders.command_line.options import (
    AsJson,
    BatchSize,
    DemoFolder,
    Device,
    KnowledgeBase,
    Model,
    Sources,
    require_one_of,
)
from data_builders.command_line.running import describe_fields, describe_lines, reporting, table
from data_builders.command_line.showing import Showing, require_suffix
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from rag_tp.cli import options
from rag_tp.cli.options import Future, History, Reading, SamePlace

if TYPE_CHECKING:
    from data_builders.scenarios.samples import Shape
    from rag_tp.forecasts import Forecast, Forecaster

Out = Annotated[Path | None, typer.Option(help="FILE.jsonl, or FILE.parquet for an Argoverse 2 submission.")]


def _describe(result: dict[str, Any]) -> list[Any]:
    from rag_tp.report import METRICS, comparison

    figures = comparison(result.get("forecasters") or {result["settings"]["forecaster"]: result})
    rest = {name: value for name, value in result.items() if name not in ("forecasters", *METRICS)}
    return [table(figures.headers, figures.rows), *describe_fields(rest)]


def demo(out: DemoFolder = Path("rag-tp-demo"), as_json: AsJson = False) -> None:
    """Run the bundled model on simulated roads that it has not seen, beside the baselines.

    Example: rag-tp demo
    """
    with reporting(as_json, _describe) as result:
        from rag_tp.demo import run_demo

        result |= run_demo(out)


def predict(
    sources: Sources,
    how: Reading,
    showing: Showing,
    model: Model = None,
    kb: KnowledgeBase = None,
    out: Out = None,
    picture: Annotated[Path | None, typer.Option(help="FILE.png: one forecast beside its experiences.")] = None,
    sample: Annotated[str | None, typer.Option(help="The id to draw.", show_default="the first")] = None,
    same_place: SamePlace = False,
    device: Device = None,
    batch_size: BatchSize = 256,
    as_json: AsJson = False,
) -> None:
    """Forecast every vehicle: one JSON line each, with its experiences. With no --out, they go to standard output.

    Example: rag-tp predict tracks.csv --out forecasts.jsonl --picture first.png
    """
    with reporting(as_json, describe_lines("forecasts")) as result:
        showing.check(*sources)
        require_suffix(picture, "--picture", ".png")
        for file in (out, picture):
            require_apart(file, *sources)
        from data_builders.report.picture import write_picture
        from rag_tp.forecasts import forecast_all
        from rag_tp.loading import load_forecaster
        from rag_tp.predictions import require_writable, result_lines, write_predictions
        from rag_tp.report import forecast_detail, forecast_report

        forecaster = load_forecaster(model, kb, device, same_place)
        stream = how.stream(sources, forecaster.model.config.sample_shape, scored=False)
        require_writable(out, stream.cut)
        samples = stream.read()
        names = samples["id"].tolist()
        if sample and sample not in names:
            raise InputError(f"--sample {sample}: is not among these samples, whose ids look like {names[0]}.")
        forecasts = forecast_all(forecaster, samples, batch_size)
        if out:
            write_predictions(out, samples, forecasts)
        if picture:
            row = names.index(sample) if sample else 0
            write_picture(forecast_detail(samples, row, forecasts[row], forecaster), picture)
        result |= stream.summary() | {"settings": forecaster.settings()}
        result |= {"out": str(out)} if out else {"forecasts": list(result_lines(samples, forecasts))}
        result |= showing.write(lambda: forecast_report(samples, forecasts, forecaster, forecaster.settings()))


def _baseline(name: str, shape: "Shape", data: list[str] | None, stride: float | None) -> "Forecaster":
    from rag_tp.baselines import BASELINES, ConstantVelocity, NearestNeighbours

    if name not in BASELINES:
        raise InputError(f"--baseline is {name!r}. Choose from {', '.join(BASELINES)}.")
    if name == "constant-velocity":
        return ConstantVelocity()
    if not data:
        raise InputError("nearest-neighbours needs known tracks. Give them with --data SOURCE, or --kb.")
    return NearestNeighbours(Reading(stride=stride).stream(data, shape).read())


def evaluate(
    sources: Sources,
    how: Reading,
    showing: Showing,
    model: Model = None,
    baseline: Annotated[str | None, typer.Option(help="constant-velocity or nearest-neighbours.")] = None,
    predictions: Annotated[Path | None, typer.Option(help="Forecasts to score: JSON lines or a submission.")] = None,
    kb: KnowledgeBase = None,
    data: Annotated[list[str] | None, typer.Option(help="A SOURCE for nearest-neighbours. Repeat it for more.")] = None,
    data_stride: Annotated[float | None, typer.Option(help="--stride for --data.")] = None,
    out: Out = None,
    same_place: SamePlace = False,
    device: Device = None,
    batch_size: BatchSize = 256,
    history: History = 4.0,
    future: Future = 5.0,
    as_json: AsJson = False,
) -> None:
    """Score a model, a baseline or a file of forecasts, over six modes.

    Example: rag-tp evaluate data/interaction/val --baseline constant-velocity
    """
    from rag_tp.forecasts import forecast_all
    from rag_tp.metrics import score
    from rag_tp.predictions import read_predictions, require_writable, write_predictions
    from rag_tp.report import forecast_report

    require_one_of(model=model, baseline=baseline, predictions=predictions)
    require_one_of(predictions=predictions, out=out)
    with reporting(as_json, _describe) as result:
        require_apart(out, *sources)
        showing.check(*sources)
        shape, forecaster = options.shape_of(history, future), None
        if baseline:
            forecaster = _baseline(baseline, shape, data or ([kb] if kb else None), data_stride)
        elif not predictions:
            from rag_tp.loading import load_forecaster

            forecaster = loaded = load_forecaster(model, kb, device, same_place)
            shape = loaded.model.config.sample_shape
        stream = how.stream(sources, shape)
        require_writable(out, stream.cut)
        samples = stream.read()
        forecasts: Sequence[Forecast | None]
        if forecaster is not None:
            forecasts = made = forecast_all(forecaster, samples, batch_size)
            if out:
                write_predictions(out, samples, made)
        elif predictions:
            forecasts = read_predictions(predictions, samples)
        settings = (
            forecaster.settings() if forecaster else {"forecaster": "predictions", "predictions": str(predictions)}
        )
        settings |= {"history_steps": shape.history, "future_steps": shape.future, "focal": how.focal}
        result |= score(samples, forecasts) | {"skipped": dict(stream.skipped), "settings": settings}
        result |= showing.write(lambda: forecast_report(samples, forecasts, forecaster, settings))
