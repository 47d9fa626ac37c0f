"""KEPT on pretrained SmolVLM-256M, with frames of 512 x 512: plans, other runtimes, and a training step."""

import copy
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
from benchmarks.full_size import compare_plans, gap_from_uncached, with_a_head_that_reads
from benchmarks.measuring import Row, device, in_turn
from data_builders.reading.clips import read_clips
from kept.batching import Batcher
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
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


def _load(layout):
    model = load_model(NAME, device())
    model.config.update({"layout": layout, "plans_with_head": True, "candidates": 0})
    model.templates = Templates.load("fast" if layout == "fast" else "default")
    return with_a_head_that_reads(model)


class _FastStream:
    """Each call plans the next clip of a drive, with its own two exemplars."""

    def __init__(self, folder, int8=False, side=512):
        keys, known, model = PlaceKeys(), read_clips(["sim:1"]).with_future().clips[:12], _load("fast")
        model.config.image_size = [side, side]
        retriever = Retriever.of(build_knowledge_base(known, folder, keys), keys)
        self.planner = KeptPlanner(model, retriever, PlanOptions(int8=int8))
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
    rate, gap = _matrix_rate(model.vlm.lm_head.weight), gap_from_uncached(fast.planner, fast.clip, results["fast"][-1])
    planned = gap < _ROUNDING[model.dtype]
    operations = frame + language_flops(model, new, cached)
    notes = {"new_tokens": new, "cached_tokens": cached, "gflop": operations / 1e9, "frame_gflop": frame / 1e9}
    notes["gap_from_uncached"] = gap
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


def _exported(fast, file):
    """The bare network of a stream's next plan in float32, with its inputs as tensors and as arrays."""
    fast(0)
    model, network = fast.planner.model, _Pass(copy.deepcopy(fast.planner.model).float()).eval()
    pixels = model.backbone.pixel_values(model.processor, [fast.planner.batcher.image(fast.clip.frames[-1])])
    inputs = pixels, model.get_input_embeddings()(torch.arange(1000, 1000 + fast.tokens()[0] - 64))[None].float()
    torch.onnx.export(network, inputs, file, input_names=["pixels", "others"], verbose=False)
    return network, inputs, {"pixels": inputs[0].numpy(), "others": inputs[1].numpy()}


def _session(file):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows whatever runs next
    return onnxruntime.InferenceSession(file, options)


@torch.no_grad()
def runtimes():
    """Our whole plan against the bare network in ONNX Runtime and, if it is installed, OpenVINO, in float32."""
    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        fast, file = _FastStream(Path(name) / "kb"), f"{name}/pass.onnx"
        (network, inputs, arrays), session = _exported(fast, file), _session(file)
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


def _eight_bit_runtimes(file, arrays):
    """The exported network in each runtime's own 8-bit form."""
    from onnxruntime.quantization import quantize_dynamic

    quantize_dynamic(file, f"{file}.int8", op_types_to_quantize=["MatMul"])
    session = _session(f"{file}.int8")
    paths = {"ONNX Runtime in 8 bits": lambda _: session.run(None, arrays)}
    try:
        import nncf
        import openvino
    except ImportError:
        print("OpenVINO or NNCF is not installed, so they are left out.", file=sys.stderr)
        return paths
    # Only its time is compared, so it needs none of the corrections that make its result better.
    plain = nncf.AdvancedQuantizationParameters(disable_bias_correction=True, smooth_quant_alpha=-1)
    options = {"subset_size": 1, "model_type": nncf.ModelType.TRANSFORMER, "advanced_parameters": plain}
    quantized = nncf.quantize(openvino.Core().read_model(file), nncf.Dataset([arrays]), **options)
    compiled = openvino.Core().compile_model(quantized, "CPU", {"INFERENCE_NUM_THREADS": torch.get_num_threads()})
    return paths | {"OpenVINO in 8 bits": lambda _: compiled(arrays)}


@torch.no_grad()
def int8():
    """Our whole plan in 8 bits, against itself without, and against other runtimes' 8-bit forms of the bare network."""
    with tempfile.TemporaryDirectory() as name, redirect_stdout(sys.stderr):
        exact, rough = _FastStream(Path(name) / "a"), _FastStream(Path(name) / "b", int8=True)
        _, _, arrays = _exported(exact, f"{name}/pass.onnx")
        rough(0)
        others = {"our exact one": exact} | _eight_bit_runtimes(f"{name}/pass.onnx", arrays)
        seconds, results = in_turn({"int8": rough} | others, 7)
    gap = gap_from_uncached(exact.planner, rough.clip, results["int8"][-1])
    notes = {"gap_from_uncached": gap, "dtype": str(exact.planner.model.dtype)}
    return [
        Row(f"a fast int8 plan on SmolVLM against {other}", seconds[other], seconds["int8"], gap < _INT8_GAP, notes)
        for other in others
    ]


def frame_sizes():
    """A streamed plan with smaller frames, without 8 bits and with them."""
    rows = []
    for side in (128, 256):
        with tempfile.TemporaryDirectory() as name:
            exact, rough = (_FastStream(Path(name) / str(int8), int8, side) for int8 in (False, True))
            seconds, results = in_turn({"exact": exact, "int8": rough}, 9)
            gaps = {way: gap_from_uncached(exact.planner, exact.clip, plans[-1]) for way, plans in results.items()}
        work, notes = f"a fast plan on SmolVLM at {side} pixels", {"gaps_from_uncached": gaps}
        rows.append(Row(work, [], seconds["exact"], gaps["exact"] < _ROUNDING[exact.planner.model.dtype], notes))
        rows.append(Row(f"{work}, in int8", seconds["exact"], seconds["int8"], gaps["int8"] < _INT8_GAP, notes))
    return rows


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
