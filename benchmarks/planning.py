"""KEPT: a plan at the 2B size, passes for a text answer, the TFSF encoder, a stream's memory, and scaling."""

import os
import resource
import tempfile
import time
from collections import deque
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch.nn import functional
from transformers import pipeline

import kept
from benchmarks.measuring import Row, in_turn
from data_builders.drives.clip_rows import clip_samples
from data_builders.drives.sources import read_clips
from data_builders.files.frames import decode
from data_builders.knowledge.store import save_dataset
from kept.batching import Example
from kept.encoder.modeling import to_pixels
from kept.evaluation.predictions import path_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.keys import KeyMaker
from kept.knowledge import build_knowledge_base
from kept.planner import KeptPlanner
from kept.plans import PlanOptions
from kept.retrieval import Retriever, open_retriever
from tests.kept.plain import allowed_after, plain_answer, plain_batch
from tests.qwen_checkpoints import QWEN2_VL_2B, write_checkpoint

IMAGE_SIZE = [252, 448]  # 144 tokens a frame
ROUNDS = int(os.environ.get("BENCH_ROUNDS", "3"))
"""Of the slow parts."""


def _stock_answer(planner, clip, exemplars):
    """`generate` on the stock model, under the same grammar, so that the answer has its full length."""
    tokenizer, vlm = planner.batcher.tokenizer, planner.model.vlm
    batch = planner.batcher([Example(planner.prompt(clip, exemplars))])
    inputs = {name: batch[name] for name in ("input_ids", "attention_mask", "pixel_values", "image_grid_thw")}
    start = inputs["input_ids"].shape[1]
    tokens = vlm.generate(
        **inputs,
        mm_token_type_ids=(inputs["input_ids"] == vlm.config.image_token_id).int(),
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
    batch = planner.batcher([Example(planner.prompt(clip, exemplars))], planner.caches.vision)
    ids = torch.cat([batch["input_ids"], torch.tensor([tokens[:-1]])], dim=1)
    logits = model(**batch | {"input_ids": ids, "attention_mask": None}, logits_to_keep=len(tokens)).logits[0].float()
    return max(float(row[allowed_after(tokenizer, tokens[:n])].max() - row[tokens[n]]) for n, row in enumerate(logits))


class _InStoredOrder(Retriever):
    """So that the same two exemplars make the same prompt, whichever is the nearer."""

    def search(self, *arguments, **options):
        return list(map(sorted, super().search(*arguments, **options)))


def full_size():
    with tempfile.TemporaryDirectory() as name:
        write_checkpoint(Path(name) / "qwen", QWEN2_VL_2B)
        model, keys = kept.KeptModel.from_pretrained(Path(name) / "qwen"), KeyMaker(None)
        model.config.image_size, model.config.plans_with_head = IMAGE_SIZE, True
        known, clips = read_clips(["sim:1"]).with_future().clips, read_clips(["sim:0"]).clips
        # Two knowledge bases of two clips each: changing between them makes all exemplars new.
        pairs = [known[:2], known[2:4]]
        bases = [
            _InStoredOrder(build_knowledge_base(pair, Path(name) / str(n), keys), keys) for n, pair in enumerate(pairs)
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
            clip = next(steps)
            (made,) = planner.plan([clip])
            shown = [head.retriever.clip(head.retriever.base.rows[name]) for name, _ in made.exemplars]
            last.update(clip=clip, exemplars=shown, reused=head.caches.prefix.reused)
            return made, dict(last)

        paths = {
            "unchanged": lambda _: plan(head, False),
            "new": lambda _: plan(head, True),
            "text": lambda _: plan(text, True),
            "stock": lambda _: _stock_answer(text, last["clip"], last["exemplars"]),
        }
        seconds, results = in_turn(paths, ROUNDS, warm=False)
        (made, scene), (theirs, prompt_tokens) = results["text"][-1], results["stock"][-1]
        ours = head.batcher.tokenizer.encode(made.answer.removesuffix("}}"))
        shortfall = _shortfall(text, scene["clip"], scene["exemplars"], ours)
    same = next((n for n, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b), len(ours))
    notes = {
        "prompt_tokens": prompt_tokens,
        "answer_tokens": len(theirs),
        "same_first_tokens": same,
        "logit_shortfall": shortfall,
    }
    works = {"new": "head, new exemplars", "unchanged": "head, exemplars unchanged", "text": "text, new exemplars"}
    # In bfloat16, sums depend on how tokens are grouped into passes, so a near tie can fall either way.
    return [
        Row(
            f"a plan at the 2B size: {work}",
            seconds["stock"],
            seconds[name],
            shortfall < 0.1,
            {"reused_tokens": [scene["reused"] for _, scene in results[name]]} | (notes if name == "text" else {}),
        )
        for name, work in works.items()
    ]


def _bundled(**options):
    model = kept.KeptModel.from_pretrained("bundled")
    return KeptPlanner(model, open_retriever(model.folder, None, None, "cpu"), PlanOptions(**options))


def passes():
    planner, plain, ours, agrees = _bundled(decoding="text"), [], [], True
    for clip in read_clips(["sim:0-7"]).with_future().clips[::20]:
        before, (answer, tokens) = planner.caches.prefix.passes, plain_answer(planner.model, plain_batch(planner, clip))
        agrees &= planner.plan([clip])[0].answer == answer
        plain.append(tokens + 1)
        ours.append(planner.caches.prefix.passes - before)
    return [Row("forward passes for a text answer, bundled model", plain, ours, agrees, unit="passes")]


@torch.no_grad()
def _as_written(encoder, clip):
    """Equations 1 to 17: every stage is upsampled and concatenated before the 1x1 convolution."""
    pixels = to_pixels(map(decode, clip.frames), encoder.config)
    mean, spread = (torch.tensor(values).view(3, 1, 1) for values in ((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)))
    stages = encoder.backbone((pixels - mean) / spread).feature_maps
    maps = [encoder.frequency(pixels), *(functional.interpolate(s, pixels.shape[2:], mode="bilinear") for s in stages)]
    fused = functional.conv2d(torch.cat(maps, dim=1), torch.cat([part.weight for part in encoder.fusion], dim=1))
    return encoder.encode_sequence(encoder.fusion_norm(fused).relu().mean(dim=(2, 3))[None])[0].numpy()


def tfsf():
    torch.manual_seed(0)
    keys, clips = KeyMaker(kept.TFSFModel(kept.TFSFConfig())), read_clips(["sim:0"]).clips
    paths = {
        "written": lambda n: _as_written(keys.encoder, clips[n + 1]),
        "ours": lambda n: keys.keys([clips[n + 1]])[0, :128],
    }
    seconds, results = in_turn(paths, 5)
    error = float(abs(np.array(results["written"]) - results["ours"]).max())
    return [
        Row("TFSF with Swin-Tiny, a clip in a stream", *seconds.values(), error < 1e-4, {"largest_difference": error})
    ]


def stream_memory():
    kept.register()
    stream, rng, resident = pipeline("trajectory-planning").stream(), np.random.default_rng(0), {}
    for step in range(1, 2501):
        stream(rng.integers(0, 255, (80, 160, 3), np.uint8), (4.0 * step, 0, 0))
        resident[step] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    work = "a stream's peak memory after 500 new frames (baseline), and after 2,000 more"
    return [Row(work, [resident[500]], [resident[2500]], resident[2500] < 1.01 * resident[500], unit="MB")]


def scaling():
    def seconds(work, drives):
        with tempfile.TemporaryDirectory() as name:
            start = time.perf_counter()
            work(read_clips([f"sim:1-{drives}"]).with_future().clips, Path(name) / "out", _bundled())
            return time.perf_counter() - start

    works = {
        "prepare": lambda clips, out, _: save_dataset(clip_samples([replace(c, views={}) for c in clips]), out),
        "kb build": lambda clips, out, planner: build_knowledge_base(clips, out, planner.retriever.keys),
        "evaluate": lambda clips, _, planner: score(clips, list(map(path_of, plan_all(planner, clips)))),
    }
    deque(seconds(work, 1) for work in works.values())  # imports
    rows = [(name, seconds(work, 40), seconds(work, 4)) for name, work in works.items()]
    return [Row(f"{name}: 40 drives (baseline) against 4", [many], [few], many < 12 * few) for name, many, few in rows]
