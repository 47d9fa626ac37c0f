"""About what a run and its ablations will take, from their arithmetic and this device's speed."""

import time
from collections.abc import Sequence
from typing import Any

import torch
from transformers import AutoModelForImageTextToText

from data_builders.drives.clip import Clip
from data_builders.runtime.sharding import process_state
from kept.batching import Batcher

_EFFICIENCY = 0.35  # of a large matrix product's rate
_SECONDS_A_SAMPLE = 0.02  # beside the arithmetic
_ENCODER_FLOP = 1e12  # a clip's two views of seven frames through Swin-Tiny, forward and back
_RUNS_OF = {"b": 2, "c": 3}  # with the stage ablations
_VARIANTS = 16
_RUNTIME_BYTES = 2e9


def _matrix_rate(dtype: torch.dtype) -> float:
    device, seconds = process_state().device, []
    side = 512 if device.type == "cpu" else 4096
    square = torch.ones(side, side, dtype=dtype, device=device)
    for _ in range(4):
        start = time.perf_counter()
        float((square @ square)[0, 0])
        seconds.append(time.perf_counter() - start)
    return 2 * side**3 / min(seconds)


def estimate_costs(
    run: dict[str, Any], batcher: Batcher, training: Sequence[Clip], scored: Sequence[Clip]
) -> dict[str, float]:
    """Hours, and gigabytes of each device's memory and of disk. `run` is from `describe_run`."""
    config, dtype = batcher.config, getattr(torch, run["dtype"])
    with torch.device("meta"):
        vlm = AutoModelForImageTextToText.from_config(config.vlm_config)
    language = sum(weight.numel() for weight in batcher.backbone.language_model(vlm).layers.parameters())
    vision = sum(weight.numel() for weight in batcher.backbone.vision_tower(vlm).parameters())
    frames = {view.frame for clip in training for view in clip.views.values()}
    frame_tokens = patches = frame_bytes = 0
    if example := next((frame for frame in frames if frame.exists()), None):
        rows, columns = batcher.shape_of(batcher.image(example))
        frame_tokens, frame_bytes = rows * columns, len(example.read())
        patches = int(batcher.grids_of([(rows, columns)]).prod())

    stages = {name: step for name, step in run["steps"].items() if "tokens" in step}
    longest = max(step["tokens_per_sample"] for step in stages.values())
    samples = {name: step["steps"] * step["batch"] * _RUNS_OF.get(name, 1) for name, step in run["steps"].items()}
    plans = _VARIANTS * len(scored)
    flop = sum(6 * language * samples[name] * step["tokens_per_sample"] for name, step in stages.items())
    flop += 2 * vision * patches * (len(frames) + 3 * plans) + 2 * language * 2 * longest * plans
    flop += samples.get("encoder", 0) * _ENCODER_FLOP * (language > 1e8)
    seconds = flop / (_EFFICIENCY * _matrix_rate(dtype)) + _SECONDS_A_SAMPLE * (sum(samples.values()) + plans)

    text = config.get_text_config()
    activations = 3 * longest * text.hidden_size * (text.num_hidden_layers + 40) + 4 * 256 * text.vocab_size
    memory = (vlm.num_parameters() + activations) * dtype.itemsize + _RUNTIME_BYTES
    tokens_on_disk = len(frames) * frame_tokens * text.hidden_size * dtype.itemsize
    disk = tokens_on_disk + 3 * 6 * run["clips"]["knowledge"] * frame_bytes + 3 * 0.1 * vlm.num_parameters()
    return {"hours": seconds / 3600 / run["processes"], "memory_gb": memory / 1e9, "disk_gb": disk / 1e9}
