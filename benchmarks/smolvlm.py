"""KEPT on pretrained SmolVLM-256M, with frames of 512 x 512: plans, other runtimes, and a training step."""

import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import TrainerCallback
from trl import SFTConfig, SFTTrainer

from benchmarks.arithmetic import frame_flops, language_flops
from benchmarks.full_size import compare_plans
from benchmarks.measuring import Row, device, in_turn
from data_builders.reading.clips import read_clips
from kept.batching import Batcher
from kept.loading import load_model
from kept.planner import KeptPlanner
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from kept.training.visual_tokens import RunTokens
from prompts.templates import Templates

NAME = "HuggingFaceTB/SmolVLM-256M-Instruct"


def _load(layout):
    """With an untrained head, which costs what a trained one does."""
    model = load_model(NAME, device())
    model.config.layout, model.config.plans_with_head = layout, True
    model.templates = Templates.load("fast" if layout == "fast" else "default")
    return model


class _FastStream:
    """Each call plans the next clip of a drive, with its own two exemplars."""

    def __init__(self, folder):
        keys, known = PlaceKeys(), read_clips(["sim:1"]).with_future().clips
        self.planner = KeptPlanner(_load("fast"), Retriever(build_knowledge_base(known, folder, keys), keys))
        self.clips = iter(read_clips(["sim:0"]).clips)
        self(0)

    def __call__(self, _):
        self.clip = next(self.clips)
        return self.planner.plan([self.clip])[0]

    def tokens(self):
        """How many the last plan computed, and how many it found in the cache."""
        prefix = self.planner.caches.prefix
        return len(prefix.prompt) - prefix.reused, prefix.reused


def _matrix_rate(like):
    """The best of several large products, in operations a second."""
    square = torch.randn(2048, 2048).to(like)
    seconds, _ = in_turn({"product": lambda _: float((square @ square)[0, 0])}, 9)
    return 2 * 2048**3 / min(seconds["product"])


def plans():
    with tempfile.TemporaryDirectory() as name:
        fast = _FastStream(Path(name))
        rows = compare_plans(_load("paper"), "SmolVLM", rounds=2)
        seconds, results = in_turn({"fast": fast}, 9)
    model, (new, cached) = fast.planner.model, fast.tokens()
    frame = frame_flops(model, fast.planner.batcher, fast.clip.frames[-1])
    rate, planned = _matrix_rate(model.vlm.lm_head.weight), not any(plan.fallback for plan in results["fast"])
    operations = frame + language_flops(model, new, cached)
    notes = {"new_tokens": new, "cached_tokens": cached, "gflop": operations / 1e9, "frame_gflop": frame / 1e9}
    return [
        *rows,
        Row("a plan on SmolVLM: fast", rows[0].baseline, seconds["fast"], planned, notes),
        Row("the same against its arithmetic", [operations / rate], seconds["fast"], planned, {"gflops": rate / 1e9}),
    ]


class _Pass(torch.nn.Module):
    """One frame through the vision tower, and then that many tokens through the language model, with no cache."""

    def __init__(self, model):
        super().__init__()
        self.vlm, self.backbone = model.vlm, model.backbone

    def forward(self, pixels, others):
        embeddings = torch.cat([others, self.backbone.encode(self.vlm, pixels, None)[0][None]], dim=1)
        positions = torch.arange(embeddings.shape[1]).expand(1, 1, -1)
        return self.backbone.run(self.vlm, embeddings, positions, use_cache=False).last_hidden_state[:, -1]


@torch.no_grad()
def runtimes():
    """Our whole plan against the bare network in ONNX Runtime and, if it is installed, OpenVINO. All in float32."""
    import onnxruntime

    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        fast, file = _FastStream(Path(name) / "kb"), f"{name}/pass.onnx"
        fast(0)
        model, network = fast.planner.model, _Pass(fast.planner.model).eval()
        pixels = model.backbone.pixel_values(model.processor, [fast.planner.batcher.image(fast.clip.frames[-1])])
        inputs = pixels, model.get_input_embeddings()(torch.arange(1000, 1000 + fast.tokens()[0] - 64))[None]
        torch.onnx.export(network, inputs, file, input_names=["pixels", "others"], verbose=False)
        arrays = {"pixels": inputs[0].numpy(), "others": inputs[1].numpy()}
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows whatever runs next
        session = onnxruntime.InferenceSession(file, options)
        paths = {"ours": fast, "ONNX Runtime": lambda _: session.run(None, arrays)[0]}
        try:
            import openvino

            settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": torch.get_num_threads()}
            compiled = openvino.Core().compile_model(file, "CPU", settings)
            paths["OpenVINO"] = lambda _: compiled(arrays)[0]
        except ImportError:
            print("OpenVINO is not installed, so it is left out.", file=sys.stderr)
        seconds, results = in_turn(paths, 11)
    expected = network(*inputs).numpy()
    return [
        Row(
            f"a fast plan on SmolVLM against {other}",
            seconds[other],
            seconds["ours"],
            np.allclose(results[other][0], expected, atol=0.02),
        )
        for other in list(paths)[1:]
    ]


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
        return PlanningTask(clips[:1], model.templates, recipe.c, lambda _: [Exemplar(c, 0.9) for c in clips[20:40:10]])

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
