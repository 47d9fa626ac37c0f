"""One LoRA step and one plan at Qwen2-VL-2B's full size, with random weights.

Run from the repository: python -m benchmarks.full_size
"""

import json
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

from benchmarks.planning import IMAGE_SIZE
from data_builders.drives.sources import read_clips
from kept.keys import KeyMaker
from kept.knowledge import build_knowledge_base
from kept.modeling import KeptModel
from kept.planner import KeptPlanner
from kept.retrieval import Retriever
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from tests.qwen_checkpoints import QWEN2_VL_2B, write_checkpoint


def _load(folder: Path) -> KeptModel:
    model = KeptModel.from_pretrained(folder / "qwen")
    model.config.image_size = IMAGE_SIZE
    return model


def _write(folder: Path) -> None:
    write_checkpoint(folder / "qwen", QWEN2_VL_2B)


def _lora_step(folder: Path) -> dict[str, float]:
    """Stage C as in the paper: seven frames, no exemplars, one sample, with activation checkpointing."""
    changes = ["max_steps=1", "gradient_accumulation_steps=1", "warmup_steps=0", "save_strategy=no", "eval_strategy=no"]
    recipe = load_recipe("paper", ["trainer.dataloader_num_workers=0", *(f"c.trainer.{c}" for c in changes)])
    model = _load(folder)
    task = PlanningTask(read_clips(["sim:0"]).with_future().clips, model.templates, recipe.c)
    trainer = StageTrainer(model, task, task, recipe.c, recipe, folder / "checkpoints", lora=True)
    trainer.args.eval_on_start = False
    start = time.perf_counter()
    loss = trainer.train().training_loss
    seconds = time.perf_counter() - start
    changed = [bool(weight.any()) for name, weight in model.named_parameters() if "lora_B" in name]
    return {"seconds": seconds, "loss": loss, "adapters_changed": sum(changed), "adapters": len(changed)}


def _plan(folder: Path) -> dict[str, float]:
    """Top-2 with the head: 21 frames in one forward pass."""
    model, keys = _load(folder), KeyMaker(None)
    model.config.plans_with_head = True
    base = build_knowledge_base(read_clips(["sim:1"]).with_future().clips, folder / "kb", keys)
    planner, clips = KeptPlanner(model, Retriever(base, keys)), read_clips(["sim:0"]).clips[:1]
    start = time.perf_counter()
    (plan,) = planner.plan(clips)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "exemplars": len(plan.exemplars), "parameters": model.num_parameters()}


def _with_peak_memory(work, folder: Path) -> dict[str, float]:
    return work(folder) | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9}


def main() -> None:
    # A process for each part, so that each peak is its own.
    with (
        tempfile.TemporaryDirectory() as name,
        multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
    ):
        pool.apply(_write, [Path(name)])
        parts = {"lora_step": _lora_step, "plan": _plan}
        print(json.dumps({part: pool.apply(_with_peak_memory, [work, Path(name)]) for part, work in parts.items()}))


if __name__ == "__main__":
    main()
