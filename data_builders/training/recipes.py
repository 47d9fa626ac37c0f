"""Recipes: YAML files of training settings, which extend one another and take overrides."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.text import read_text
from data_builders.sources import PathName

Share = Annotated[float, Field(ge=0, le=1)]
RecipeT = TypeVar("RecipeT", bound=BaseModel)
Overrides = str | Sequence[str] | Mapping[str, Any]
"""Settings on top of a recipe: ["c.trainer.max_steps=100"], or {"c.trainer.max_steps": 100}."""

_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_HOLDING_NAMES = (
    "base",
    "backbone",
    "templates",
    "name",
    "project",
    "revision",
    "_dir",
    "model_id",
    "space_id",
    "modules",
)


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class _Loader(yaml.SafeLoader):
    """Reads 1e-4 as a number, as YAML 1.2 does, and "no" as a word, as the Trainer's settings need."""


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if not (tag.endswith(":bool") and first in "nNyYoO")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _parse(text: str, where: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{where}, line {mark.line + 1}" if mark else where
        raise InputError(f"{place}: is not valid YAML ({getattr(error, 'problem', 'unreadable')}).") from error


def merged(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: merged(under.get(key), value) for key, value in over.items()}
    return over


def _read(recipes: Path, name: str, beside: Path, chain: tuple[Path, ...] = ()) -> dict[str, Any]:
    built_in = {path.stem: path for path in sorted(recipes.glob("*.yaml"))}
    path = built_in.get(name, beside / name)
    if not path.is_file():
        raise InputError(f"{name}: no such recipe. Give a YAML file, or one of {', '.join(built_in)}.")
    if path.resolve() in chain:
        raise InputError(f"{path}: extends itself. Remove one `extends`.")
    fields = _parse(read_text(path), str(path)) or {}
    if not isinstance(fields, dict):
        raise InputError(f"{path}: is not a mapping of settings. {built_in['default']} shows the form.")
    if path == built_in["default"]:
        return fields
    return merged(_read(recipes, str(fields.pop("extends", "default")), path.parent, (*chain, path.resolve())), fields)


def _with_numbers(value: Any, name: str = "") -> Any:
    """`value` with each quoted number as a number, except under a setting that holds a name."""
    if isinstance(value, dict):
        return {key: _with_numbers(inner, str(key)) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_numbers(inner, name) for inner in value]
    if not isinstance(value, str) or name.endswith(_HOLDING_NAMES) or not _NUMBER.fullmatch(value):
        return value
    return int(value) if value.lstrip("+-").isdigit() else float(value)


def _changes(overrides: Overrides) -> list[tuple[str, Any]]:
    if isinstance(overrides, Mapping):
        return list(overrides.items())
    changes = []
    for override in [overrides] if isinstance(overrides, str) else overrides:
        keys, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"{setting('overrides', override)}: write NAME=VALUE, such as seed=1.")
        changes.append((keys, _parse(text, setting("overrides", keys))))
    return changes


def read_recipe(recipes: Path, name: PathName, overrides: Overrides) -> dict[str, Any]:
    """The fields of a recipe in the folder `recipes`, or of a YAML file, with `overrides` on top."""
    fields = _read(recipes, os.fspath(name), Path())
    for keys, change in _changes(overrides):
        for key in reversed(keys.split(".")):
            change = {key: change}
        fields = merged(fields, change)
    return _with_numbers(fields)


def validated(kind: type[RecipeT], fields: dict[str, Any], recipes: Path, name: PathName) -> RecipeT:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = "is not a setting" if fault["type"] == "extra_forbidden" else f"is wrong: {fault['msg']}"
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{name}: {place} {cause}. {recipes / 'default.yaml'} lists the settings.") from error
