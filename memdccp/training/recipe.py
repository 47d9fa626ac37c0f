"""memDCCP's recipes. `recipes/default.yaml` explains each setting."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from data_builders.sources import PathName
from data_builders.training.recipes import Overrides, Settings, Share, merged, read_recipe, validated

RECIPES = Path(__file__).parent.parent / "recipes"


class Network(Settings):
    optimizer: Literal["trainer", "muon"]
    loss: Literal["squared", "absolute"]
    mirror: Share
    colour: Share
    weather: Share
    turn_copies: NonNegativeFloat
    trainer: dict[str, Any]


class Knowledge(Settings):
    every: PositiveInt
    drives: PositiveInt | None


class MemDCCPRecipe(Settings):
    base: str | None
    model: dict[str, Any]
    fit_ranges: bool
    seed: NonNegativeInt
    validation: float = Field(gt=0, lt=1)
    validation_samples: PositiveInt
    network: Network
    knowledge: Knowledge


def load_recipe(name: PathName = "default", overrides: Overrides = ()) -> MemDCCPRecipe:
    """A built-in recipe or a YAML file, with `overrides` such as "trainer.max_steps=100" on top."""
    fields = read_recipe(RECIPES, name, overrides)
    fields["network"] = merged({"trainer": fields.pop("trainer")}, fields["network"])
    return validated(MemDCCPRecipe, fields, RECIPES, name)
