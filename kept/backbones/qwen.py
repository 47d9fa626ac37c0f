"""Qwen2-VL and Qwen2.5-VL."""

from collections.abc import Sequence
from typing import Any, ClassVar

from PIL import Image
from qwen_vl_utils import fetch_image
from torch import Tensor

from kept.backbones.base import Backbone
from prompts.messages import MARKER


class Qwen2VL(Backbone):
    model_types: ClassVar[tuple[str, ...]] = ("qwen2_vl", "qwen2_5_vl")
    end_of_turn = "<|im_end|>"
    marker = MARKER
    language_name = "language_model"
    vision_names = ("visual",)

    def token_pixels(self, vlm_config: Any) -> int:
        return vlm_config.vision_config.patch_size * vlm_config.vision_config.spatial_merge_size

    def fitted(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        # qwen-vl-utils assumes that 2 x 2 patches make a token.
        patch = self.token_pixels(vlm_config) // 2
        return fetch_image({"image": image, "max_pixels": max_pixels}, image_patch_size=patch)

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
