"""KEPT on pretrained SmolVLM-256M, on 16:9 frames: plans, OpenVINO's bare network, and a training step."""

import copy
import math
import os
import sys
import tempfile
import time
from contextlib import redirect_stdout
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerCallback
from trl import SFTConfig, SFTTrainer

from benchmarks.arithmetic import frame_flops, language_flops
from benchmarks.full_size import compare_plans, gap_from_uncached, with_a_head_that_reads
from benchmarks.measuring import Row, device, in_turn
from data_builders.files.frames import BytesFrame, decode, encode
from data_builders.places.backbones import BackboneDescriptor
from data_builders.reading.clips import read_clips
from data_builders.runtime.compiled import SWITCH
from kept.batching import Batcher
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.localization import StreamLocalizer
from kept.retrieval.retriever import Retriever
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from kept.training.visual_tokens import RunTokens
from prompts.templates import Templates
from tests.kept.plain import drafts_with

NAME = "HuggingFaceTB/SmolVLM-256M-Instruct"
_ROUNDING = {torch.float32: 0.05, torch.float16: 0.25, torch.bfloat16: 0.25}
"""The gap from an uncached plan that rounding explains. A plan that ignored its prompt would have a gap of 1."""
_INT8_GAP = 0.5
_CAMERA = 512, 288


def _load(layout):
    """In the paper's layout a frame is stretched to a square, as the stock model needs it."""
    model = load_model(NAME, device())
    model.config.update({"layout": layout, "plans_with_head": True, "candidates": 0})
    model.config.keeps_frame_shape = layout == "fast"
    model.templates = Templates.load("fast" if layout == "fast" else "default")
    return with_a_head_that_reads(model)


def _wide_clips(source, count):
    wide = cache(lambda frame: BytesFrame(encode(decode(frame).resize(_CAMERA), "JPEG", quality=90)))
    return [replace(clip, frames=tuple(map(wide, clip.frames))) for clip in read_clips([source]).clips[:count]]


class _FastStream:
    """Each call plans the next clip of a drive, with its own two exemplars."""

    def __init__(self, folder, int8=False):
        keys, model = PlaceKeys(), _load("fast")
        retriever = Retriever.of(build_knowledge_base(_wide_clips("sim:1", 12), folder, keys), keys)
        self.planner = KeptPlanner(model, retriever, PlanOptions(int8=int8))
        self.localizer = StreamLocalizer()
        self.clips = iter(_wide_clips("sim:0", 24))
        self(0)

    def __call__(self, _):
        self.clip = next(self.clips)
        return self.planner.plan([self.clip], self.localizer)[0]

    def tokens(self):
        """How many the last plan computed, and how many it found in the cache."""
        prefix = self.planner.caches.prefix
        return len(prefix.prompt) - prefix.reused, prefix.reused


def _agreement(stream, plan):
    """Return whether the stream's last plan is that of one plain pass in PyTorch, and notes on it."""
    planner, (new, cached) = stream.planner, stream.tokens()
    gap = gap_from_uncached(planner, stream.clip, plan)
    operations = frame_flops(planner.model, planner.batcher, stream.clip.frames[-1])
    notes = {"new_tokens": new, "cached_tokens": cached, "frame_gflop": operations / 1e9}
    notes |= {"gflop": (operations + language_flops(planner.model, new, cached)) / 1e9, "gap_from_uncached": gap}
    bound = _INT8_GAP if planner.options.int8 else _ROUNDING[planner.model.dtype]
    return gap < bound, notes | planner.settings()["engines"]


def plans():
    with tempfile.TemporaryDirectory() as name:
        fast = _FastStream(Path(name))
        rows = compare_plans(_load("paper"), "SmolVLM", rounds=2)
        seconds, results = in_turn({"fast": fast}, 9)
    return [
        *rows,
        Row("a plan on SmolVLM: fast", rows[0].baseline, seconds["fast"], *_agreement(fast, results["fast"][-1])),
    ]


class _Pass(torch.nn.Module):
    """One frame through the vision tower, and then that many tokens through the language model, with no cache."""

    def __init__(self, model, grids):
        super().__init__()
        self.vlm, self.backbone, self.grids = model.vlm, model.backbone, grids

    def forward(self, pixels, others):
        embeddings = torch.cat([others, self.backbone.encode(self.vlm, pixels, self.grids)[0][None]], dim=1)
        positions = torch.arange(embeddings.shape[1]).expand(1, 1, -1)
        return self.backbone.run(self.vlm, embeddings, positions, use_cache=False).last_hidden_state[:, -1]


