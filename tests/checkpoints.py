"""Random-weight checkpoints of each backbone, in the Hub's own file layout, with Qwen's real vocabulary."""

import base64
import json
from functools import cache
from importlib.metadata import distribution

import torch
from safetensors.torch import save_file
from transformers import AutoConfig, AutoModelForImageTextToText, Qwen2Tokenizer
from transformers.convert_slow_tokenizer import bytes_to_unicode

_SPECIAL = "endoftext im_start im_end object_ref_start object_ref_end box_start box_end quad_start quad_end "
_SPECIAL += "vision_start vision_end vision_pad image_pad video_pad"
_CHAT_TEMPLATE = (
    "{% if messages[0].role != 'system' %}<|im_start|>system\nYou are a helpful assistant.<|im_end|>\n{% endif %}"
    "{% for message in messages %}<|im_start|>{{ message.role }}\n"
    "{% if message.content is string %}{{ message.content }}{% else %}{% for part in message.content %}"
    "{{ '<|vision_start|><|image_pad|><|vision_end|>' if part.type == 'image' else part.text }}"
    "{% endfor %}{% endif %}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
_SMOLVLM_SPECIAL = ["<|endoftext|>", "<|im_start|>", "<|im_end|>", "<global-img>", "<row_6_col_6>"]
_SMOLVLM_SPECIAL += ["<fake_token_around_image>", "<image>", "<end_of_utterance>"]
_SMOLVLM_TEMPLATE = (
    "<|im_start|>{% for message in messages %}{{ message.role | capitalize }}:{% for part in message.content %}"
    "{{ '<image>' if part.type == 'image' else part.text }}{% endfor %}<end_of_utterance>\n{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)
_TEXT = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "initializer_range": 0.2}
_TEXT |= {"num_attention_heads": 2, "num_key_value_heads": 1, "vocab_size": 151936, "max_position_embeddings": 8192}
_VISION = {"hidden_size": 16, "intermediate_size": 32, "patch_size": 16, "initializer_range": 0.2}

QWEN2_VL_2B = {
    "architectures": ["Qwen2VLForConditionalGeneration"],
    "model_type": "qwen2_vl",
    "hidden_size": 1536,
    "intermediate_size": 8960,
    "num_hidden_layers": 28,
    "num_attention_heads": 12,
    "num_key_value_heads": 2,
    "vocab_size": 151936,
    "max_position_embeddings": 32768,
    "rms_norm_eps": 1e-6,
    "rope_theta": 1e6,
    "rope_scaling": {"type": "mrope", "mrope_section": [16, 24, 24]},
    "tie_word_embeddings": True,
    "torch_dtype": "bfloat16",
    "bos_token_id": 151643,
    "eos_token_id": 151645,
    "vision_start_token_id": 151652,
    "vision_end_token_id": 151653,
    "image_token_id": 151655,
    "video_token_id": 151656,
    "vision_config": {"depth": 32, "embed_dim": 1280, "num_heads": 16, "hidden_size": 1536, "in_chans": 3},
}
TINY_QWEN2_VL = QWEN2_VL_2B | {
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "initializer_range": 0.2,
    "rope_scaling": {"type": "mrope", "mrope_section": [2, 3, 3]},
    "torch_dtype": "float32",
    "vision_config": {"depth": 1, "embed_dim": 16, "num_heads": 2, "hidden_size": 32, "in_chans": 3},
}
FOUR_BIT_QWEN2_VL = TINY_QWEN2_VL | {
    "hidden_size": 64,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "vision_config": TINY_QWEN2_VL["vision_config"] | {"hidden_size": 64},
}
"""On a CPU with AVX-512, bitsandbytes needs layers of at least this size."""
TINY_QWEN2_5_VL = TINY_QWEN2_VL | {
    "architectures": ["Qwen2_5_VLForConditionalGeneration"],
    "model_type": "qwen2_5_vl",
    "tie_word_embeddings": False,
    "torch_dtype": "bfloat16",
    "vision_config": {
        "depth": 2,
        "hidden_size": 16,
        "intermediate_size": 32,
        "num_heads": 2,
        "out_hidden_size": 32,
        "fullatt_block_indexes": [1],
    },
}
TINY_QWEN3_VL = {
    name: value for name, value in QWEN2_VL_2B.items() if name.endswith("token_id") and "os_" not in name
} | {
    "architectures": ["Qwen3VLForConditionalGeneration"],
    "model_type": "qwen3_vl",
    "tie_word_embeddings": True,
    "torch_dtype": "float32",
    "text_config": _TEXT
    | {"head_dim": 16, "rope_scaling": {"rope_type": "default", "mrope_section": [4, 2, 2], "mrope_interleaved": True}},
    "vision_config": _VISION | {"depth": 3, "num_heads": 2, "out_hidden_size": 32, "deepstack_visual_indexes": [0, 1]},
}
TINY_SMOLVLM = {
    "architectures": ["Idefics3ForConditionalGeneration"],
    "model_type": "idefics3",
    "tie_word_embeddings": False,
    "torch_dtype": "float32",
    "image_token_id": 151643 + _SMOLVLM_SPECIAL.index("<image>"),
    "scale_factor": 2,
    "text_config": _TEXT | {"model_type": "llama", "pad_token_id": 151643},
    "vision_config": _VISION | {"num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 96},
}
TINY_SMOLVLM2 = TINY_SMOLVLM | {"architectures": ["SmolVLMForConditionalGeneration"], "model_type": "smolvlm"}


@cache
def _vocabulary():
    """The texts of vocab.json and merges.txt, from the ranks in Qwen's tiktoken file."""
    lines = distribution("qwen-agent").locate_file("qwen_agent/utils/qwen.tiktoken").read_text().splitlines()
    letters = bytes_to_unicode()
    ranks = {"".join(map(letters.get, base64.b64decode(token))): int(rank) for token, rank in map(str.split, lines)}
    merges = []
    for token in ranks:
        halves = [(token[:cut], token[cut:]) for cut in range(1, len(token))]
        merges += sorted((ranks[token], ranks[a], f"{a} {b}") for a, b in halves if a in ranks and b in ranks)
    return json.dumps(ranks), "\n".join(["#version: 0.2", *(merge for _, _, merge in merges)])


def _processor_files(config):
    tokens, template = [f"<|{name}|>" for name in _SPECIAL.split()], _CHAT_TEMPLATE
    images = {"image_processor_type": "Qwen2VLImageProcessor", "min_pixels": 3136, "max_pixels": 12845056}
    is_smolvlm, family = "scale_factor" in config, config["architectures"][0].removesuffix("ForConditionalGeneration")
    if is_smolvlm:
        tokens, template = _SMOLVLM_SPECIAL, _SMOLVLM_TEMPLATE
        images = {"image_processor_type": f"{family}ImageProcessor", "max_image_size": {"longest_edge": 96}}
    elif config["model_type"] == "qwen3_vl":
        images["patch_size"] = 16
    processor = {"processor_class": f"{family}Processor"}
    files = {
        "chat_template.json": {"chat_template": template},
        "tokenizer_config.json": {
            "tokenizer_class": "Qwen2Tokenizer",
            "added_tokens_decoder": {151643 + n: {"content": token, "special": True} for n, token in enumerate(tokens)},
            "eos_token": "<|im_end|>",
            "pad_token": "<|endoftext|>",
            "padding_side": "left",
        },
        "preprocessor_config.json": images | processor,
    }
    if is_smolvlm:
        files["processor_config.json"] = {"image_seq_len": 9} | processor
    return files


def write_settings(folder, config):
    """All of a checkpoint but its weights."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in (_processor_files(config) | {"config.json": config}).items():
        (folder / name).write_text(json.dumps(content))
    for name, text in zip(("vocab.json", "merges.txt"), _vocabulary(), strict=True):
        (folder / name).write_text(text, encoding="utf-8")
    if config["model_type"] == "smolvlm":  # transformers reads no other file for it
        Qwen2Tokenizer.from_pretrained(folder).backend_tokenizer.save(str(folder / "tokenizer.json"))


def write_checkpoint(folder, config):
    """Returns the weights by the names that transformers gives them in memory."""
    write_settings(folder, config)
    torch.manual_seed(0)
    dtype = getattr(torch, config["torch_dtype"])
    weights = AutoModelForImageTextToText.from_config(AutoConfig.from_pretrained(folder), dtype=dtype).state_dict()
    is_flat = config["model_type"].startswith("qwen2")  # their files have the older names
    flat = {
        name.replace("model.visual.", "visual.").replace("model.language_model.", "model.") if is_flat else name: weight
        for name, weight in weights.items()
        if not (name == "lm_head.weight" and config["tie_word_embeddings"])
    }
    shards = {name: f"model-0000{1 + ('vis' in name)}-of-00002.safetensors" for name in flat}
    for shard in set(shards.values()):
        save_file({name: flat[name] for name in flat if shards[name] == shard}, folder / shard, {"format": "pt"})
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": shards}))
    return weights
