"""Retrieval keys: what a clip looks like and how the car has moved, as one unit vector."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from data_builders.drives.clip import PAST_TIMES, STEP_S, Clip
from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray
from data_builders.hub.folders import fingerprint_weights
from data_builders.knowledge.frame_cache import FrameCache
from data_builders.places.descriptors import VIEW_SHIFTS, PlaceDescriptor
from data_builders.places.place_map import describe_frames
from data_builders.runtime.sharding import map_sharded
from data_builders.runtime.weights import weights_state
from kept.encoder.modeling import TFSFModel, to_pixels
from kept.retrieval.key_space import PLACE_MOTION_WEIGHT, joined

_FRAMES_AT_ONCE = 16
_CLIPS_AT_ONCE = 64
_CACHED_FRAMES = 256
MOTION_ONLY = "motion-1"


def motion_key(histories: FloatArray) -> FloatArray:
    """Unit vectors (clips, 24) whose dot product falls as histories (clips, 7, 3) differ in speed, braking or turn."""
    velocity = np.diff(histories[..., :2], axis=1) / STEP_S
    speed, sideways = np.linalg.norm(velocity, axis=2), velocity[..., 1]
    features = np.column_stack(
        [
            np.sqrt(speed[:, -1]) / 1.2,
            (speed[:, -1] - speed[:, -2]) / 2.5,
            (speed[:, -1] - speed[:, -4]) / 3.5,
            sideways[:, -1] / 1.2,
            sideways[:, -2] / 3.5,
            sideways[:, -4] / 9.0,
        ]
    )
    # cos a cos b + sin a sin b = cos(a - b). The slow wave tells apart what the fast one wraps around.
    angles = np.concatenate([features * 0.7, features * 2.0], axis=1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=1) / np.sqrt(angles.shape[1])


class KeyMaker:
    """Makes keys with a TFSF encoder or, with none, from motion alone."""

    place_size = 0
    """How many of a key's first values describe a place. A memory whitens them before it compares keys."""
    descriptor = PlaceDescriptor()

    def __init__(self, encoder: TFSFModel | None) -> None:
        self.encoder = None if encoder is None else encoder.eval()
        self._features: FrameCache[torch.Tensor] = FrameCache(_CACHED_FRAMES)

    @classmethod
    def load(cls, folder: Path | None, device: torch.device | str = "cpu") -> "KeyMaker":
        if folder is None:
            return cls(None)
        return cls(TFSFModel.from_pretrained(folder, dtype=torch.float32).to(device))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two makers exactly when their keys can be compared."""
        if self.encoder is None:
            return MOTION_ONLY
        config = self.encoder.config
        settings: tuple[Any, ...] = (
            config.image_height,
            config.image_width,
            config.num_attention_heads,
            float(config.motion_weight),
        )
        if not config.shifts_small_maps and config.backbone_config.model_type == "swin":
            settings += ("unshifted",)
        return f"tfsf-{fingerprint_weights(self.encoder.parameters(), settings)}"

    def views(self, frames: Sequence[Frame]) -> FloatArray:
        """(frames, views, size): what a localizer is shown of them."""
        return describe_frames(self.descriptor, frames, len(VIEW_SHIFTS))

    def settings(self) -> dict[str, Any]:
        """What a knowledge base must record to make such keys again, with no model."""
        return {}

    @torch.no_grad()
    def _visual(self, encoder: TFSFModel, clips: Sequence[Clip]) -> FloatArray:
        def encode(frames: list[Frame]) -> list[torch.Tensor]:
            batches = (frames[start : start + _FRAMES_AT_ONCE] for start in range(0, len(frames), _FRAMES_AT_ONCE))
            pixels = (to_pixels(map(decode, batch), encoder.config).to(encoder.device) for batch in batches)
            return [features for batch in pixels for features in encoder.encode_frames(batch)]

        # The oldest frame of a shorter past stands for those before it.
        frames = [frame for clip in clips for frame in (clip.frames[:1] * 6 + clip.frames)[-len(PAST_TIMES) :]]
        features = self._features.get(frames, encode, (weights_state(encoder), encoder.device))
        sequences = torch.stack(features).unflatten(0, (len(clips), -1))
        return encoder.encode_sequence(sequences).cpu().numpy()

    def keys(self, clips: Sequence[Clip]) -> FloatArray:
        """(clips, size). A clip with no frames is keyed by motion alone, or is zero if motion has no weight."""
        motion = motion_key(np.array([clip.history for clip in clips]))
        if self.encoder is None:
            return motion.astype(np.float32)
        config = self.encoder.config
        visual = np.zeros((len(clips), config.embedding_size))
        if seen := [index for index, clip in enumerate(clips) if clip.frames]:
            visual[seen] = self._visual(self.encoder, [clips[index] for index in seen])
        return joined(visual, motion, config.motion_weight)

    def all_keys(self, clips: Sequence[Clip]) -> FloatArray:
        """`keys` for any number of clips, shared out among the processes of `accelerate launch`."""
        return np.array(map_sharded(lambda batch: list(self.keys(batch)), clips, _CLIPS_AT_ONCE, "Embedding"))


class PlaceKeys(KeyMaker):
    """Makes keys that recognise a place: mostly the descriptor of the present frame."""

    def __init__(self, descriptor: PlaceDescriptor | None = None) -> None:
        super().__init__(None)
        self.descriptor = descriptor or PlaceDescriptor()
        self.place_size = self.descriptor.size
        self._descriptions: FrameCache[FloatArray] = FrameCache(_CACHED_FRAMES)

    @cached_property
    def fingerprint(self) -> str:
        return f"place-{self.descriptor.fingerprint}"

    def settings(self) -> dict[str, Any]:
        return {"kind": "place", "backbone": self.descriptor.backbone}

    def views(self, frames: Sequence[Frame]) -> FloatArray:
        return np.array(self._descriptions.get(frames, lambda new: list(KeyMaker.views(self, new)), None))

    def keys(self, clips: Sequence[Clip]) -> FloatArray:
        """(clips, size). A clip with no frames is keyed by motion alone."""
        descriptors = np.zeros((len(clips), self.place_size))
        if seen := [index for index, clip in enumerate(clips) if clip.frames]:
            descriptors[seen] = self.views([clips[index].frames[-1] for index in seen])[:, 0]
        keys = joined(descriptors, motion_key(np.array([clip.history for clip in clips])), PLACE_MOTION_WEIGHT)
        return keys.astype(np.float16).astype(np.float32)  # which halves a knowledge base's rows on disk
