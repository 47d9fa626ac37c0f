"""Describing the place that a frame shows, as a knowledge base records it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from data_builders.errors import InputError
from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.places import OutlineDescriptor, PlaceDescriptor
from data_builders.models.backbones import BackboneDescriptor
from data_builders.models.sharding import map_sharded

_BATCH = 64
_SMALL_PX = 100_000  # a larger frame is shrunk so much that specks average out
_SPECKLED = 0.05


def without_specks(image: Image.Image) -> Image.Image:
    """Black and white specks are all edges. Where there are many, each is filled in from its neighbours."""
    if image.width * image.height > _SMALL_PX:
        return image
    grey = np.asarray(image.convert("L"), np.float32)
    if (abs(np.diff(grey, n=2, axis=1)) > 150).mean() < _SPECKLED:
        return image
    is_sound = ((grey > 28) & (grey < 227)).astype(np.float32)
    filled = gaussian_filter(grey * is_sound, 1.2) / gaussian_filter(is_sound, 1.2).clip(1e-6)
    return Image.fromarray(filled.round().astype(np.uint8)).convert("RGB")


def describe(descriptor: PlaceDescriptor, frames: Sequence[Frame]) -> FloatArray:
    """(frames, size)"""
    return descriptor([without_specks(decode(frame)) for frame in frames])


def describe_all(descriptor: PlaceDescriptor, frames: Sequence[Frame]) -> FloatArray:
    """As `describe`, once for each distinct frame, and shared out among the processes of `accelerate launch`."""
    distinct = list(dict.fromkeys(frames))
    vectors = map_sharded(lambda batch: list(describe(descriptor, batch)), distinct, _BATCH, "Describing places")
    described = dict(zip(distinct, vectors, strict=True))
    return np.array([described[frame] for frame in frames], np.float32).reshape(len(frames), descriptor.size)


def new_descriptor(backbone: str | None = None, device: Any = "cpu") -> PlaceDescriptor:
    return OutlineDescriptor() if backbone is None else BackboneDescriptor(backbone, device)


def recorded_as(descriptor: PlaceDescriptor) -> dict[str, Any]:
    """`keys` in a manifest."""
    return {"place": descriptor.fingerprint, "backbone": descriptor.backbone}


def descriptor_of(base: KnowledgeBase, device: Any = "cpu") -> PlaceDescriptor:
    """The one that made its place keys, or the default if it stores none."""
    backbone, again = base.manifest.keys.get("backbone"), f"Or embed it again: {base.rebuilding('memdccp')}"
    try:
        descriptor = new_descriptor(None if backbone is None else str(backbone), device)
    except InputError as error:
        raise InputError(f"{base.folder}: needs the backbone that made its place keys. {error} {again}") from error
    if (made_by := base.manifest.keys.get("place", descriptor.fingerprint)) != descriptor.fingerprint:
        raise InputError(
            f"{base.folder}: its place keys were made by {made_by}, not {descriptor.fingerprint}. "
            f"Restore that backbone. {again}"
        )
    return descriptor
