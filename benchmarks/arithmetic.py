"""The floating-point operations in a plan, counted with no weights allocated."""

import math
import tempfile
from pathlib import Path

import torch
from torch import nn
from transformers import AutoProcessor

from benchmarks.full_size import IMAGE_SIZE
from benchmarks.measuring import Row
from data_builders.reading.clips import read_clips
from kept.batching import Batcher
from kept.modeling import KeptModel
from kept.planning.prompting import example_of
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.storage import config_on_base
from kept.trajectories.kinematics import as_shown
from prompts.answer import write_answer
from prompts.templates import Templates
from tests.checkpoints import QWEN2_VL_2B, write_settings


def frame_flops(model, batcher, frame):
    """Of one frame in a vision tower whose patches all attend to one another, as Qwen2-VL's and SmolVLM's do."""
    shape = batcher.shape_of(batcher.image(frame))
    tokens, patches, total = math.prod(shape), int(batcher.grids_of([shape]).prod()), 0
    for name, module in model.vlm.model.named_modules():
        if not name.startswith(model.backbone.vision_names):
            continue
        if isinstance(module, nn.Conv2d | nn.Conv3d):
            width = module.out_channels
        if isinstance(module, nn.Linear | nn.Conv2d | nn.Conv3d):
            total += 2 * module.weight.numel() * (tokens if "merger" in name or "connector" in name else patches)
        elif type(module).__name__.endswith("Attention"):
            total += 4 * patches**2 * width
    return total


def language_flops(model, new, cached=0):
    """Of `new` tokens after `cached` ones. Attention is counted for the pairs that causality leaves."""
    layers = model.backbone.language_model(model.vlm).layers
    weights = sum(weight.numel() for weight in layers.parameters() if weight.ndim == 2)
    pairs = new * cached + new * (new + 1) // 2
    return 2 * weights * new + 4 * pairs * sum(layer.self_attn.q_proj.out_features for layer in layers)


def flops():
    """A streamed top-2 plan with new exemplars at the 2B size: stock `generate` against the `fast` layout's head."""
    with tempfile.TemporaryDirectory() as name:
        write_settings(Path(name), QWEN2_VL_2B)
        config, processor = config_on_base(name, Path(name)), AutoProcessor.from_pretrained(name)
    config.image_size = IMAGE_SIZE
    with torch.device("meta"):
        model = KeptModel(config)
    batcher, clips = Batcher(processor, config), read_clips(["sim:0"]).with_future().clips

    def batch(layout, templates, first):
        config.layout = layout
        target, *known = (clips[first + 10 * n] for n in range(3))
        draft = draft_of(target.history, Retrieved(Exemplar(clip, 0.9) for clip in known), len(known))
        return batcher([example_of(Templates.load(templates), as_shown(target), draft, len(known))])

    frame, stock = frame_flops(model, batcher, clips[0].frames[0]), batch("paper", "default", 0)
    prompt, answer = stock["input_ids"].shape[1], len(processor.tokenizer.encode(write_answer(clips[0].future)))
    logits = 2 * answer * model.vlm.lm_head.weight.numel()
    theirs = len(stock["frame_steps"]) * frame + language_flops(model, prompt + answer) + logits
    fast = batch("fast", "fast", 0)
    cached = int(fast["scene_places"][0, 1])  # all before the first exemplar
    new = int(fast["readout"]) + 1 - cached
    ours = frame + language_flops(model, new, cached)
    notes = {"stock_tokens": prompt, "answer_tokens": answer, "new_tokens": new, "frame_tflop": frame / 1e12}
    return [Row("arithmetic of a plan at the 2B size: fast", [theirs / 1e12], [ours / 1e12], True, notes, "TFLOP")]
