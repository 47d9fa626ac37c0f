"""`rag-tp demo`, `rag-tp predict` and `rag-tp evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import rag_tp
from data_builders.command_line.options import (
    AsJson,
    DemoFolder,
    ReportOptions,
    Sources,
)
from data_builders.command_line.running import describe_fields, describe_lines, reporting, table, with_lines
from rag_tp.cli.options import ForecastOptions, Future, History, TrackOptions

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
    how: TrackOptions,
    showing: ReportOptions,
    using: ForecastOptions,
    out: Out = None,
    picture: Annotated[Path | None, typer.Option(help="FILE.png: one forecast beside its experiences.")] = None,
    sample: Annotated[str | None, typer.Option(help="The id to draw.", show_default="the first")] = None,
    as_json: AsJson = False,
) -> None:
    """Forecast every vehicle: one JSON line each, with its experiences. With no --out, they go to standard output.

    Example: rag-tp predict tracks.csv --out forecasts.jsonl --picture first.png
    """
    with reporting(as_json, describe_lines("forecasts")) as result:
        lines = rag_tp.predict(
            sources, out=out, picture=picture, sample=sample, **vars(using), **vars(how), **vars(showing)
        )
        result |= with_lines(lines, "forecasts")


def evaluate(
    sources: Sources,
    how: TrackOptions,
    showing: ReportOptions,
    using: ForecastOptions,
    baseline: Annotated[str | None, typer.Option(help="constant-velocity or nearest-neighbours.")] = None,
    predictions: Annotated[Path | None, typer.Option(help="Forecasts to score: JSON lines or a submission.")] = None,
    data: Annotated[list[str] | None, typer.Option(help="A SOURCE for nearest-neighbours. Repeat it for more.")] = None,
    data_stride: Annotated[float | None, typer.Option(help="--stride for --data.")] = None,
    out: Out = None,
    history: History = 4.0,
    future: Future = 5.0,
    as_json: AsJson = False,
) -> None:
    """Score a model, a baseline or a file of forecasts, over six modes.

    Example: rag-tp evaluate data/interaction/val --baseline constant-velocity
    """
    with reporting(as_json, _describe) as result:
        result |= rag_tp.evaluate(
            sources,
            baseline=baseline,
            predictions=predictions,
            data=data,
            data_stride=data_stride,
            out=out,
            history=history,
            future=future,
            **vars(using),
            **vars(how),
            **vars(showing),
        )
