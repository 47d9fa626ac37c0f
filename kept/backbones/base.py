"""What KEPT needs to know of a family of vision-language model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from PIL import Image
from torch import Tensor, nn

from data_builders.errors import InputError

_LINEARS = r"\.layers\.\d+\.(self_attn\.[qkvo]_proj|mlp\.(gate|up|down)_proj)"


class Backbone(ABC):
    """A subclass in any file of this folder adds a family. `vlm` is the stock `...ForConditionalGeneration` model."""

    model_types: ClassVar[tuple[str, ...]]
    """The `model_type` in the config.json of its checkpoints."""
    end_of_turn: ClassVar[str]
    marker: ClassVar[str]
    """A token of its vocabulary that no prompt needs. A scene's numbers enter there."""
    language_name: ClassVar[str]
    vision_names: ClassVar[tuple[str, ...]]
    """Of the language model, and of the modules that make visual tokens, in `vlm.model`."""
    lora_targets: ClassVar[str]
    """A pattern for the language model's linear layers in a KeptModel. A vision tower may have the same names."""

    traceable: ClassVar[tuple[str, ...]] = ()
    """Which of `encode` and `run` OpenVINO may take over. Their steps must not depend on their inputs' values."""
    takes_squares: ClassVar[bool] = False
    """Whether the stock processor stretches every image to a square."""

    def __init_subclass__(cls) -> None:
        if "lora_targets" not in vars(cls):
            cls.lora_targets = rf"vlm\.model\.{cls.language_name}{_LINEARS}"

    def marker_in(self, tokenizer: Any) -> str:
        return self.marker

    def language_model(self, vlm: Any) -> Any:
        return getattr(vlm.model, self.language_name)

    def vision_tower(self, vlm: Any) -> nn.ModuleList:
        return nn.ModuleList(getattr(vlm.model, name) for name in self.vision_names)

    @abstractmethod
    def token_pixels(self, vlm_config: Any) -> int:
        """The side of the square that one visual token covers."""

    @abstractmethod
    def fitted(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        """`image` at the size that the family would choose."""

    def fitted_in_shape(self, image: Image.Image, vlm_config: Any, max_pixels: int) -> Image.Image:
        """Return the image as `fitted` does, but in its own shape if the family would stretch it to a square."""
        return self.fitted(image, vlm_config, max_pixels)

    def resized(self, image: Image.Image, vlm_config: Any, height: int, width: int) -> Image.Image:
        side = self.token_pixels(vlm_config)
        if height % side or width % side:
            raise InputError(f"The model's image_size is {[height, width]}. Give multiples of {side} pixels.")
        return image.resize((width, height))

    def suit_processor(
        self, processor: Any, vlm_config: Any, size: list[int] | None, max_pixels: int
    ) -> list[int] | None:
        """Set the stock processor to resize frames as a model with that `image_size` and `max_pixels` does.

        Return the `image_size` that then holds.
        """
        return size

    @abstractmethod
    def pixel_values(self, processor: Any, images: Sequence[Image.Image]) -> Tensor:
        """Of images that have been resized, in the form that `encode` takes."""

    @abstractmethod
    def grid(self, vlm_config: Any, rows: int, columns: int) -> list[int]:
        """An image's row of `image_grid_thw`, from its size in visual tokens."""

    @abstractmethod
    def encode(self, vlm: Any, pixel_values: Tensor, grids: Tensor) -> Sequence[Tensor]:
        """Each image's visual tokens (tokens, width). Whatever is wider than the language model is for `run`."""

    def image_ids(self, processor: Any, vlm_config: Any, count: int) -> list[int]:
        """What stands in a prompt for the chat template's one image token, if the image has `count` tokens."""
        return [vlm_config.image_token_id] * count

    @abstractmethod
    def positions(self, vlm: Any, input_ids: Tensor, grids: Tensor | None, attention_mask: Tensor | None) -> Tensor:
        """Rotary positions (axes, batch, tokens)."""

    def run(self, vlm: Any, embeddings: Tensor, positions: Tensor, **options: Any) -> Any:
        """The language model's output."""
        return self.language_model(vlm)(inputs_embeds=embeddings, position_ids=positions, **options)
