"""A small Qwen2-VL with random weights and a vocabulary of its own, and how such a model grows."""

from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, Qwen2Tokenizer, Qwen2VLImageProcessor, Qwen2VLProcessor, Qwen2VLVideoProcessor

from data_builders.drives.boxes import CATEGORIES
from data_builders.errors import InputError
from kept.backbones.qwen import Qwen2VL
from kept.configuration import KeptConfig
from kept.modeling import KeptModel
from kept.training.questions import ASKS
from kept.training.recipe import Growth
from prompts.answer import BEFORE_NUMBERS, write_answer
from prompts.reasoning import PHRASES

_VISION_TOKENS = {
    "vision_start_token_id": "<|vision_start|>",
    "vision_end_token_id": "<|vision_end|>",
    "image_token_id": "<|image_pad|>",
    "video_token_id": "<|video_pad|>",
}
CHAT_TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.role }}\n"
    "{% for part in message.content %}"
    "{{ '<|vision_start|><|image_pad|><|vision_end|>' if part.type == 'image' else part.text }}"
    "{% endfor %}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)


def _tokenizer() -> Any:
    """Qwen's byte-level BPE, with merges for the words of our answers alone. It can still spell any text."""
    words = ["system", "user", "assistant", *CATEGORIES, *(f" {word}" for word in ASKS)]
    special = ["<|im_start|>", Qwen2VL.end_of_turn, Qwen2VL.marker, *_VISION_TOKENS.values()]
    corpus = [write_answer(-np.ones((6, 3))), *words]
    return Qwen2Tokenizer().train_new_from_iterator([corpus], 512, new_special_tokens=special, show_progress=False)


def new_model(architecture: dict[str, Any] | None) -> KeptModel:
    """`architecture` holds the `text_config` and `vision_config` of a Qwen2-VL."""
    if architecture is None:
        raise InputError("The recipe has neither `base` nor `architecture`. Give one.")
    tokenizer = _tokenizer()
    ids = {name: tokenizer.convert_tokens_to_ids(token) for name, token in _VISION_TOKENS.items()}
    ends = {"bos_token_id": None, "eos_token_id": tokenizer.eos_token_id, "pad_token_id": tokenizer.pad_token_id}
    try:
        text = architecture["text_config"] | ends | {"vocab_size": len(tokenizer)}
        vlm = AutoConfig.for_model(**{"model_type": "qwen2_vl"} | architecture | ids | {"text_config": text})
        model = KeptModel(KeptConfig(vlm_config=vlm))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"The recipe's `architecture` cannot be built: {error!r}") from error
    vision = vlm.vision_config
    patches = {
        "patch_size": vision.patch_size,
        "merge_size": vision.spatial_merge_size,
        "temporal_patch_size": vision.temporal_patch_size,
    }
    images, videos = Qwen2VLImageProcessor(**patches), Qwen2VLVideoProcessor(**patches)
    model.processor = Qwen2VLProcessor(images, tokenizer, videos, chat_template=CHAT_TEMPLATE)
    return model


def _add_layers(model: KeptModel, count: int) -> None:
    """They add nothing to the hidden state until they are trained."""
    language, config = model.backbone.language_model(model.vlm), model.config.get_text_config()
    for _ in range(count):
        config.num_hidden_layers += 1
        if getattr(config, "layer_types", None):
            config.layer_types = [*config.layer_types, config.layer_types[-1]]
        layer = type(language.layers[-1])(language.config, len(language.layers))
        for output in (layer.self_attn.o_proj, layer.mlp.down_proj):
            torch.nn.init.zeros_(output.weight)
        language.layers.append(layer)


def add_phrases(tokenizer: Any) -> int:
    """Returns how many tokens are new."""
    return tokenizer.add_tokens(list(dict.fromkeys([*BEFORE_NUMBERS, *PHRASES])))


def grow(model: KeptModel, growth: Growth) -> None:
    """Its plans stay the same. With a token for each fixed phrase, reasoning and an answer are a third as long."""
    _add_layers(model, growth.layers)
    tokenizer = model.processor.tokenizer
    if growth.vocabulary and add_phrases(tokenizer):
        model.vlm.resize_token_embeddings(len(tokenizer), mean_resizing=False)
