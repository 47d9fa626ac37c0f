"""SmolVLM, which is an Idefics3, and SmolVLM2. A frame is one square image, and is never split into tiles."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from data_builders.errors import InputError
from kept.backbones.base import Backbone

_AROUND_AN_IMAGE = ("<fake_token_around_image>", "<global-img>")


class SmolVLM(Backbone):
    model_types = ("idefics3", "smolvlm")
    end_of_turn = "<end_of_utterance>"
    marker = "<row_6_col_6>"  # it names a tile
    language_name = "text_model"
    vision_names = ("vision_model", "connector")

    def token_pixels(self, vlm_config: Any) -> int:
        return vlm_config.vision_config.patch_size * vlm_config.scale_factor

    def fitted(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        token = self.token_pixels(vlm_config)
        side = min(vlm_config.vision_config.image_size, math.isqrt(max_pixels))
        side = max(token, side - side % token)
        return self.resized(image, vlm_config, side, side)

    def resized(self, image: Image.Image, vlm_config: Any, height: int, width: int) -> Image.Image:
        if height != width:
            raise InputError(f"The model's image_size is {[height, width]}. SmolVLM takes squares.")
        return super().resized(image, vlm_config, height, width)

    def pixel_values(self, processor: Any, images: Sequence[Image.Image]) -> Tensor:
        untouched = {
            "do_resize": False,
            "do_image_splitting": False,
            "max_image_size": {"longest_edge": images[0].width},
        }
        return processor.image_processor([list(images)], **untouched, return_tensors="pt")["pixel_values"][0]

    def grid(self, vlm_config: Any, rows: int, columns: int) -> list[int]:
        return [1, rows * vlm_config.scale_factor, columns * vlm_config.scale_factor]

    def encode(self, vlm: Any, pixel_values: Tensor, grids: Tensor) -> Sequence[Tensor]:
        # `get_image_features` would drop an image whose values are all zero, as padding.
        patches = vlm.model.vision_model(pixel_values=pixel_values.to(vlm.dtype)).last_hidden_state
        return list(vlm.model.connector(patches))

    def image_ids(self, processor: Any, vlm_config: Any, count: int) -> list[int]:
        # Where the vocabulary lacks <global-img>, the stock processor spells it out too.
        edge, name = (processor.tokenizer.encode(text, add_special_tokens=False) for text in _AROUND_AN_IMAGE)
        return [*edge, *name, *super().image_ids(processor, vlm_config, count), *edge]

    def marker_in(self, tokenizer: Any) -> str:
        """A vocabulary with no tokens for tiles has SmolLM's spare ones."""
        return self.marker if len(tokenizer.tokenize(self.marker)) == 1 else "<empty_output>"

    def positions(self, vlm: Any, input_ids: Tensor, grids: Tensor | None, attention_mask: Tensor | None) -> Tensor:
        return torch.arange(input_ids.shape[1], device=input_ids.device).expand(1, len(input_ids), -1)

    def run(self, vlm: Any, embeddings: Tensor, positions: Tensor, **options: Any) -> Any:
        return super().run(vlm, embeddings, positions[0], **options)
