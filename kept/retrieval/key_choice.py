"""Which keys to use: those that a knowledge base records, or else those that a model asks for."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, StrictBool, ValidationError

from data_builders.drives.clip_rows import CLIPS
from data_builders.errors import InputError
from data_builders.hub.folders import config_of, part_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.descriptors import PlaceDescriptor, is_retired
from kept.backbones.families import BASE_MODEL_TYPES
from kept.folders import ENCODER
from kept.retrieval.keys import MOTION_ONLY, KeyMaker, PlaceKeys

RETIRED_ENCODERS = ("tfsf-a9c99692b167a175",)
"""Of bundled models that have been replaced. Their knowledge bases are embedded again."""


class RecordedKeys(BaseModel):
    """`keys` in a manifest."""

    model_config = ConfigDict(extra="forbid")

    kind: Literal["place", "encoder"] = "encoder"
    backbone: str | None = None
    by_position: StrictBool = False


def recorded_keys(base: KnowledgeBase) -> RecordedKeys:
    base.require(CLIPS)
    try:
        return RecordedKeys.model_validate(base.manifest.keys)
    except ValidationError as error:
        raise InputError(f"{base.folder}: its manifest's `keys` are damaged. Restore it from a copy.") from error


def has_retired_keys(base: KnowledgeBase) -> bool:
    """Whether its keys are of a kind that is made no more, so that its rows are embedded again."""
    encoder = str(base.manifest.encoder)
    return encoder in RETIRED_ENCODERS or (encoder.startswith("place-") and is_retired(encoder.removeprefix("place-")))


def place_keys(backbone: str | None = None, device: Any = "cpu", **hub: Any) -> PlaceKeys:
    return PlaceKeys(PlaceDescriptor.load(backbone, device, **hub))


def keys_of_model(folder: Path | None, device: Any = "cpu") -> KeyMaker:
    """For a new knowledge base. `folder` holds a planner, a plain checkpoint or a TFSF encoder."""
    config = {} if folder is None else config_of(folder)
    if config.get("model_type") == "kept_tfsf":
        return KeyMaker.load(folder, device)
    if folder is None or config.get("key_kind") == "place" or config.get("model_type") in BASE_MODEL_TYPES:
        return PlaceKeys()
    return KeyMaker.load(part_of(folder, ENCODER), device)


def keys_for(base: KnowledgeBase, encoder: Path | None, device: Any = "cpu", **hub: Any) -> KeyMaker:
    """For searching or growing `base`. `encoder` is the TFSF encoder at hand, which only its own keys need."""
    recorded = recorded_keys(base)
    if recorded.kind == "place":
        try:
            return place_keys(recorded.backbone, device, **hub)
        except InputError as error:
            raise InputError(
                f"{base.folder}: needs the backbone that made its keys. {error} "
                f"Or embed it again: {base.rebuilding('kept')}"
            ) from error
    if base.manifest.encoder == MOTION_ONLY:
        return KeyMaker(None)
    keys = KeyMaker.load(encoder, device)
    if keys.fingerprint != base.manifest.encoder and base.manifest.encoder in RETIRED_ENCODERS:
        return PlaceKeys()
    return keys
