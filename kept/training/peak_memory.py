"""About how many bytes of a device's memory each step of training, and planning, take at their peak."""

from typing import Any

import torch
from transformers import AutoModelForImageTextToText

from data_builders.drives.clip import PAST_TIMES
from kept.configuration import KeptConfig
from kept.encoder.configuration import TFSFConfig
from kept.engines.vision import CACHED_FRAMES, PIXELS_AT_ONCE
from kept.precision import has_room_for_float32
from kept.training.recipe import EncoderSettings, StageSettings

_RUNTIME_BYTES = 2e9  # CUDA's context, its libraries' workspaces, and what the allocator leaves unused
_ANSWER_TOKENS = 256
# TFSF on Swin-Tiny in bfloat16 keeps 1,630 bytes of each pixel for the backward pass, or 350 with checkpointing.
# That pass needs about 650 more while it runs.
_ENCODER_VALUES_A_PIXEL, _CHECKPOINTED_VALUES_A_PIXEL = 1140, 500


def weightless(config: KeptConfig) -> Any:
    """Return the vision-language model on the meta device, where its weights have shapes and no values."""
    with torch.device("meta"):
        return AutoModelForImageTextToText.from_config(config.vlm_config)


def _itemsize(dtype: str) -> int:
    return getattr(torch, dtype).itemsize


def _vision_values(config: KeptConfig) -> int:
    """Count what one pass of the vision tower holds at once: about twelve times its width for each patch."""
    vision = config.vlm_config.vision_config
    return 12 * getattr(vision, "embed_dim", vision.hidden_size) * PIXELS_AT_ONCE // vision.patch_size**2


def encoder_bytes(settings: EncoderSettings, dtype: str) -> float:
    """It is counted for Swin-Tiny, whatever the backbone. A clip goes through it as two views of seven frames."""
    height, width = (settings.model.get(side, getattr(TFSFConfig, side)) for side in ("image_height", "image_width"))
    pixels = settings.trainer.get("per_device_train_batch_size", 8) * 2 * len(PAST_TIMES) * height * width
    values = _CHECKPOINTED_VALUES_A_PIXEL if settings.checkpoints_activations else _ENCODER_VALUES_A_PIXEL
    return pixels * values * _itemsize(dtype) + _RUNTIME_BYTES


def stage_bytes(config: KeptConfig, settings: StageSettings, tokens: int, dtype: str) -> float:
    """Return the peak for samples of that many `tokens`."""
    text, trainer = config.get_text_config(), settings.trainer
    a_layer = 6 * text.intermediate_size + 12 * text.hidden_size
    kept = text.num_hidden_layers * (text.hidden_size if trainer.get("activation_checkpointing") else a_layer)
    a_sample = tokens * (kept + 2 * a_layer) + 6 * _ANSWER_TOKENS * text.vocab_size
    activations = max(trainer.get("per_device_train_batch_size", 8) * a_sample, _vision_values(config))
    return (weightless(config).num_parameters() + activations) * _itemsize(dtype) + _RUNTIME_BYTES


def planning_dtype(config: KeptConfig, device: Any) -> str:
    """Return the dtype that `auto` gives a model with adapters, on a bfloat16 base."""
    return "float32" if has_room_for_float32(weightless(config).num_parameters(), device) else "bfloat16"


def planning_bytes(config: KeptConfig, tokens: int, dtype: str) -> float:
    """Return the peak for one pass over that many `tokens`, with their KV cache and a full cache of frames."""
    text = config.get_text_config()
    key_size = text.hidden_size // text.num_attention_heads * text.num_key_value_heads
    a_token = 3 * text.intermediate_size + 8 * text.hidden_size + 2 * text.num_hidden_layers * key_size
    height, width = config.image_size or (config.max_pixels, 1)
    frames = CACHED_FRAMES * height * width // (2 * config.vlm_config.vision_config.patch_size) ** 2 * text.hidden_size
    values = weightless(config).num_parameters() + frames + tokens * a_token + _vision_values(config)
    return values * _itemsize(dtype) + _RUNTIME_BYTES
