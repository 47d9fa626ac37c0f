"""A package's public names, imported on first use, so that importing it and `--help` do not wait for torch."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(package: str, homes: dict[str, str]) -> tuple[list[str], Callable[[str], Any]]:
    """The `__all__` and `__getattr__` of a package. `homes` gives each name's module."""
    homes = {"InputError": "data_builders.errors", "register": f"{package}.pipeline"} | homes

    def get(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return sorted(homes), get
