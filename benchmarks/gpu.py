"""`make gpu`: train and plan at Qwen2-VL-2B's size with random weights, and run the other two models, on one GPU.

It downloads nothing. With `--device cpu` it takes the same steps at a tiny size. Each row is a line of JSON, and the
status is 1 if any row is not `ok`.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import torch
from transformers import pipeline

import kept
import memdccp
import rag_tp
from benchmarks.full_size import compare_plans
from data_builders.drives.clip import constant_velocity
from data_builders.runtime.sharding import release_memory
from kept.planning.loading import load_model, load_planner
from kept.planning.plans import PlanOptions
from kept.training.dry_run import describe_planning
from kept.training.recipe import load_recipe
from tests.checkpoints import QWEN2_VL_2B, TINY_QWEN2_VL, write_checkpoint
from tests.examples import INPUTS, TASKS
from tests.kept.plain import cached_answer, plain_batch

_FEW_STEPS = {"max_steps": 3, "gradient_accumulation_steps": 1, "warmup_steps": 0, "save_strategy": "no"}
_RECIPE = {
    "model.image_size": [364, 672],  # what a frame of nuScenes becomes
    "split": {"encoder": [0, 0.5], "stages": [0, 0.5], "knowledge": [0.5, 0.8], "validation": [0.8, 1]},
    "validation_samples": 2,
    "trainer.dataloader_num_workers": 0,
    "encoder.backbone": {"model_type": "swin"},  # Swin-Tiny, with random weights
    "encoder.trainer": {"max_steps": 3},
    "stage.trainer": _FEW_STEPS,
    "c": {"exemplars": [2], "without_frames": 0.0},
}
_TINY = {
    "model.image_size": [28, 56],
    "dtype": "bfloat16",
    "trainer.bf16": True,
    "encoder.backbone": {"model_type": "swin", "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 1], "window_size": 2},
    "encoder.model": {"image_height": 16, "image_width": 16},
}
_MOST_GAP = 0.1  # of the plan's distance from constant velocity; bfloat16 sums differ with how tokens are grouped


@contextmanager
def _measured(row, device):
    """Add the seconds to `row`, and on a GPU the peak memory, which must be within the row's estimate if it has one."""
    release_memory()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
    start = time.perf_counter()
    yield
    row["seconds"] = round(time.perf_counter() - start, 1)
    if device == "cuda":
        row["peak_gb"] = round(torch.cuda.max_memory_reserved() / 1e9, 1)
        row["ok"] = row["ok"] and row["peak_gb"] <= row.get("estimate_gb", np.inf)


def training(clips, folder, overrides, device):
    for step in ("encoder", "a", "b", "c"):
        arguments = {"data": clips, "out": folder / ("encoder" if step == "encoder" else "run"), "overrides": overrides}
        described = kept.train(step, **arguments, dry_run=True)
        row = {"work": f"train {step}", "dtype": described["dtype"]}
        row["estimate_gb"] = described["steps"][step]["memory_gb"]
        with _measured(row, device):
            loss = kept.train(step, **arguments)["steps"][step]["after"]["loss"]
            row |= {"loss": round(loss, 3), "ok": bool(np.isfinite(loss))}
        yield row


def planning(clips, run, recipe, device, dtype):
    """The largest prompts of `kept reproduce`, and a batch of the shortest."""
    for decoding, top_k, count in (("head", 4, 8), ("head", 0, 8), ("text", 4, 1)):
        options = PlanOptions(top_k, decoding)
        row = {"work": f"plan {count} at top-{top_k}, {decoding}"}
        row["estimate_gb"] = describe_planning(clips, recipe, options, count, dtype)["memory_gb"]
        with _measured(row, device):
            planner = load_planner(run, None, options, device=device, dtype=dtype)
            plans = planner.plan(clips[-count:])
            row["dtype"] = planner.settings()["dtype"]
            row["ok"] = all(np.isfinite(plan.trajectory).all() and len(plan.exemplars) == top_k for plan in plans)
            del planner
        yield row


