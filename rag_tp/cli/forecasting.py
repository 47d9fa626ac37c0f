"""`rag-tp demo`, `rag-tp predict` and `rag-tp evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import rag_tp
from data_builders.command_line.options import DemoFolder, ReportOptions, Sources
from data_builders.command_line.running import describe_fields, describe_lines, prints, table, with_lines
from rag_tp.cli.options import ForecastOptions, Future, History, TrackOptions

Out = Annotated[Path | None, typer.Option(help="FILE.jsonl, or FILE.parquet for an Argoverse 2 submission.")]


def _describe(result: dict[str, Any]) -> list[Any]:
    from rag_tp.report import METRICS, comparison

    figures = comparison(result.get("forecasters") or {result["settings"]["forecaster"]: result})
    rest = {name: value for name, value in result.items() if name not in ("forecasters", *METRICS)}
    return [table(figures.headers, figures.rows), *describe_fields(rest)]


@prints(_describe)
def demo(out: DemoFolder = Path("rag-tp-demo")) -> dict[str, Any]:
    """Run the bundled model on simulated roads that it has not seen, beside the baselines.

    Example: rag-tp demo
    """
    from rag_tp.demo import run_demo

    return run_demo(out)


@prints(describe_lines("forecasts"))
def predict(
    sources: Sources,
    how: TrackOptions,
    showing: ReportOptions,
    using: ForecastOptions,
    out: Out = None,
    picture: Annotated[Path | None, typer.Option(help="FILE.png: one forecast beside its experiences.")] = None,
    sample: Annotated[str | None, typer.Option(help="The id to draw.", show_default="the first")] = None,
) -> dict[str, Any]:
    """Forecast every vehicle: one JSON line each, with its experiences. With no --out, they go to standard output.

    Example: rag-tp predict tracks.csv --out forecasts.jsonl --picture first.png
    """
    lines = rag_tp.predict(
        sources, out=out, picture=picture, sample=sample, **vars(using), **vars(how), **vars(showing)
    )
    return with_lines(lines, "forecasts")


@prints(_describe)
def evaluate(
    sources: Sources,
    how: TrackOptions,
    showing: ReportOptions,
    using: ForecastOptions,
    baseline: Annotated[
        str | None, typer.Option(help="constant-velocity, nearest-neighbours or remembered-ends.")
    ] = None,
    predictions: Annotated[Path | None, typer.Option(help="Forecasts to score: JSON lines or a submission.")] = None,
    data: Annotated[
        list[str] | None, typer.Option(help="A SOURCE for the last two baselines. Repeat it for more.")
    ] = None,
    data_stride: Annotated[float | None, typer.Option(help="--stride for --data.")] = None,
    out: Out = None,
    history: History = 4.0,
    future: Future = 5.0,
) -> dict[str, Any]:
    """Score a model, a baseline or a file of forecasts, over six modes.

    Example: rag-tp evaluate data/interaction/val --baseline constant-velocity
    """
    return rag_tp.evaluate(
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
