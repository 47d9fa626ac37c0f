"""`memdccp demo`, `memdccp predict` and `memdccp evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import memdccp
from data_builders.command_line.options import BatchSize, DemoFolder, ReportOptions, Sources
from data_builders.command_line.running import describe_fields, describe_lines, prints, table, with_lines
from memdccp.cli.options import ControlOptions, WindowOptions

Out = Annotated[Path | None, typer.Option(help="FILE.jsonl.")]


def describe_errors(result: dict[str, Any]) -> list[Any]:
    from memdccp.report import CONTROLLERS, comparison, rows_of

    figures = comparison(result.get("controllers") or rows_of(result))
    rest = {name: value for name, value in result.items() if name not in ("controllers", *CONTROLLERS)}
    return [table(figures.headers, figures.rows), *describe_fields(rest)]


@prints(describe_errors)
def demo(out: DemoFolder = Path("memdccp-demo")) -> dict[str, Any]:
    """Drive the bundled model round a circuit that it has not seen, then adapt it to a shifted camera.

    Example: memdccp demo
    """
    from memdccp.demo import run_demo

    return run_demo(out)


@prints(describe_lines("controls"))
def predict(
    sources: Sources,
    using: ControlOptions,
    how: WindowOptions,
    showing: ReportOptions,
    out: Out = None,
    batch_size: BatchSize = 128,
) -> dict[str, Any]:
    """Control every window: one JSON line each, with its neighbours. With no --out, they go to standard output.

    Example: memdccp predict laps/monday --out controls.jsonl --report monday.html
    """
    lines = memdccp.predict(sources, out=out, batch_size=batch_size, **vars(using), **vars(how), **vars(showing))
    return with_lines(lines, "controls")


@prints(describe_errors)
def evaluate(
    sources: Sources,
    using: ControlOptions,
    how: WindowOptions,
    showing: ReportOptions,
    baseline: Annotated[str | None, typer.Option(help="constant or linear, to report as both base and rag.")] = None,
    predictions: Annotated[
        Path | None, typer.Option(help="A file of controls to score, in the model's ranges.")
    ] = None,
    data: Annotated[
        list[str] | None, typer.Option(help="A SOURCE to fit the baselines on.", show_default="the memory")
    ] = None,
    out: Out = None,
    batch_size: BatchSize = 128,
) -> dict[str, Any]:
    """The paper's Table 2, beside a constant and a linear recalibration.

    Example: memdccp evaluate laps/montreal --model runs/f1 --key features --alpha 0.5
    """
    return memdccp.evaluate(
        sources,
        baseline=baseline,
        predictions=predictions,
        data=data,
        out=out,
        batch_size=batch_size,
        **vars(using),
        **vars(how),
        **vars(showing),
    )
