"""KEPT at Qwen2-VL-2B's full size, with random weights: a LoRA step, and plans against the stock model."""

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import torch

from benchmarks.measuring import Row, device, in_turn
from data_builders.drives.clip import constant_velocity
from data_builders.files.outputs import staged
from data_builders.reading.clips import read_clips
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.keys import KeyMaker
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from tests.checkpoints import QWEN2_VL_2B, write_checkpoint
from tests.kept.plain import allowed_after, example_with

CHECKPOINT = Path("runs/qwen2-vl-2b-random")
IMAGE_SIZE = [252, 448]  # 144 tokens a frame
ROUNDS = int(os.environ.get("BENCH_ROUNDS", "3"))


def write_once():
    if not CHECKPOINT.exists():
        with staged(CHECKPOINT) as scratch:
            write_checkpoint(scratch, QWEN2_VL_2B)


def _load():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # so that its peak is not ours
        pool.submit(write_once).result()
    model = load_model(str(CHECKPOINT), device())
    model.config.image_size, model.config.plans_with_head = IMAGE_SIZE, True
    return with_a_head_that_reads(model)


def with_a_head_that_reads(model):
    """An untrained head ends in zeros, and gives constant velocity whatever it reads. No check could then fail."""
    torch.manual_seed(0)
    for weight in model.numeric_head.parameters():
        if weight.ndim == 2 and not weight.any():
            torch.nn.init.normal_(weight, std=0.01)
    return model


@torch.no_grad()
def gap_from_uncached(planner, clip, plan):
    """How far `plan` is from that of one plain pass, over how far that is from constant velocity."""
    batch = planner.batcher([planner.prompt(clip, planner.retrieve([clip])[0].branches[0])])
    plain = planner.model(**{name: value.to(planner.model.device) for name, value in batch.items()})["trajectory"]
    plain = plain[0, :, :2].float().cpu().numpy()
    return float(abs(plan.trajectory[:, :2] - plain).max() / abs(plain - constant_velocity(clip.history)[:, :2]).max())


def lora_step():
    """Stage C as in the paper: seven frames, no exemplars, one sample, with activation checkpointing."""
    changes = ["max_steps=1", "gradient_accumulation_steps=1", "warmup_steps=0", "save_strategy=no", "eval_strategy=no"]
    recipe = load_recipe("paper", ["trainer.dataloader_num_workers=0", *(f"c.trainer.{c}" for c in changes)])
    model = _load()
    task = PlanningTask(read_clips(["sim:0"]).with_future().clips, model.templates, recipe.c)
    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        trainer = StageTrainer(model, task, task, recipe.c, recipe, Path(name), lora=True)
        trainer.args.eval_on_start, start = False, time.perf_counter()
        loss = trainer.train().training_loss
        seconds = time.perf_counter() - start
    changed = [bool(weight.any()) for name, weight in model.named_parameters() if "lora_B" in name]
    notes = {"loss": loss, "adapters_changed": sum(changed), "parameters": model.num_parameters()}
    return [Row("one LoRA step at the 2B size", [], [seconds], all(changed), notes)]


class _InStoredOrder(Retriever):
    """So that the same two exemplars make the same prompt, whichever is the nearer."""

    def retrieve(self, *arguments, **options):
        return [
            found.only(sorted(found, key=lambda exemplar: self.base.rows[exemplar.clip.id]))
            for found in super().retrieve(*arguments, **options)
        ]


@contextmanager
def _with_two_exemplars():
    keys = KeyMaker(None)
    with tempfile.TemporaryDirectory() as name:
        base = build_knowledge_base(read_clips(["sim:1"]).with_future().clips[:2], Path(name) / "kb", keys)
        yield KeptPlanner(_load(), _InStoredOrder.of(base, keys))


def first_plan():
    """Top-2 with the head and nothing cached."""
    clips = read_clips(["sim:0"]).clips[:1]
    with _with_two_exemplars() as planner:
        seconds, results = in_turn({"cold": lambda _: planner.plan(clips)[0]}, 1, warm=False)
    notes = {"distinct_frames": len(planner.caches.vision.cache)}
    return [Row("a first plan at the 2B size", [], seconds["cold"], len(results["cold"][0].exemplars) == 2, notes)]


def int8_plans():
    """Our own path with and without int8, with exemplars unchanged. They run one after the other, to save memory."""
    clips, seconds = iter(read_clips(["sim:0"]).clips), {}
    with _with_two_exemplars() as exact:
        rough = KeptPlanner(exact.model, exact.retriever, PlanOptions(int8=True), exact.caches)
        for name, planner in (("exact", exact), ("int8", rough)):
            seconds |= in_turn({name: lambda _, planner=planner: planner.plan([next(clips)])}, ROUNDS)[0]
        (clip,) = read_clips(["sim:2"]).clips[:1]
        gap = gap_from_uncached(exact, clip, rough.plan([clip])[0])
    notes = {"gap_from_uncached": gap} | rough.settings()["engines"]
    return [Row("a plan at the 2B size, exemplars unchanged: int8", *seconds.values(), gap < 0.2, notes)]


