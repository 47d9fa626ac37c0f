"""The TFSF encoder (the paper's equations 1 to 17)."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoBackbone, AutoModel, initialization

from data_builders.drives.clip import PAST_TIMES
from data_builders.hub.pretrained import DrivingModel
from kept.encoder.configuration import TFSFConfig

_LUMINANCE = (0.299, 0.587, 0.114)
_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def to_pixels(images: Iterable[Image.Image], config: TFSFConfig) -> Tensor:
    """RGB images as the encoder's input: (images, 3, height, width) from 0 to 1."""
    size = config.image_width, config.image_height
    stacked = np.stack([np.asarray(image.resize(size, Image.Resampling.BILINEAR)) for image in images])
    return torch.from_numpy(stacked).permute(0, 3, 1, 2).contiguous() / 255


def _per_channel(values: tuple[float, ...], like: Tensor) -> Tensor:
    return like.new_tensor(values).view(1, 3, 1, 1)


def _upsample(maps: Tensor, height: int, width: int) -> Tensor:
    """Bilinear upsampling as two matrix products, whose gradient is many times faster than `interpolate`'s."""
    if maps.shape[-2:] == (height, width):
        return maps
    rows, columns = (
        functional.interpolate(torch.eye(old, device=maps.device)[None], new, mode="linear")[0].to(maps.dtype)
        for old, new in zip(maps.shape[-2:], (height, width), strict=True)
    )
    return ((maps @ columns).mT @ rows).mT


def _unshift_small_maps(backbone: Any, pixels: int) -> None:
    """`pixels` is the image's shorter side. Any backbone but a Swin stays as it is."""
    if backbone.config.model_type != "swin":
        return
    for number, stage in enumerate(backbone.swin.encoder.layers):
        if math.ceil(pixels / backbone.config.patch_size / 2**number) <= backbone.config.window_size:
            for block in stage.blocks:
                block.shift_size = 0


class FrequencyAttention(nn.Module):
    """Weights each grey patch by what an MLP makes of all patches' mean spectral amplitudes."""

    def __init__(self, config: TFSFConfig) -> None:
        super().__init__()
        self.patch = config.patch_size
        patches = (config.image_height // self.patch) * (config.image_width // self.patch)
        self.mlp = nn.Sequential(nn.Linear(patches, patches), nn.ReLU(), nn.Linear(patches, patches))

    def forward(self, pixels: Tensor) -> Tensor:
        """(frames, 3, height, width) -> (frames, 1, height, width)."""
        grey = (pixels * _per_channel(_LUMINANCE, pixels)).sum(dim=1)
        patches = grey.unflatten(2, (-1, self.patch)).unflatten(1, (-1, self.patch))  # frame, row, y, column, x
        amplitude = torch.fft.fft2(patches.float(), dim=(2, 4)).abs().mean(dim=(2, 4), keepdim=True)
        weights = self.mlp(amplitude.flatten(1).to(pixels.dtype)).sigmoid().view_as(amplitude)
        return (patches * weights).reshape(grey.shape).unsqueeze(1)


class TFSFModel(DrivingModel):
    """The paper's TFSF encoder turns a clip's seven frames into one embedding. `config` is a `TFSFConfig`."""

    config_class = TFSFConfig
    main_input_name = "pixel_values"
    input_modalities = ("image",)
    _supports_sdpa = True

    def __init__(self, config: TFSFConfig) -> None:
        super().__init__(config)
        width = config.hidden_size
        self.frequency = FrequencyAttention(config) if config.branches != "spatial" else None
        self.backbone = AutoBackbone.from_config(config.backbone_config) if config.branches != "frequency" else None
        if self.backbone is not None and not config.shifts_small_maps:
            _unshift_small_maps(self.backbone, min(config.image_height, config.image_width))
        channels = ([1] if self.frequency else []) + (list(self.backbone.channels) if self.backbone else [])
        # Equation 10's 1x1 convolution, split by input. It commutes with upsampling, so it can come first, and
        # only `width` channels are upsampled in place of the backbone's 1,440.
        self.fusion = nn.ModuleList(nn.Conv2d(count, width, 1, bias=False) for count in channels)
        self.fusion_norm = nn.BatchNorm2d(width)
        self.class_token = nn.Embedding(1, width)
        self.positions = nn.Embedding(len(PAST_TIMES) + 1, width)
        self.temporal = nn.ModuleList(
            nn.TransformerEncoderLayer(width, config.num_attention_heads, 4 * width, dropout=0.0, batch_first=True)
            for _ in range(config.num_hidden_layers)
        )
        size = config.embedding_size
        self.projection = nn.Sequential(
            *(nn.Linear(width, size), nn.BatchNorm1d(size), nn.ReLU()),
            *(nn.Linear(size, size), nn.BatchNorm1d(size), nn.ReLU()),
            nn.Linear(size, size),
        )
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, nn.Linear | nn.Conv2d):  # the library's fixed 0.02 is too small for layers this narrow
            initialization.kaiming_uniform_(module.weight, a=1.0)

    def encode_frames(self, pixels: Tensor) -> Tensor:
        """Turn `pixels` (frames, 3, height, width), from 0 to 1, into features (frames, hidden_size).

        In eval mode, no frame's features depend on another frame.
        """
        maps = [self.frequency(pixels)] if self.frequency else []
        if self.backbone:
            normalised = (pixels - _per_channel(_IMAGENET_MEAN, pixels)) / _per_channel(_IMAGENET_STD, pixels)
            maps += self.backbone(normalised).feature_maps
        parts = (convolution(part) for convolution, part in zip(self.fusion, maps, strict=True))
        fused = sum(_upsample(part, *pixels.shape[-2:]) for part in parts)
        return self.fusion_norm(fused).relu().mean(dim=(2, 3))

    def encode_sequence(self, features: Tensor) -> Tensor:
        """Turn `features` (clips, 7, hidden_size) into unit vectors (clips, embedding_size)."""
        tokens = torch.cat([self.class_token.weight.expand(len(features), 1, -1), features], dim=1)
        tokens = tokens + self.positions.weight
        for layer in self.temporal:
            tokens = layer(tokens)
        return functional.normalize(self.projection(tokens[:, 0]), dim=-1)

    def forward(self, pixel_values: Tensor) -> Tensor:
        """Turn `pixel_values` (clips, 7, 3, height, width), from 0 to 1, into unit vectors (clips, embedding_size)."""
        return self.encode_sequence(self.encode_frames(pixel_values.flatten(0, 1)).unflatten(0, pixel_values.shape[:2]))


AutoModel.register(TFSFConfig, TFSFModel, exist_ok=True)
