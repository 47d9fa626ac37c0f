"""The vision tower's tokens for each frame: computed once, and optionally kept beside a knowledge base."""

import hashlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from data_builders.files.frames import Frame
from data_builders.files.outputs import staged
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.frame_cache import FrameCache
from data_builders.knowledge.manifest import digest
from data_builders.knowledge.shards import StoredFrame
from data_builders.knowledge.store import locked
from data_builders.knowledge.token_files import TOKENS_FOLDER
from data_builders.progress import notices, track
from data_builders.runtime.weights import sampled_values, weights_state
from kept.batching import Batcher
from kept.engines.linear import LinearKernels
from kept.modeling import KeptModel

CACHED_FRAMES = 256  # 260 MB for Qwen2-VL-2B at the default resolution
PIXELS_AT_ONCE = 3_200_000
_FRAMES_A_FILE = 256


class VisionCache:
    """Gives each frame's tokens as (rows, columns, hidden)."""

    def __init__(self, model: KeptModel) -> None:
        self.model, self.batcher = model, Batcher(model.processor, model.config)
        self.cache: FrameCache[Tensor] = FrameCache(CACHED_FRAMES)
        self._stored: tuple[Any, dict[str, Path]] = None, {}
        self._kernels = LinearKernels()

    def _tower(self) -> nn.Module:
        return self.model.backbone.vision_tower(self.model.vlm)

    def _settings(self) -> tuple[Any, ...]:
        config, patches = self.model.config, self.model.processor.image_processor
        return (
            config.image_size and list(config.image_size),
            config.max_pixels,
            list(patches.image_mean),
            str(self.model.dtype),
        )

    def _state(self) -> tuple[Any, ...]:
        return weights_state(self._tower()), self._settings()

    def folder_in(self, base: Path) -> Path:
        """Named by all that the tokens depend on. Adapters leave the vision tower alone, so they share it."""
        values = sampled_values(self._tower().parameters())
        name = hashlib.sha256(values + repr(self._settings()).encode())
        return base / TOKENS_FOLDER / name.hexdigest()[:16]

    def _files(self, base: Path) -> dict[str, Path]:
        """Where each frame's stored tokens are."""
        files = sorted(self.folder_in(base).glob("*.safetensors")) if (base / TOKENS_FOLDER).is_dir() else []
        if files != self._stored[0]:
            self._stored = files, {}
            for file in files:
                try:
                    with safe_open(file, "pt") as opened:
                        self._stored[1].update(dict.fromkeys(opened.keys(), file))
                except (OSError, SafetensorError):
                    notices.warning("%s: is damaged, so its frames are encoded again.", file)
        return self._stored[1]

    @torch.no_grad()
    def encode(self, frames: Sequence[Frame], int8: bool = False) -> list[Tensor]:
        model, tower, tokens = self.model, self._tower(), []
        images, device = [self.batcher.image(frame) for frame in frames], next(tower.parameters()).device
        step = max(1, PIXELS_AT_ONCE // max((image.width * image.height for image in images), default=1))
        for start in range(0, len(images), step):
            some = images[start : start + step]
            shapes, pixels = (
                [self.batcher.shape_of(image) for image in some],
                model.backbone.pixel_values(model.processor, some),
            )
            with self._kernels.of(tower, self._state(), int8):
                each = model.backbone.encode(model.vlm, pixels.to(device), self.batcher.grids_of(shapes).to(device))
            # Copied, or one cached frame would keep its whole batch alive.
            tokens += [flat.unflatten(0, shape).clone() for flat, shape in zip(each, shapes, strict=True)]
        return tokens

    def _load_or_encode(self, frames: list[Frame], int8: bool) -> list[Tensor]:
        found: dict[Frame, Tensor] = {}
        stored = [frame for frame in frames if isinstance(frame, StoredFrame)]
        for base in {frame.shards.folder.parent for frame in stored}:
            files = self._files(base)
            for frame in (frame for frame in stored if frame.id in files):
                with safe_open(files[frame.id], "pt") as opened:
                    found[frame] = opened.get_tensor(frame.id).to(self.model.device, copy=True)
        rest = [frame for frame in frames if frame not in found]
        found.update(zip(rest, self.encode(rest, int8), strict=True))
        return [found[frame] for frame in frames]

    def __call__(self, frames: Sequence[Frame], int8: bool = False) -> list[Tensor]:
        """Stored tokens are exact, and serve with `int8` too."""
        return self.cache.get(frames, partial(self._load_or_encode, int8=int8), (self._state(), int8))

    def store(self, base: KnowledgeBase) -> int:
        """Keep the tokens of all frames in `base` beside it. Returns how many were new."""
        known = self._files(base.folder)
        new = [name for name in base.frames if name not in known]
        for start in track(range(0, len(new), _FRAMES_A_FILE), "Encoding frames", "batch"):
            names = new[start : start + _FRAMES_A_FILE]
            tokens = self.encode([StoredFrame(base.frames, name) for name in names])
            path = self.folder_in(base.folder) / f"{digest(''.join(names).encode())}.safetensors"
            with locked(base.folder), staged(path) as scratch:
                save_file({name: value.cpu() for name, value in zip(names, tokens, strict=True)}, scratch)
        return len(new)
