"""What every model's command shares: error reporting, and keeping standard output for the result."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import version
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Table

from data_builders.errors import InputError
from data_builders.progress import is_main_process, notices

Sources = Annotated[
    list[str],
    typer.Argument(metavar="SOURCE...", help="Files, folders, prepared datasets, Hub dataset ids or sim:<seed>."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")]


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


def run(app: typer.Typer, name: str) -> None:
    """Run a command. Bad input ends in one message and status 2."""
    # The libraries read these when they are imported, which has not happened yet.
    for variable, value in (("TRANSFORMERS_VERBOSITY", "error"), ("HF_DATASETS_DISABLE_PROGRESS_BARS", "1")):
        os.environ.setdefault(variable, value)
    notices.handlers, notices.propagate = [logging.StreamHandler(sys.stderr)], False
    notices.setLevel(logging.INFO if is_main_process() else logging.ERROR)
    try:
        app(prog_name=name)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


@contextmanager
def reporting(as_json: bool, describe: Callable[[dict[str, Any]], list[str | Table]]) -> Iterator[dict[str, Any]]:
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
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    return [f"{name.replace('_', ' ')}: {text(value)}" for name, value in result.items()]


def parse_part(text: str) -> tuple[float, float]:
    try:
        start, end = text.split(":")
        return float(start or 0), float(end or 1)
    except ValueError:
        raise InputError(f"--part is {text!r}. Give two fractions, such as 0:0.8.") from None
