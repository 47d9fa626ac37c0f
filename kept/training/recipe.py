"""Recipes: YAML files of training settings. `recipes/default.yaml` explains each one."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import yaml
from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt, PositiveInt, ValidationError

from data_builders.errors import InputError
from data_builders.files.text import read_text
from kept.index import IndexSettings

RECIPES = Path(__file__).parent.parent / "recipes"
STEPS = ("encoder", "a", "b", "c")

Share = Annotated[float, Field(ge=0, le=1)]
Step = Literal["encoder", "a", "b", "c"]


class _Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Split(_Settings):
    encoder: tuple[Share, Share]
    stages: tuple[Share, Share]
    knowledge: tuple[Share, Share]
    validation: tuple[Share, Share]


class EncoderSettings(_Settings):
    backbone: str | dict[str, Any]
    model: dict[str, Any]
    temperature: float = Field(gt=0)
    hard_negatives: PositiveInt
    queue: PositiveInt
    projection_learning_rate: float = Field(gt=0)
    crop_scale: tuple[Share, Share]
    flip: bool
    colour_jitter: tuple[NonNegativeFloat, NonNegativeFloat, NonNegativeFloat, Annotated[float, Field(ge=0, le=0.5)]]
    blur: Share
    trainer: dict[str, Any]


class StageSettings(_Settings):
    lora: dict[str, Any]
    trainer: dict[str, Any]
    optimizer: Literal["trainer", "muon"]
    numeric_weight: NonNegativeFloat
    text_weight: NonNegativeFloat
    text_every: PositiveInt
    error: Literal["squared", "distance"]
    smoothness: NonNegativeFloat
    curvature: NonNegativeFloat
    exemplars: list[NonNegativeInt] = Field(min_length=1)
    frames: int = Field(ge=1, le=7)
    without_frames: Share
    ego_status: Share
    waypoint: Share
    mirror: Share


class Recipe(_Settings):
    base: str | None
    architecture: dict[str, Any] | None
    dtype: Literal["auto", "float32", "bfloat16"]
    attention: str | None
    model: dict[str, Any]
    templates: str | None
    seed: NonNegativeInt
    skip: list[Step]
    split: Split
    validation_samples: PositiveInt
    index: IndexSettings
    encoder: EncoderSettings
    warmup: list[StageSettings]
    a: StageSettings
    b: StageSettings
    c: StageSettings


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


def _merged(under: Any, over: Any) -> Any:
    if isinstance(under, dict) and isinstance(over, dict):
        return under | {key: _merged(under.get(key), value) for key, value in over.items()}
    return over


def _read(name: str, beside: Path, chain: tuple[Path, ...] = ()) -> dict[str, Any]:
    built_in = {path.stem: path for path in sorted(RECIPES.glob("*.yaml"))}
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
    return _merged(_read(str(fields.pop("extends", "default")), path.parent, (*chain, path.resolve())), fields)


def load_recipe(name: str | Path = "default", overrides: Sequence[str] = ()) -> Recipe:
    """A built-in recipe or a YAML file, with `overrides` such as "c.trainer.learning_rate=2e-4" on top."""
    fields = _read(str(name), Path())
    for override in overrides:
        keys, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"--set {override}: write NAME=VALUE, such as c.trainer.max_steps=100.")
        change = _parse(text, f"--set {keys}")
        for key in reversed(keys.split(".")):
            change = {key: change}
        fields = _merged(fields, change)

    shared = {"trainer": fields.pop("trainer")}
    stage = _merged(shared, fields.pop("stage"))
    fields["encoder"] = _merged(shared, fields["encoder"])
    if isinstance(fields["warmup"], list):
        fields["warmup"] = [_merged(stage, phase) for phase in fields["warmup"]]
    fields |= {letter: _merged(stage, fields[letter]) for letter in "abc"}
    try:
        return Recipe.model_validate(fields)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = "is not a setting" if fault["type"] == "extra_forbidden" else f"is wrong: {fault['msg']}"
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{name}: {place} {cause}. {RECIPES / 'default.yaml'} lists the settings.") from error