def _stock_answer(planner, clip, exemplars):
    """`generate` on the stock model, under the same grammar, so that the answer has its full length."""
    tokenizer, vlm = planner.batcher.tokenizer, planner.model.vlm
    batch = planner.batcher([example_with(planner, clip, exemplars)])
    inputs = {name: batch[name] for name in ("input_ids", "attention_mask", "pixel_values", "image_grid_thw")}
    if vlm.config.model_type == "idefics3":
        del inputs["image_grid_thw"]
        inputs["pixel_values"] = inputs["pixel_values"][None]
    else:
        inputs["mm_token_type_ids"] = (inputs["input_ids"] == vlm.config.image_token_id).int()
    inputs = {name: value.to(vlm.device) for name, value in inputs.items()}
    start = inputs["input_ids"].shape[1]
    tokens = vlm.generate(
        **inputs,
        do_sample=False,
        max_new_tokens=400,
        eos_token_id=tokenizer.eos_token_id,
        prefix_allowed_tokens_fn=lambda _, ids: allowed_after(tokenizer, ids[start:]) or [tokenizer.eos_token_id],
    )
    return tokens[0, start:-1].tolist(), start


@torch.no_grad()
def _shortfall(planner, clip, exemplars, tokens):
    """By how much at most the logit of a token of ours is below the best allowed one, in one plain pass."""
    model, tokenizer = planner.model, planner.batcher.tokenizer
    batch = planner.batcher([example_with(planner, clip, exemplars)], planner.caches.vision)
    ids = torch.cat([batch["input_ids"], torch.tensor([tokens[:-1]])], dim=1)
    batch = {
        name: v if name == "image_tokens" else v.to(model.device) for name, v in (batch | {"input_ids": ids}).items()
    }
    logits = model(**batch | {"attention_mask": None}, logits_to_keep=len(tokens)).logits[0].float()
    return max(float(row[allowed_after(tokenizer, tokens[:n])].max() - row[tokens[n]]) for n, row in enumerate(logits))


def plans():
    return compare_plans(_load(), "Qwen2-VL-2B", ROUNDS)


def compare_plans(model, size, rounds):
    """Our exact paths against stock `generate`, all on the paper's layout."""
    with tempfile.TemporaryDirectory() as name:
        keys = KeyMaker(None)
        known, clips = read_clips(["sim:1"]).with_future().clips, read_clips(["sim:0"]).clips
        # Two knowledge bases of two clips each: changing between them makes all exemplars new.
        pairs = [known[:2], known[2:4]]
        bases = [
            _InStoredOrder.of(build_knowledge_base(pair, Path(name) / str(n), keys), keys)
            for n, pair in enumerate(pairs)
        ]
        head = KeptPlanner(model, bases[0])
        text = KeptPlanner(model, bases[0], PlanOptions(decoding="text"), head.caches)
        for retriever in bases:
            head.caches.vision.store(retriever.base)
        head.plan(clips[:1])
        steps, last = iter(clips[1:]), {}

        def plan(planner, new):
            if new:
                head.retriever = text.retriever = bases[bases[0] is head.retriever]
            clip, before = next(steps), head.caches.prefix.passes
            (made,) = planner.plan([clip])
            last.update(
                clip=clip, exemplars=planner.retrieve([clip])[0].branches[0].retrieved, reused=head.caches.prefix.reused
            )
            last["passes"] = head.caches.prefix.passes - before
            return made, dict(last)

        paths = {
            "unchanged": lambda _: plan(head, False),
            "new": lambda _: plan(head, True),
            "text": lambda _: plan(text, True),
            "stock": lambda _: _stock_answer(text, last["clip"], last["exemplars"]),
        }
        seconds, results = in_turn(paths, rounds, warm=False)
        (made, scene), (theirs, prompt_tokens) = results["text"][-1], results["stock"][-1]
        ours = head.batcher.tokenizer.encode(made.answer.removesuffix("}}"))
        shortfall = _shortfall(text, scene["clip"], scene["exemplars"], ours)
    same = next((n for n, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), len(ours))
    notes = {
        "dtype": str(model.dtype),
        **text.settings()["engines"],
        "prompt_tokens": prompt_tokens,
        "answer_tokens": len(theirs),
        "passes": scene["passes"],
        "same_first_tokens": same,
        "logit_shortfall": shortfall,
    }
    works = {"new": "head, new exemplars", "unchanged": "head, exemplars unchanged", "text": "text, new exemplars"}
    # In bfloat16, sums depend on how tokens are grouped into passes, so a near tie can fall either way.
    return [
        Row(
            f"a plan on {size}: {work}",
            seconds["stock"],
            seconds[name],
            shortfall < 0.1,
            {"reused_tokens": [scene["reused"] for _, scene in results[name]]} | (notes if name == "text" else {}),
        )
        for name, work in works.items()
    ]
