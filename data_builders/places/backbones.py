"""Describing a frame's place with any pretrained image model."""

import hashlib
import inspect
import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import torch
from cachetools import LRUCache
from PIL import Image
from torch import Tensor
from torch.nn import functional
from transformers import AutoModel

from data_builders.errors import InputError
from data_builders.files.hub import is_local, locate
from data_builders.files.text import read_json
from data_builders.geometry import FloatArray, unit_rows
from data_builders.hub.checkpoints import load_weights
from data_builders.hub.folders import config_of, fingerprint_weights, refuse_code
from data_builders.places.patches import Patches
from data_builders.runtime.compiled import CompiledNetwork, compile_network, is_worth_compiling

_HEIGHT, _WIDTH = 196, 280  # rounded to whole patches
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_RECENT_FRAMES = 64  # whose patches are kept, so that one pass both localizes a frame and finds its changes
_UNUSED_WEIGHTS = ("pooler.", "mask_token")  # a classifier's checkpoint has none


def _normalisation(folder: Path) -> tuple[Tensor, Tensor]:
    path = folder / "preprocessor_config.json"
    settings = read_json(path) if path.is_file() else {}
    try:
        mean, std = settings.get("image_mean") or _IMAGENET_MEAN, settings.get("image_std") or _IMAGENET_STD
        return torch.tensor(mean).view(-1, 1, 1), torch.tensor(std).view(-1, 1, 1)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: its image_mean or image_std is damaged. Copy or download it again.") from error


def _mixing(inputs: int, outputs: int) -> Tensor:
    """A random projection (inputs, outputs), which keeps angles. `RandomState` draws the same in every release."""
    return torch.from_numpy(np.random.RandomState(0).standard_normal((inputs, outputs)).astype(np.float32))


class BackboneDescriptor:
    """Second-order pooling of the last features of `name`, a folder or Hub id.

    The square root of the patches' second moments counts a rare thing, such as a shop front, nearly as much as a
    common one, such as road. VLAD does so too, but needs a vocabulary that is fitted on the map.
    Knowledge bases hold these vectors, so any change to them needs a new fingerprint.
    """

    size = 2048

    def __init__(self, name: str, device: Any = "cpu", **hub: Any) -> None:
        folder = locate(name, "model", allow_patterns=["*.json", "*.safetensors"], **hub)
        refuse_code(config_of(folder), folder / "config.json")
        model = load_weights(
            AutoModel.from_pretrained, folder, _UNUSED_WEIGHTS, dtype=torch.float32, trust_remote_code=False
        )
        self.model = getattr(model, "vision_model", model).to(device).eval()
        self.name = str(folder.resolve()) if is_local(name) else name
        self._mean, self._std = _normalisation(folder)
        arguments = inspect.signature(self.model.forward).parameters
        self._options = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in arguments else {}
        self._height, self._width, channels = self._input_size(name)
        self._recent: LRUCache[bytes, Tensor] = LRUCache(_RECENT_FRAMES)
        self._lock = Lock()
        self._mixing = _mixing(channels, self.size).to(device)
        used = (w for n, w in self.model.named_parameters() if not any(part in n for part in _UNUSED_WEIGHTS))
        settings = self._height, self._width, self._mean.tolist(), self._std.tolist()
        self.fingerprint = f"{model.config.model_type}-{fingerprint_weights(used, settings)}"

    def _input_size(self, name: str) -> tuple[int, int, int]:
        """A wide image if the model takes one, and else its own size. Also the channels that it gives."""
        config = self.model.config
        patch, side = getattr(config, "patch_size", None), getattr(config, "image_size", None)
        flat = isinstance(patch, int) and not hasattr(config, "depths")
        unit = patch if flat and patch else 1
        wide = round(_HEIGHT / unit) * unit, round(_WIDTH / unit) * unit
        own = [(side, side)] if isinstance(side, int) else []
        # Attention in windows needs a map that is no smaller than a window.
        sizes = own if hasattr(config, "window_size") and own else [wide, *own]
        for height, width in sizes:
            try:
                return height, width, self._features(torch.zeros(1, 3, height, width)).shape[2]
            except (AttributeError, TypeError, ValueError, RuntimeError):
                continue
        raise InputError(
            f"{name}: is a {config.model_type} model, which gives no feature map of an image. "
            "Give an image model, such as facebook/dinov2-small."
        )

    @torch.no_grad()
    def _features(self, pixels: Tensor) -> Tensor:
        """(images, 3, height, width) from 0 to 1 -> (images, patches, channels)."""
        normalised = ((pixels - self._mean) / self._std).to(self.model.device)
        hidden = self.model(pixel_values=normalised, **self._options).last_hidden_state
        return hidden.flatten(2).transpose(1, 2) if hidden.ndim == 4 else hidden

    @cached_property
    def _network(self) -> CompiledNetwork | None:
        """OpenVINO's form of `_features` for one image. bfloat16 changes a patch far less than another frame does."""
        if not is_worth_compiling(self.model):
            return None
        example = torch.zeros(1, 3, self._height, self._width)
        settings = self.model.config.to_json_string(), self.fingerprint
        return compile_network(self._features, self.model, [example], settings, bfloat16=True)

    def _unit_patches(self, images: Sequence[Image.Image]) -> Tensor:
        """(images, patches, channels). A single frame that was described lately is not run through the model again."""
        size = self._width, self._height
        stacked = np.stack([np.asarray(image.resize(size, Image.Resampling.BICUBIC)) for image in images])
        names = [hashlib.sha256(pixels).digest() for pixels in stacked]
        with self._lock:
            if len(names) == 1 and names[0] in self._recent:
                return self._recent[names[0]][None]
        pixels, network = torch.from_numpy(stacked).permute(0, 3, 1, 2) / 255, self._network
        features = self._features(pixels) if network is None else torch.cat([network(one[None])[0] for one in pixels])
        patches = functional.normalize(features, dim=2)
        with self._lock:
            self._recent.update(zip(names, patches, strict=True))
        return patches

    def patches(self, image: Image.Image) -> Patches:
        """Return the frame's unit patches on their grid, without any class or register tokens that come first."""
        (tokens,) = self._unit_patches([image]).cpu().numpy()
        strides = (stride for stride in range(1, 65) if self._grid(stride)[0] * self._grid(stride)[1] <= len(tokens))
        rows, columns = self._grid(next(strides))
        return Patches(tokens[-rows * columns :].reshape(rows, columns, -1))

    def _grid(self, stride: int) -> tuple[int, int]:
        return math.ceil(self._height / stride), math.ceil(self._width / stride)

    def __call__(self, images: Sequence[Image.Image]) -> FloatArray:
        """Unit vectors (images, size)."""
        patches = self._unit_patches(images)
        mixed = (patches @ self._mixing).cpu()
        # On the CPU, which has this on every machine. The matrix is read along random directions, to keep it small.
        squares, mixtures = torch.linalg.eigh((patches @ patches.mT).cpu())
        roots = (mixtures * squares.clamp(min=1e-3)[:, None] ** -0.25).mT @ mixed
        return unit_rows(roots.square().sum(dim=1).numpy())
