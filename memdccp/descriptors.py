"""Describing the places that windows show, as a knowledge base records it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.drives.windows import Window
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.descriptors import PlaceDescriptor, is_retired
from data_builders.places.place_map import describe_frames
from data_builders.runtime.sharding import map_sharded

_BATCH = 64
_DECIMALS = 3  # few distinct values take far less room on disk, and move a similarity by under 0.001


def describe_windows(descriptor: PlaceDescriptor, windows: Sequence[Window]) -> FloatArray:
    """(windows, size), of each one's last frame. Shared out among the processes of `accelerate launch`."""
    frames = [window.frames[-1] for window in windows]
    vectors = map_sharded(lambda batch: list(describe_frames(descriptor, batch)), frames, _BATCH, "Describing places")
    return np.array(vectors, np.float32).round(_DECIMALS).reshape(len(frames), descriptor.size)


def recorded_as(descriptor: PlaceDescriptor) -> dict[str, Any]:
    """`keys` in a manifest."""
    return {"place": descriptor.fingerprint, "backbone": descriptor.backbone}


def stores_places(base: KnowledgeBase) -> bool:
    """False for one of an earlier release, whose frames are described again."""
    return not is_retired(str(base.manifest.keys.get("place")))


def descriptor_of(base: KnowledgeBase, device: Any = "cpu") -> PlaceDescriptor:
    """The one that made its place keys, or today's counterpart if it is of an earlier release."""
    backbone, again = base.manifest.keys.get("backbone"), f"Or embed it again: {base.rebuilding('memdccp')}"
    try:
        descriptor = PlaceDescriptor.load(None if backbone is None else str(backbone), device)
    except InputError as error:
        raise InputError(f"{base.folder}: needs the backbone that made its place keys. {error} {again}") from error
    if stores_places(base) and (made_by := base.manifest.keys["place"]) != descriptor.fingerprint:
        raise InputError(
            f"{base.folder}: its place keys were made by {made_by}, not {descriptor.fingerprint}. "
            f"Restore that backbone. {again}"
        )
    return descriptor