@torch.no_grad()
def caches(clips, run, device, dtype):
    """Hold the second of two plans, which reuses the first one's frames and prompt, against one plain pass."""
    planner = load_planner(run, None, PlanOptions(2, "head", gate=False), device=device, dtype=dtype)
    model = planner.model
    model.numeric_head.last.weight.normal_(std=0.01)  # after so few steps, it would hardly depend on what it reads
    _, cached = (cached_answer(planner, clip)[:, :2] for clip in clips[-2:])
    batch = {name: value.to(model.device) for name, value in plain_batch(planner, clips[-1]).items()}
    plain = model(**batch)["trajectory"][0, :, :2].cpu().numpy()
    gap = float(abs(cached - plain).max() / abs(plain - constant_velocity(clips[-1].history)[:, :2]).max())
    row = {"work": "the cached against the plain path", "dtype": planner.settings()["dtype"], "gap": round(gap, 4)}
    yield row | {"ok": gap < _MOST_GAP}


def against_stock_generate(run, device, size):
    model = load_model(run, device, "bfloat16")
    model.config.reasons = False  # stock `generate` is held to the grammar of the answer alone
    for row in compare_plans(model, size, rounds=2):
        figures = row.to_json()
        seconds = {"seconds": figures["ours"]["least"], "generate_seconds": figures["baseline"]["least"]}
        yield {"work": row.work, **{name: round(value, 3) for name, value in seconds.items()}, "ok": figures["agrees"]}


def other_models(folder, device):
    """Each trains a few steps on the device. The bundled one must then give there what it gives on the CPU."""
    few = {"max_steps": 3, "per_device_train_batch_size": 8, "eval_steps": 0.99, "save_steps": 0.99}
    steps = {f"{step}.trainer": few for step in ("pretrain", "finetune", "traffic")}
    runs = {
        rag_tp: ("sim:0-9", steps | {"finetune.variations": {"count": 1, "entries": 20}}, "trajectories"),
        memdccp: ("sim:0", {"trainer": few | {"bf16": "auto"}, "validation_samples": 8}, "w"),
    }
    for package, (data, overrides, key) in runs.items():
        name = package.__name__
        row = {"work": f"{name}: train, and infer as on the CPU"}
        with _measured(row, device):
            package.train(data, folder / name, config="small", overrides=overrides)
            package.register()
            trained = pipeline(TASKS[name], model=str(folder / name), device=device)(INPUTS[name])[key]
            here, on_the_cpu = (pipeline(TASKS[name], device=each)(INPUTS[name])[key] for each in (device, "cpu"))
            row["ok"] = bool(np.isfinite(trained).all() and np.allclose(here, on_the_cpu, atol=0.05))
        yield row


def rows(device, folder):
    is_full = device == "cuda"
    write_checkpoint(folder / "base", QWEN2_VL_2B if is_full else TINY_QWEN2_VL | {"torch_dtype": "bfloat16"})
    overrides = _RECIPE | ({} if is_full else _TINY) | {"base": str(folder / "base")}
    clips, run = kept.read_clips("sim:0-9", part="0:0.3").with_future().clips, str(folder / "run")
    yield from training(clips, folder, overrides, device)
    for dtype in ("auto", "bfloat16"):
        yield from planning(clips, run, load_recipe("default", overrides), device, dtype)
        yield from caches(clips, run, device, dtype)
    yield from against_stock_generate(run, device, "Qwen2-VL-2B" if is_full else "a tiny Qwen2-VL")
    yield from other_models(folder, device)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    device, out, are_ok = parser.parse_args().device, sys.stdout, []
    if device == "cpu":
        os.environ["ACCELERATE_USE_CPU"] = "true"
    elif not torch.cuda.is_available():
        parser.error("PyTorch finds no GPU here. `make gpu DEVICE=cpu` takes the same steps at a tiny size.")
    machine = torch.cuda.get_device_name() if device == "cuda" else "cpu"
    print(json.dumps({"device": machine, "torch": torch.__version__}), flush=True)
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        for row in rows(device, Path(scratch)):
            print(json.dumps(row), file=out, flush=True)
            are_ok.append(row["ok"])
    sys.exit(not all(are_ok))


if __name__ == "__main__":
    main()
