"""`memdccp demo`, `memdccp predict` and `memdccp evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from data_builders.command_line.options import AsJson, BatchSize, DemoFolder, Sources, require_one_of
from data_builders.command_line.running import describe_fields, describe_lines, reporting, table
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart, write_json_lines
from memdccp.cli.options import Controlling, Reading

Out = Annotated[Path | None, typer.Option(help="FILE.jsonl.")]
_ROWS = ("constant", "base", "linear", "rag")


def describe_errors(result: dict[str, Any]) -> list[Any]:
    scores = result.get("controllers") or {name: result[name] for name in _ROWS if result.get(name)}
    rows = [[name, *("" if v is None else f"{v:.4f}" for v in errors.values())] for name, errors in scores.items()]
    rest = {name: value for name, value in result.items() if name not in ("controllers", *_ROWS)}
    return [table(["MAE, normalised", "overall", "v", "w", "sharp turns", "normal"], rows), *describe_fields(rest)]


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
    out: Out = None,
    batch_size: BatchSize = 128,
    as_json: AsJson = False,
) -> None:
    """Control every window: one JSON line each, with its neighbours. With no --out, they go to standard output.

    Example: memdccp predict laps/monday --out controls.jsonl
    """
    with reporting(as_json, describe_lines("controls")) as result:
        require_apart(out, *sources)
        reading, controller = how.usable(sources), using.load()
        from memdccp.batching import read_windows_with
        from memdccp.predictions import result_lines

        controls = controller.correct(read_windows_with(controller.model, reading.windows, batch_size), reading.windows)
        lines = result_lines(reading.windows, controls)
        if out:
            write_json_lines(out, lines)
        result |= reading.summary() | {"settings": controller.settings()}
        result |= {"out": str(out)} if out else {"controls": list(lines)}


def evaluate(
    sources: Sources,
    using: Controlling,
    how: Reading,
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
        reading = how.usable(sources)
        from memdccp import metrics
        from memdccp.predictions import result_lines, score_predictions

        if baseline not in (None, *metrics.BASELINES):
            raise InputError(f"--baseline is {baseline!r}. Choose from {', '.join(metrics.BASELINES)}.")
        controller = (replace(using, k=0) if predictions else using).load()
        settings = controller.settings()
        if predictions:
            result |= score_predictions(predictions, reading.windows, controller.model.config)
            settings = {"controller": "predictions", "predictions": str(predictions)} | {
                n: settings[n] for n in ("v_range", "w_range")
            }
        else:
            fit = replace(how, part="0:1").usable(data).windows if data else None
            scores, controls = metrics.evaluate(controller, reading.windows, fit, batch_size)
            if baseline and scores[baseline] is None:
                raise InputError(f"{baseline} needs a memory or drives to be fitted on. Give --kb or --data.")
            if baseline:
                scores["base"] = scores["rag"] = scores[baseline]
                settings["controller"] = baseline
            result |= scores
            if out:
                write_json_lines(out, result_lines(reading.windows, controls))
        result |= {"skipped": dict(reading.skipped), "settings": settings}
