"""KEPT: passes for a text answer, the TFSF encoder, a stream's memory, and scaling."""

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
from data_builders.files.frames import decode
from data_builders.knowledge.store import save_dataset
from data_builders.reading.clips import read_clips
from kept.encoder.modeling import to_pixels
from kept.evaluation.predictions import path_of
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.keys import KeyMaker
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import open_retriever
from tests.kept.plain import plain_answer


def _bundled():
    model = kept.KeptModel.from_pretrained("bundled")
    return KeptPlanner(model, open_retriever(model.folder, None, None, "cpu"), PlanOptions())


def passes():
    """With no reasoning before the answer, which the plain decoder does not write."""
    model, plain, ours, agrees = kept.KeptModel.from_pretrained("bundled"), [], [], True
    model.config.reasons = False
    planner = KeptPlanner(model, open_retriever(model.folder, None, None, "cpu"), PlanOptions(decoding="text"))
    for clip in read_clips(["sim:0-7"]).with_future().clips[::20]:
        (query,) = map(planner.see, planner.retrieve([clip]))
        branch, before = query.branches[0], planner.caches.prefix.passes
        example = planner.prompt(query.clip_on(branch), branch)
        answer, tokens = plain_answer(planner.model, planner.batcher([example]))
        ((_, made),) = planner.answer([example], [branch.retrieved])
        agrees &= made.text == answer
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
        "kb build": lambda clips, out, planner: build_knowledge_base(clips, out, planner.retriever.rows.keys),
        "evaluate": lambda clips, _, planner: score(clips, list(map(path_of, plan_all(planner, clips)))),
    }
    deque(seconds(work, 1) for work in works.values())  # imports
    rows = [(name, seconds(work, 40), seconds(work, 4)) for name, work in works.items()]
    return [Row(f"{name}: 40 drives (baseline) against 4", [many], [few], many < 12 * few) for name, many, few in rows]
