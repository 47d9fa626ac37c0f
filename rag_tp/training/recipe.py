"""RAG-TP's recipes. `recipes/default.yaml` explains each setting."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from data_builders.sources import PathName
from data_builders.training.recipes import Overrides, Settings, Share, merged, read_recipe, validated
from rag_tp.index import Clustering

RECIPES = Path(__file__).parent.parent / "recipes"


class Variations(Settings):
    count: NonNegativeInt
    entries: PositiveInt
    share: Share


class _Step(Settings):
    optimizer: Literal["trainer", "muon"]
    trainer: dict[str, Any]


class Pretraining(_Step):
    foresight: NonNegativeFloat
    varied: Share


class Finetuning(_Step):
    final_weight: NonNegativeFloat
    same_place: Share
    variations: Variations


class TrafficTraining(_Step):
    enabled: bool
    final_weight: NonNegativeFloat
    thinned: Share
    resized: float = Field(ge=0, lt=1)


class RagTpRecipe(Settings):
    base: str | None
    model: dict[str, Any]
    seed: NonNegativeInt
    validation: float = Field(gt=0, lt=1)
    validation_samples: PositiveInt
    pretrain: Pretraining
    knowledge: Clustering
    finetune: Finetuning
    traffic: TrafficTraining


def load_recipe(name: PathName = "default", overrides: Overrides = ()) -> RagTpRecipe:
    """A built-in recipe or a YAML file, with `overrides` such as "model.uses_lanes=false" on top."""
    fields = read_recipe(RECIPES, name, overrides)
    shared = {"trainer": fields.pop("trainer")}
    fields |= {step: merged(shared, fields[step]) for step in ("pretrain", "finetune", "traffic")}
    return validated(RagTpRecipe, fields, RECIPES, name)
