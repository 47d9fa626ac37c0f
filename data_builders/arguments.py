"""Checking the settings that a function and its command share, and naming them as the caller would write them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path

from data_builders.errors import InputError

_IN_A_COMMAND = ContextVar("in_a_command", default=False)
_SHORT_FLAGS = {"knowledge_base": "kb", "overrides": "set"}


@contextmanager
def naming_flags() -> Iterator[None]:
    """Within this, messages name command-line flags in place of keyword arguments."""
    token = _IN_A_COMMAND.set(True)
    try:
        yield
    finally:
        _IN_A_COMMAND.reset(token)


def for_caller(command: str, python: str) -> str:
    return command if _IN_A_COMMAND.get() else python


def setting(name: str, value: object = None) -> str:
    """`--no-frames` or `--frame ego` for a command, and `no_frames=True` or `frame='ego'` for a function."""
    flag = "--" + _SHORT_FLAGS.get(name, name).replace("_", "-")
    if value is None:
        return for_caller(flag, f"`{name}`")
    return for_caller(flag if value is True else f"{flag} {value}", f"`{name}={value!r}`")


def require_one_of(**given: object) -> None:
    if sum(map(bool, given.values())) > 1:
        raise InputError(f"Give only one of {', '.join(map(setting, given))}.")


def require_counts(**given: object) -> None:
    for name, value in given.items():
        if not isinstance(value, Integral) or int(value) < 1:
            raise InputError(f"{setting(name)} is {value!r}. Give a whole number, 1 or more.")


def require_suffix(path: Path | None, name: str, *suffixes: str) -> None:
    if path and path.suffix.lower() not in suffixes:
        raise InputError(f"{setting(name)} is {path}. Give a name that ends in {' or '.join(suffixes)}.")
