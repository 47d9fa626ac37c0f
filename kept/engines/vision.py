"""The vision tower's tokens for each frame: computed once, and optionally kept beside a knowledge base."""

import hashlib
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from cachetools import LRUCache
from PIL import Image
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
from data_builders.runtime.compiled import CompiledNetwork, compile_network, is_worth_compiling
from data_builders.runtime.weights import WeightWatch, sampled_values
from kept.batching import Batcher
from kept.modeling import KeptModel

CACHED_FRAMES = 256  # 260 MB for Qwen2-VL-2B at the default resolution
PIXELS_AT_ONCE = 3_200_000
_FRAMES_A_FILE = 256
_COMPILED_SHAPES = 3


class VisionCache:
    """Gives each frame's tokens as (rows, columns, hidden)."""

    def __init__(self, model: KeptModel) -> None:
        self.model, self.batcher = model, Batcher(model.processor, model.config)
        self.cache: FrameCache[Tensor] = FrameCache(CACHED_FRAMES)
        self._stored: tuple[Any, dict[str, Path]] = None, {}
        self._networks: LRUCache[Any, CompiledNetwork | None] = LRUCache(_COMPILED_SHAPES)
        self._networks_state: Any = None
        self._watch = WeightWatch()
        self.engine = "PyTorch"
        """What encoded the last frame."""

    def _tower(self) -> nn.ModuleList:
        return self.model.backbone.vision_tower(self.model.vlm)

    def _settings(self) -> tuple[Any, ...]:
        config, patches = self.model.config, self.model.processor.image_processor
        return (
            config.image_size and list(config.image_size),
            config.max_pixels,
            list(patches.image_mean),
            str(self.model.dtype),
            *(["in its own shape"] if config.keeps_frame_shape else []),
        )

    def _state(self) -> tuple[Any, ...]:
        return self._watch.state(self._tower()), self._settings()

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

    def _inputs(self, images: Sequence[Image.Image]) -> tuple[Tensor, Tensor]:
        shapes = [self.batcher.shape_of(image) for image in images]
        return self.model.backbone.pixel_values(self.model.processor, images), self.batcher.grids_of(shapes)

    def _compile(self, image: Image.Image, int8: bool) -> CompiledNetwork | None:
        model, tower = self.model, self._tower()
        is_traceable = "encode" in model.backbone.traceable and not any(part.training for part in tower)
        if not (is_traceable and is_worth_compiling(tower)):
            return None
        pixels, grids = self._inputs([image])

        def run(pixels: Tensor) -> Tensor:
            return model.backbone.encode(model.vlm, pixels, grids)[0]

        settings = "vision tower", model.config.vlm_config.vision_config.to_json_string(), grids.tolist()
        return compile_network(run, tower, [pixels], settings, bfloat16=model.dtype == torch.bfloat16, int8=int8)

    def _network(self, image: Image.Image, int8: bool) -> CompiledNetwork | None:
        """Return OpenVINO's form of the tower for frames of this size, or None if PyTorch is to run it."""
        if image.size not in self._networks:
            self._networks[image.size] = self._compile(image, int8)
        return self._networks[image.size]

    def _encode_alike(self, images: Sequence[Image.Image], int8: bool) -> list[Tensor]:
        """Return the tokens (tokens, hidden) of images that have one size."""
        model, network = self.model, self._network(images[0], int8)
        self.engine = "PyTorch" if network is None else f"OpenVINO, {network.precision}"
        if network is not None:
            return [network(self._inputs([image])[0])[0].to(model.dtype) for image in images]
        device, tokens = next(self._tower().parameters()).device, list[Tensor]()
        step = max(1, PIXELS_AT_ONCE // (images[0].width * images[0].height))
        for start in range(0, len(images), step):
            pixels, grids = self._inputs(images[start : start + step])
            # Copied, or one cached frame would keep its whole batch alive.
            tokens += [each.clone() for each in model.backbone.encode(model.vlm, pixels.to(device), grids.to(device))]
        return tokens

    @torch.no_grad()
    def encode(self, frames: Sequence[Frame], int8: bool = False, state: Any = None) -> list[Tensor]:
        if frames and (state := (state or self._state(), int8)) != self._networks_state:
            self._networks.clear()
            self._networks_state = state
        tokens: list[Tensor] = []
        for _, group in groupby(map(self.batcher.image, frames), key=lambda image: image.size):
            images = list(group)
            tokens += [flat.unflatten(0, self.batcher.shape_of(images[0])) for flat in self._encode_alike(images, int8)]
        return tokens

    def _load_or_encode(self, frames: list[Frame], int8: bool, state: Any) -> list[Tensor]:
        found: dict[Frame, Tensor] = {}
        stored = [frame for frame in frames if isinstance(frame, StoredFrame)]
        for base in {frame.shards.folder.parent for frame in stored}:
            files = self._files(base)
            for frame in (frame for frame in stored if frame.id in files):
                with safe_open(files[frame.id], "pt") as opened:
                    found[frame] = opened.get_tensor(frame.id).to(self.model.device, copy=True)
        rest = [frame for frame in frames if frame not in found]
        found.update(zip(rest, self.encode(rest, int8, state), strict=True))
        return [found[frame] for frame in frames]

    def __call__(self, frames: Sequence[Frame], int8: bool = False) -> list[Tensor]:
        """Stored tokens are exact, and serve with `int8` too."""
        state = self._state()
        return self.cache.get(frames, partial(self._load_or_encode, int8=int8, state=state), (state, int8))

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
