"""Tiny detectors and image-text models of the real architectures, saved as the Hub has them."""

import string

import torch
from transformers import (
    CLIPConfig,
    CLIPImageProcessor,
    CLIPModel,
    CLIPProcessor,
    CLIPTokenizer,
    DetrConfig,
    DetrForObjectDetection,
    DetrImageProcessor,
    ResNetConfig,
)

_SMALL = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def write_detector(folder, name, box):
    """Whatever it is shown, it finds one `name` in `box`, whose left, top, right and bottom run from 0 to 1."""
    backbone = ResNetConfig(embedding_size=8, hidden_sizes=[8] * 4, depths=[1] * 4, out_features=["stage4"])
    sizes = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
    model = DetrForObjectDetection(DetrConfig(backbone_config=backbone, num_queries=1, id2label={0: name}, **sizes))
    left, top, right, bottom = box
    centre_and_size = [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
    outputs = {
        model.class_labels_classifier: torch.tensor([3.0, 0.0]),
        model.bbox_predictor.layers[-1]: torch.tensor(centre_and_size).logit(),
    }
    for layer, values in outputs.items():
        layer.weight.data.zero_()
        layer.bias.data = values
    model.save_pretrained(folder)
    DetrImageProcessor().save_pretrained(folder)
    return str(folder)


def write_image_text_model(folder):
    """Its weights are random, so it tells frames apart and understands no word."""
    tokens = [*string.ascii_lowercase, *(f"{each}</w>" for each in string.ascii_lowercase)]
    tokens += ["<|startoftext|>", "<|endoftext|>"]
    text = _SMALL | {"vocab_size": len(tokens), "bos_token_id": len(tokens) - 2, "eos_token_id": len(tokens) - 1}
    torch.manual_seed(0)
    vision = _SMALL | {"image_size": 32, "patch_size": 8}
    CLIPModel(CLIPConfig(text_config=text, vision_config=vision, projection_dim=8)).save_pretrained(folder)
    tokenizer = CLIPTokenizer(vocab={token: number for number, token in enumerate(tokens)}, merges=[])
    CLIPProcessor(CLIPImageProcessor(size={"shortest_edge": 32}, crop_size=32), tokenizer).save_pretrained(folder)
    return str(folder)