def _bare_networks(stream):
    """The network of the stream's last plan in OpenVINO's two 8-bit forms, with nothing around it."""
    import nncf
    import openvino

    model, batcher = copy.deepcopy(stream.planner.model).float(), stream.planner.batcher
    image = batcher.image(stream.clip.frames[-1])
    others = torch.arange(1000, 1000 + stream.tokens()[0] - math.prod(batcher.shape_of(image)))
    inputs = model.backbone.pixel_values(model.processor, [image]), model.get_input_embeddings()(others)[None]
    network = _Pass(model, batcher.grids_of([batcher.shape_of(image)])).eval()
    exact = openvino.convert_model(network, example_input=inputs, input=[list(each.shape) for each in inputs])
    arrays, core = [each.numpy() for each in inputs], openvino.Core()
    # Only its time is compared, so it needs none of the corrections that make its result better.
    plain = nncf.AdvancedQuantizationParameters(disable_bias_correction=True, smooth_quant_alpha=-1)
    options = {"subset_size": 1, "model_type": nncf.ModelType.TRANSFORMER, "advanced_parameters": plain}
    forms = {
        "calibrated": nncf.quantize(exact, nncf.Dataset([arrays]), **options),
        "with 8-bit weights": nncf.compress_weights(exact.clone(), mode=nncf.CompressWeightsMode.INT8_ASYM),
    }
    settings = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "DYNAMIC_QUANTIZATION_GROUP_SIZE": "128"}
    compiled = {form: core.compile_model(each, "CPU", settings) for form, each in forms.items()}
    return {f"OpenVINO's bare network, {form}": lambda _, run=run: run(arrays) for form, run in compiled.items()}


@torch.no_grad()
def int8():
    """Our whole plan in 8 bits, against itself without, and against the bare network."""
    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        rough = _FastStream(Path(name) / "int8", int8=True)
        others = {"our exact one": _FastStream(Path(name) / "exact")}
        rough(0)
        others |= _bare_networks(rough)
        seconds, results = in_turn({"int8": rough} | others, 11)
    agreement = _agreement(rough, results["int8"][-1])
    return [
        Row(f"a fast int8 plan on SmolVLM against {other}", seconds[other], seconds["int8"], *agreement)
        for other in others
    ]


def place_backbone():
    """A frame's place descriptor from DINOv2-small, against PyTorch in float32."""
    images = [decode(clip.frames[-1]) for clip in _wide_clips("sim:0", 21)]
    ours, plain = BackboneDescriptor("facebook/dinov2-small"), BackboneDescriptor("facebook/dinov2-small")
    with patch.dict(os.environ, {SWITCH: "0"}):
        plain(images[-1:])
    seconds, results = in_turn({"plain": lambda n: plain([images[n]])[0], "ours": lambda n: ours([images[n]])[0]}, 20)
    cosine = float((np.array(results["plain"]) * results["ours"]).sum(axis=1).min())
    return [Row("a DINOv2-small frame", seconds["plain"], seconds["ours"], cosine > 0.999, {"least_cosine": cosine})]


class _StepTimes(TrainerCallback):
    """From the end of one step to the end of the next, so that making the batch counts."""

    def __init__(self):
        self.ends = []

    def on_train_begin(self, *arguments, **options):
        self.ends.append(time.perf_counter())

    on_step_end = on_train_begin


def _step_seconds(trainer):
    trainer.add_callback(times := _StepTimes())
    trainer.args.eval_on_start = False
    loss = trainer.train().training_loss
    return np.diff(times.ends).tolist(), np.isfinite(loss)


def _stock_trainer(model, task, lora, folder):
    """TRL's own trainer, collator and defaults, on the stock model and the paper's prompt."""
    example, _ = task.example(0, None)
    images = [Batcher(model.processor, model.config).image(picture.frame) for picture in example.prompt.pictures]
    answer = [{"role": "assistant", "content": [{"type": "text", "text": example.answer}]}]
    data = Dataset.from_list([{"prompt": example.prompt.messages, "completion": answer, "images": images}])
    model.processor.image_processor.do_image_splitting = False
    model.processor.image_processor.size = {"longest_edge": images[0].width}
    # Checkpointing would send gradients through the frozen vision tower, which takes twice the time and 11 GB.
    tower = model.vlm.model.vision_model
    tower.forward = torch.no_grad()(tower.forward)
    on_cpu = model.device.type == "cpu"
    arguments = SFTConfig(folder, max_steps=1, max_length=None, use_cpu=on_cpu, bf16=not on_cpu, save_strategy="no")
    adapter = LoraConfig(**lora, target_modules=model.backbone.lora_targets.removeprefix(r"vlm\."))
    return SFTTrainer(model.vlm, arguments, train_dataset=data, processing_class=model.processor, peft_config=adapter)


def training_step():
    """Stage C on one sample with two exemplars. Both sides train the same LoRA, with activation checkpointing."""
    changes = ["max_steps=4", "gradient_accumulation_steps=1", "save_strategy=no", "eval_strategy=no"]
    shown = ["c.exemplars=[2]", "c.without_frames=0", "trainer.dataloader_num_workers=0"]
    recipe = load_recipe("default", [*shown, *(f"c.trainer.{change}" for change in changes)])
    clips = read_clips(["sim:0"]).with_future().clips

    def task(model):
        return PlanningTask(
            clips[:1], model.templates, recipe.c, drafts_with(clips, [Exemplar(c, 0.9) for c in clips[20:40:10]])
        )

    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        model = _load("fast")
        tokens = RunTokens(model, Path(name), model.device)
        tokens(clips[0].frames)
        ours, learned = _step_seconds(
            StageTrainer(model, task(model), task(model), recipe.c, recipe, Path(name), True, tokens)
        )
        model = _load("paper")
        theirs, stock_learned = _step_seconds(_stock_trainer(model, task(model), recipe.c.lora, name))
    return [Row("a Stage C step on SmolVLM: fast, with stored tokens", theirs, ours, learned and stock_learned)]
