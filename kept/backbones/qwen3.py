"""Qwen3-VL, whose vision tower also feeds the language model's first layers (DeepStack)."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kept.backbones.qwen import Qwen2VL


class Qwen3VL(Qwen2VL):
    """A visual token holds those layers' features after its own, so that every cache keeps them together."""

    model_types = ("qwen3_vl",)
    traceable = ("encode",)

    def encode(self, vlm: Any, pixel_values: Tensor, grids: Tensor) -> Sequence[Tensor]:
        output = vlm.get_image_features(pixel_values, grids, return_dict=True)
        return [torch.cat(parts, dim=1) for parts in zip(output.pooler_output, *output.deepstack_features, strict=True)]

    def run(self, vlm: Any, embeddings: Tensor, positions: Tensor, **options: Any) -> Any:
        embeddings, *deeper = embeddings.split(vlm.config.get_text_config().hidden_size, dim=2)
        if deeper:  # they are zero at a text token, so they can be added everywhere
            options["visual_pos_masks"] = embeddings.new_ones(embeddings.shape[:2], dtype=torch.bool)
            options["deepstack_visual_embeds"] = [features.flatten(0, 1) for features in deeper]
        return super().run(vlm, embeddings.contiguous(), positions, **options)
