"""Qwen2-VL and Qwen2.5-VL."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from PIL import Image
from qwen_vl_utils import fetch_image
from torch import Tensor
from transformers.image_utils import SizeDict

from kept.backbones.base import Backbone
from prompts.messages import MARKER

_LEAST_TOKENS = 4  # of an image, as qwen-vl-utils has it


class Qwen2VL(Backbone):
    model_types: ClassVar[tuple[str, ...]] = ("qwen2_vl",)
    end_of_turn = "<|im_end|>"
    marker = MARKER
    language_name = "language_model"
    vision_names = ("visual",)
    traceable: ClassVar[tuple[str, ...]] = ("encode", "run")

    def token_pixels(self, vlm_config: Any) -> int:
        return vlm_config.vision_config.patch_size * vlm_config.vision_config.spatial_merge_size

    def fitted(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        # qwen-vl-utils assumes that 2 x 2 patches make a token.
        patch = self.token_pixels(vlm_config) // 2
        return fetch_image({"image": image, "max_pixels": max_pixels}, image_patch_size=patch)

    def suit_processor(
        self, processor: Any, vlm_config: Any, size: list[int] | None, max_pixels: int
    ) -> list[int] | None:
        least = _LEAST_TOKENS * self.token_pixels(vlm_config) ** 2
        least, most = (math.prod(size),) * 2 if size else (least, max_pixels)
        processor.image_processor.size = SizeDict(shortest_edge=least, longest_edge=most)
        return size

    def pixel_values(self, processor: Any, images: Sequence[Image.Image]) -> Tensor:
        inputs = processor.image_processor(images, do_resize=False, disable_grouping=False, return_tensors="pt")
        return inputs["pixel_values"]

    def grid(self, vlm_config: Any, rows: int, columns: int) -> list[int]:
        merge = vlm_config.vision_config.spatial_merge_size
        return [1, rows * merge, columns * merge]

    def encode(self, vlm: Any, pixel_values: Tensor, grids: Tensor) -> Sequence[Tensor]:
        return vlm.get_image_features(pixel_values, grids, return_dict=True).pooler_output

    def positions(self, vlm: Any, input_ids: Tensor, grids: Tensor | None, attention_mask: Tensor | None) -> Tensor:
        is_image = (input_ids == vlm.config.image_token_id).int()
        positions, _ = vlm.model.get_rope_index(
            input_ids, is_image, image_grid_thw=grids, attention_mask=attention_mask
        )
        return positions


class Qwen25VL(Qwen2VL):
    model_types = ("qwen2_5_vl",)
    traceable = ("run",)  # OpenVINO lacks an operation by which the vision tower finds its windows
