"""Recipes: YAML files of training settings. `recipes/default.yaml` explains each one."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from data_builders.progress import notices
from data_builders.sources import PathName
from data_builders.training.recipes import Overrides, Settings, Share, merged, read_recipe, validated
from kept.retrieval.index import IndexSettings

RECIPES = Path(__file__).parent.parent / "recipes"
STEPS = ("encoder", "a", "b", "c")
_RETIRED_RECIPES = ("bundled-recovery", "bundled-gate", "bundled-reasons")
_RETIRED = {
    "model": ("unrecognised_share",),
    "memory": ("gate", "exemplars_in_prompt"),
    **dict.fromkeys(("stage", "warmup", "a", "b", "c"), ("trains_gate",)),
}
"""The settings of the memory gate in each section. Recipes that name them still load."""

Step = Literal["encoder", "a", "b", "c"]


class Split(Settings):
    encoder: tuple[Share, Share]
    stages: tuple[Share, Share]
    knowledge: tuple[Share, Share]
    validation: tuple[Share, Share]


class EncoderSettings(Settings):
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

    @property
    def checkpoints_activations(self) -> bool:
        return bool(self.trainer.get("activation_checkpointing"))


class Practice(Settings):
    same_route: Share
    partial: Share
    other_drives: PositiveInt
    by_position: Share


class StageSettings(Settings):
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
    decoy_frames: Share = 0.0
    obstacles: Share = 0.0
    text_samples: NonNegativeInt | None = None
    practice: Practice | None = None
    without_draft: Share | None = None


class Guidance(Settings):
    reasons: bool = False
    command: Share = 0.0
    random_exemplars: Share = 0.0
    without_draft: Share = 0.0


class Growth(Settings):
    layers: NonNegativeInt = 0
    vocabulary: bool = False


class MemorySettings(Settings):
    keys: Literal["place", "encoder"] = "encoder"
    candidates: NonNegativeInt = 0
    practice: Practice | None = None


class Recipe(Settings):
    base: str | None
    architecture: dict[str, Any] | None
    dtype: Literal["auto", "fastest", "float32", "bfloat16"]
    attention: str | None
    load_in_4bit: bool = False
    warm_up_base: bool = False
    store_visual_tokens: bool = False
    max_questions: PositiveInt = 120_000
    model: dict[str, Any]
    templates: str | None
    seed: NonNegativeInt
    skip: list[Step]
    split: Split
    most_clips: dict[Literal["encoder", "knowledge", "a", "b", "c"], PositiveInt] = Field(default_factory=dict)
    validation_samples: PositiveInt
    index: IndexSettings
    memory: MemorySettings = MemorySettings()
    guidance: Guidance = Guidance()
    grow: Growth = Growth()
    encoder: EncoderSettings
    warmup: list[StageSettings]
    a: StageSettings
    b: StageSettings
    c: StageSettings


def _drop_retired(fields: dict[str, Any], name: PathName) -> None:
    dropped = ["gate"] if fields.pop("gate", None) else []
    for section, names in _RETIRED.items():
        for part in fields[section] if isinstance(fields[section], list) else [fields[section]]:
            for setting in [setting for setting in names if isinstance(part, dict) and setting in part]:
                del part[setting]
                dropped.append(f"{section}.{setting}")
    if dropped:
        notices.warning(
            "%s: %s was a setting of the memory gate, which the draft has replaced. Remove it.", name, dropped[0]
        )


def load_recipe(name: PathName = "default", overrides: Overrides = ()) -> Recipe:
    """A built-in recipe or a YAML file, with `overrides` such as "c.trainer.learning_rate=2e-4" on top."""
    fields = read_recipe(RECIPES, "bundled" if name in _RETIRED_RECIPES else name, overrides)
    _drop_retired(fields, name)
    shared = {"trainer": fields.pop("trainer")}
    stage = merged(shared, fields.pop("stage"))
    fields["encoder"] = merged(shared, fields["encoder"])
    if isinstance(fields["warmup"], list):
        fields["warmup"] = [merged(stage, phase) for phase in fields["warmup"]]
    fields |= {letter: merged(stage, fields[letter]) for letter in "abc"}
    return validated(Recipe, fields, RECIPES, name)
