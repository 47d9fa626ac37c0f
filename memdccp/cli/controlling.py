"""`memdccp demo`, `memdccp predict` and `memdccp evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from data_builders.command_line.options import AsJson, BatchSize, DemoFolder, Sources, require_one_of
from data_builders.command_line.running import describe_fields, describe_lines, reporting, table
from data_builders.command_line.showing import Showing
from data_builders.files.outputs import require_apart, write_json_lines
from memdccp.cli.options import Controlling, Reading

Out = Annotated[Path | None, typer.Option(help="FILE.jsonl.")]
_ROWS = ("constant", "base", "linear", "rag")


def _rows_of(scores: dict[str, Any]) -> dict[str, Any]:
    return {name: scores[name] for name in _ROWS if scores.get(name)}


def describe_errors(result: dict[str, Any]) -> list[Any]:
    from memdccp.report import comparison

    figures = comparison(result.get("controllers") or _rows_of(result))
    rest = {name: value for name, value in result.items() if name not in ("controllers", *_ROWS)}
    return [table(figures.headers, figures.rows), *describe_fields(rest)]


def demo(out: DemoFolder = Path("memdccp-demo"), as_json: AsJson = False) -> None:
    """Drive the bundled model round a circuit that it has not seen, then adapt it to a shifted camera.

    Example: memdccp demo
    """
    with reporting(as_json, describe_errors) as result:
        from memdccp.demo import run_demo

        result |= run_demo(out)


def predict(
    sources: Sources,
    using: Controlling,
    how: Reading,
    showing: Showing,
    out: Out = None,
    batch_size: BatchSize = 128,
    as_json: AsJson = False,
) -> None:
    """Control every window: one JSON line each, with its neighbours. With no --out, they go to standard output.

    Example: memdccp predict laps/monday --out controls.jsonl --report monday.html
    """
    with reporting(as_json, describe_lines("controls")) as result:
        require_apart(out, *sources)
        showing.check(*sources)
        reading, controller = how.usable(sources), using.load()
        from memdccp import metrics
        from memdccp.predictions import result_lines
        from memdccp.report import control_report

        scores, controls = metrics.evaluate(controller, reading.windows, None, batch_size)
        lines, settings = result_lines(reading.windows, controls), controller.settings()
        if out:
            write_json_lines(out, lines)
        result |= reading.summary() | {"settings": settings} | ({"out": str(out)} if out else {"controls": list(lines)})
        result |= showing.write(
            lambda: control_report(reading.windows, controls, controller, _rows_of(scores), settings), 10
        )


def evaluate(
    sources: Sources,
    using: Controlling,
    how: Reading,
    showing: Showing,
    baseline: Annotated[str | None, typer.Option(help="constant or linear, to report as both base and rag.")] = None,
    predictions: Annotated[
        Path | None, typer.Option(help="A file of controls to score, in the model's ranges.")
    ] = None,
    data: Annotated[
        list[str] | None, typer.Option(help="A SOURCE to fit the baselines on.", show_default="the memory")
    ] = None,
    out: Out = None,
    batch_size: BatchSize = 128,
    as_json: AsJson = False,
) -> None:
    """The paper's Table 2, beside a constant and a linear recalibration.

    Example: memdccp evaluate laps/montreal --model runs/f1 --key features --alpha 0.5
    """
    require_one_of(baseline=baseline, predictions=predictions, out=out)
    with reporting(as_json, describe_errors) as result:
        require_apart(out, *sources)
        showing.check(*sources)
        reading = how.usable(sources)
        from memdccp import metrics
        from memdccp.predictions import read_predictions, result_lines
        from memdccp.report import control_report

        windows, controller = reading.windows, (replace(using, k=0) if predictions else using).load()
        settings, config = controller.settings(), controller.model.config
        if predictions:
            controls, failed = read_predictions(predictions, windows, config)
            scores = metrics.score(windows, controls, config) | {"failed": failed}
            settings = {"controller": "predictions", "predictions": str(predictions)} | {
                n: settings[n] for n in ("v_range", "w_range")
            }
        else:
            metrics.warn_if_seen(windows, config)
            fit = replace(how, part="0:1").usable(data).windows if data else None
            scores, controls = metrics.evaluate(controller, windows, fit, batch_size, baseline)
            settings["controller"] = baseline or settings["controller"]
            if out:
                write_json_lines(out, result_lines(windows, controls))
        result |= scores | {"skipped": dict(reading.skipped), "settings": settings}
        result |= showing.write(lambda: control_report(windows, controls, controller, _rows_of(scores), settings), 10)
