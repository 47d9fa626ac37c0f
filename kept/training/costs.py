"""About what a run and its ablations will take, from their arithmetic and this device's speed."""

import time
from collections.abc import Sequence
from typing import Any

import torch

from data_builders.drives.clip import Clip
from data_builders.runtime.sharding import process_state
from kept.batching import Batcher
from kept.training.peak_memory import weightless

_EFFICIENCY = 0.35  # of a large matrix product's rate
_SECONDS_A_SAMPLE = 0.02  # beside the arithmetic
_ENCODER_FLOP = 1e12  # a clip's two views of seven frames through Swin-Tiny, forward and back
_RUNS_OF = {"b": 2, "c": 3}  # with the stage ablations
_VARIANTS = 18
_SECONDS_A_LAYER = 0.1  # for the hundred short passes of a written answer, whose time goes to launching kernels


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
    """Return the hours, and the gigabytes of each device's memory and of disk.

    `run` is from `describe_run`, and its `evaluation` from `describe_planning` for the longest prompts.
    """
    config, dtype, evaluation = batcher.config, getattr(torch, run["dtype"]), run["evaluation"]
    vlm = weightless(config)
    language = sum(weight.numel() for weight in batcher.backbone.language_model(vlm).layers.parameters())
    vision = sum(weight.numel() for weight in batcher.backbone.vision_tower(vlm).parameters())
    frames = {view.frame for clip in training for view in clip.views.values()}
    frame_tokens = patches = frame_bytes = 0
    if example := next((frame for frame in frames if frame.exists()), None):
        rows, columns = batcher.shape_of(batcher.image(example))
        frame_tokens, frame_bytes = rows * columns, len(example.read())
        patches = int(batcher.grids_of([(rows, columns)]).prod())

    stages = {name: step for name, step in run["steps"].items() if "tokens" in step}
    samples = {name: step["steps"] * step["batch"] * _RUNS_OF.get(name, 1) for name, step in run["steps"].items()}
    plans = _VARIANTS * len(scored)
    flop = sum(6 * language * samples[name] * step["tokens_per_sample"] for name, step in stages.items())
    flop += 2 * vision * patches * len(frames) + samples.get("encoder", 0) * _ENCODER_FLOP * (language > 1e8)
    seconds = flop / (_EFFICIENCY * _matrix_rate(dtype)) + _SECONDS_A_SAMPLE * sum(samples.values())

    # The average prompt is half as long as the longest, and about three of its frames are not in the cache.
    text, planning_rate = config.get_text_config(), _EFFICIENCY * _matrix_rate(getattr(torch, evaluation["dtype"]))
    a_plan = (2 * vision * patches * 3 + language * evaluation["tokens_per_sample"]) / planning_rate
    seconds += plans * (a_plan + _SECONDS_A_LAYER * text.num_hidden_layers)

    memory_gb = max(step["memory_gb"] for step in (*run["steps"].values(), evaluation))
    tokens_on_disk = len(frames) * frame_tokens * text.hidden_size * dtype.itemsize
    disk = tokens_on_disk + 3 * 6 * run["clips"]["knowledge"] * frame_bytes + 3 * 0.1 * vlm.num_parameters()
    return {"hours": seconds / 3600 / run["processes"], "memory_gb": memory_gb, "disk_gb": disk / 1e9}
