"""SmolVLM, which is an Idefics3, and SmolVLM2. A frame is one image, and is never split into tiles."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torchvision.transforms.functional import pil_to_tensor
from transformers.image_utils import SizeDict

from kept.backbones.base import Backbone

_AROUND_AN_IMAGE = ("<fake_token_around_image>", "<global-img>")


class SmolVLM(Backbone):
    model_types = ("idefics3", "smolvlm")
    end_of_turn = "<end_of_utterance>"
    marker = "<row_6_col_6>"  # it names a tile
    language_name = "text_model"
    vision_names = ("vision_model", "connector")
    traceable = ("encode", "run")
    takes_squares = True

    def token_pixels(self, vlm_config: Any) -> int:
        return vlm_config.vision_config.patch_size * vlm_config.scale_factor

    def _longest_side(self, vlm_config: Any, max_pixels: int) -> int:
        """Return it in visual tokens."""
        pixels = min(vlm_config.vision_config.image_size, math.isqrt(max_pixels))
        return max(1, pixels // self.token_pixels(vlm_config))

    def fitted(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        side = self._longest_side(vlm_config, max_pixels) * self.token_pixels(vlm_config)
        return self.resized(image, vlm_config, side, side)

    def fitted_in_shape(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        longest, token = self._longest_side(vlm_config, max_pixels), self.token_pixels(vlm_config)
        width, height = (token * max(1, round(longest * side / max(image.size))) for side in image.size)
        return self.resized(image, vlm_config, height, width)

    def suit_processor(
        self, processor: Any, vlm_config: Any, size: list[int] | None, max_pixels: int
    ) -> list[int] | None:
        token, images = self.token_pixels(vlm_config), processor.image_processor
        side = max(size) if size else self._longest_side(vlm_config, max_pixels) * token
        images.do_image_splitting, images.max_image_size = False, {"longest_edge": side}
        images.size = SizeDict(longest_edge=side)
        processor.image_seq_len = (side // token) ** 2
        return [side, side]

    def pixel_values(self, processor: Any, images: Sequence[Image.Image]) -> Tensor:
        """Smaller images are padded on the right and below."""
        stock = processor.image_processor
        height, width = max(image.height for image in images), max(image.width for image in images)
        padded = [pil_to_tensor(image.crop((0, 0, width, height))) for image in images]
        scaling = stock.do_rescale, stock.rescale_factor, stock.do_normalize, stock.image_mean, stock.image_std
        return stock.rescale_and_normalize(torch.stack(padded), *scaling)

    def grid(self, vlm_config: Any, rows: int, columns: int) -> list[int]:
        return [1, rows * vlm_config.scale_factor, columns * vlm_config.scale_factor]

    def encode(self, vlm: Any, pixel_values: Tensor, grids: Tensor) -> Sequence[Tensor]:
        # `get_image_features` would drop an image whose values are all zero, and its connector takes only squares.
        patch, scale, tokens = vlm.config.vision_config.patch_size, vlm.config.scale_factor, list[Tensor]()
        for (_, rows, columns), alike in groupby(grids.tolist()):
            pixels = pixel_values[len(tokens) : len(tokens) + len(list(alike)), :, : rows * patch, : columns * patch]
            patches = vlm.model.vision_model(pixel_values=pixels.to(vlm.model.vision_model.dtype)).last_hidden_state
            squares = patches.unflatten(1, (rows // scale, scale, columns // scale, scale)).transpose(2, 3)
            tokens += vlm.model.connector.modality_projection(squares.flatten(3).flatten(1, 2)).unbind()
        return tokens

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
