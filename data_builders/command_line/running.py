"""Running a command: error reporting, and keeping standard output for the result."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import wraps
from importlib.metadata import version
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from data_builders.arguments import naming_flags
from data_builders.command_line.options import AsJson
from data_builders.errors import InputError
from data_builders.progress import is_main_process, notices
from data_builders.results import Predictions

_LISTED_DRIVES = 20

Describe = Callable[[dict[str, Any]], list[str | Table]]


def new_app(description: str) -> typer.Typer:
    app = typer.Typer(help=description, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

    def print_version(asked: bool) -> None:
        if asked:
            print(version("kept-driving"))
            raise typer.Exit

    @app.callback()
    def options(
        show_version: Annotated[
            bool, typer.Option("--version", callback=print_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        pass

    return app


def _leave_process_group() -> None:
    """Or its threads may abort the process as it exits, after all the work is done."""
    distributed = sys.modules.get("torch.distributed")
    if distributed is not None and distributed.is_available() and distributed.is_initialized():
        distributed.destroy_process_group()


def _with_ros_arguments_apart(arguments: list[str]) -> list[str]:
    """ROS's own tools append `--ros-args` with no `--` before it."""
    start = arguments.index("--ros-args") if "--ros-args" in arguments else None
    return arguments if start is None or "--" in arguments[:start] else [*arguments[:start], "--", *arguments[start:]]


def run(app: typer.Typer, name: str) -> None:
    """Run a command. Bad input ends in one message and status 2."""
    # The libraries read these when they are imported, which has not happened yet.
    for variable, value in (("TRANSFORMERS_VERBOSITY", "error"), ("HF_DATASETS_DISABLE_PROGRESS_BARS", "1")):
        os.environ.setdefault(variable, value)
    notices.handlers, notices.propagate = [logging.StreamHandler(sys.stderr)], False
    notices.setLevel(logging.INFO if is_main_process() else logging.ERROR)
    try:
        with naming_flags():
            app(_with_ros_arguments_apart(sys.argv[1:]), prog_name=name)
    except SystemExit as ending:
        if not ending.code:
            _leave_process_group()
        raise
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(
            "error: out of memory. Give fewer sources at once, a longer --stride or a smaller --batch-size.",
            file=sys.stderr,
        )
        sys.exit(2)


@contextmanager
def reporting(as_json: bool, describe: Describe) -> Iterator[dict[str, Any]]:
    """Yield a result to fill in, and print it at the end. Whatever else is printed meanwhile goes to standard error."""
    result: dict[str, Any] = {}
    with redirect_stdout(sys.stderr):
        yield result
    if not is_main_process():
        return
    if as_json:
        print(json.dumps(result))
        return
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 160)
    for part in describe(result):
        console.print(part, soft_wrap=isinstance(part, str))


def prints(describe: Describe) -> Callable[[Callable[..., dict[str, Any]]], Callable[..., None]]:
    """Makes a verb of a function: what it returns is printed through `describe`, or as JSON with `--json`."""

    def decorate(work: Callable[..., dict[str, Any]]) -> Callable[..., None]:
        flag = Parameter("as_json", Parameter.POSITIONAL_OR_KEYWORD, default=False, annotation=AsJson)
        parameters = Signature([*signature(work).parameters.values(), flag])

        @wraps(work)
        def verb(*values: Any, **named: Any) -> None:
            given = parameters.bind(*values, **named).arguments
            with reporting(given.pop("as_json", False), describe) as result:
                result |= work(**given)

        vars(verb)["__signature__"] = parameters
        return verb

    return decorate


def table(headers: list[str], rows: list[list[str]]) -> Table:
    """The first column holds names, and the others figures."""
    grid = Table(box=None, pad_edge=False)
    for column, header in enumerate(headers):
        grid.add_column(header, justify="right" if column else "left", overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def describe_fields(result: dict[str, Any]) -> list[str | Table]:
    """A line for each key of `result`."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{name}: {text(inner)}" for name, inner in value.items()) or "none"
        if isinstance(value, list):
            return "+".join(map(text, value))
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return [f"{name.replace('_', ' ')}: {text(value)}" for name, value in result.items()]


def with_lines(lines: Predictions, key: str) -> dict[str, Any]:
    """What `predict` prints: its summary, and the lines under `key` unless they went to a file."""
    return lines.summary if "out" in lines.summary else lines.summary | {key: lines}


def describe_inspection(result: dict[str, Any]) -> list[str | Table]:
    """Its fields, and a row for each of the first drives."""

    def row(drive: dict[str, Any]) -> list[str]:
        frames = drive["frames"]
        seen = "{count} at {rate_hz} Hz, {from_s} to {to_s} s, from {source}".format(**frames) if frames else "none"
        figures = ("duration_s", "pose_rate_hz", "distance_m", "median_speed_mps", "top_speed_mps")
        return [drive["name"], *(str(drive[name]) for name in figures), seen]

    drives, lines = result["drives"], describe_fields({name: v for name, v in result.items() if name != "drives"})
    if drives:
        headers = ["drive", "seconds", "poses (Hz)", "metres", "median m/s", "top m/s", "frames"]
        lines.append(table(headers, [row(drive) for drive in drives[:_LISTED_DRIVES]]))
    if len(drives) > _LISTED_DRIVES:
        lines.append(f"and {len(drives) - _LISTED_DRIVES} more, which --json lists")
    return lines


def describe_lines(key: str) -> Describe:
    """For a result that may hold a list under `key`: that as JSON lines, with the rest on standard error."""

    def describe(result: dict[str, Any]) -> list[str | Table]:
        summary = describe_fields({name: value for name, value in result.items() if name not in (key, "settings")})
        if key not in result:
            return summary
        notices.info("%s", "\n".join(map(str, summary)))
        return [json.dumps(line) for line in result[key]]

    return describe


def describe_training(result: dict[str, Any]) -> list[str | Table]:
    rows = [
        [f"{step}: {name}", f"{metrics['before'].get(name, float('nan')):.3f}", f"{value:.3f}"]
        for step, metrics in result["steps"].items()
        for name, value in metrics.get("after", {}).items()
    ]
    return [table(["On validation", "before", "after"], rows), f"The model is in {result['out']}."]
