"""OpenVINO against PyTorch, on tiny models that are taken to be heavy."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from huggingface_hub import constants
from peft import LoraConfig, get_peft_model
from PIL import Image
from threadpoolctl import threadpool_info, threadpool_limits
from torch import nn
from torch.nn import functional
from transformers import Dinov2Config, Dinov2Model, pipeline

import kept
from data_builders.files.frames import as_frame
from data_builders.places.backbones import BackboneDescriptor
from data_builders.runtime import compiled
from data_builders.runtime.blas import one_blas_thread
from data_builders.runtime.compiled import CompiledNetwork, Precision, compile_network
from kept.engines.attention import attend_without_mask
from kept.engines.vision import VisionCache
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from prompts.templates import Templates
from tests.checkpoints import TINY_QWEN2_5_VL, TINY_QWEN2_VL, TINY_QWEN3_VL, TINY_SMOLVLM, write_checkpoint
from tests.kept.plain import cached_answer, plain_answer, plain_batch


@pytest.fixture(autouse=True)
def stored(monkeypatch, tmp_path):
    """The folder of converted networks."""
    monkeypatch.setattr(compiled, "HEAVY", 0)
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
    return tmp_path / "assets" / "kept-driving" / "openvino"


def layers():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(256, 256), nn.GELU(), nn.Linear(256, 8)).eval()


VALUES = torch.randn(5, 256, generator=torch.manual_seed(1))


def network_of(model, **options):
    return CompiledNetwork(model, model, [VALUES], "layers", **options)


@pytest.mark.parametrize(
    "config", [TINY_QWEN2_VL, TINY_QWEN2_5_VL, TINY_QWEN3_VL, TINY_SMOLVLM], ids=lambda c: c["model_type"]
)
@pytest.mark.slow
@torch.no_grad()
def test_plans_and_written_answers_are_those_of_one_plain_pass(config, sim_clips, tmp_path):
    write_checkpoint(tmp_path, config)
    model = kept.KeptModel.from_pretrained(tmp_path, dtype=torch.float32)
    model.config.plans_with_head = True
    model.numeric_head.last.weight.normal_(std=0.02, generator=torch.manual_seed(0))
    planner = KeptPlanner(model, None)
    for clip in (replace(sim_clips[20], frames=()), sim_clips[20], sim_clips[21]):
        plain = model(**plain_batch(planner, clip)).trajectory[0, :, :2]
        assert cached_answer(planner, clip)[:, :2] == pytest.approx(plain.numpy(), abs=1e-4)
    assert planner.caches.prefix.reused > 50
    in_pytorch = {"vision": config is TINY_QWEN2_5_VL, "language": config is TINY_QWEN3_VL}
    engines = {part: "PyTorch" if stays else "OpenVINO, float32" for part, stays in in_pytorch.items()}
    assert planner.settings()["engines"] == engines

    model.templates = Templates.load("compact")
    writer = KeptPlanner(model, None, PlanOptions(decoding="text"), planner.caches)
    assert writer.plan([sim_clips[20]])[0].answer == plain_answer(model, plain_batch(writer, sim_clips[20]))[0]


@torch.no_grad()
def test_a_wide_frame_keeps_its_shape_and_each_token_covers_its_own_square(monkeypatch, tmp_path):
    monkeypatch.setenv(compiled.SWITCH, "0")
    write_checkpoint(tmp_path, TINY_SMOLVLM)  # it takes 96 pixels, and a token covers 32
    model = kept.KeptModel.from_pretrained(tmp_path)
    vision, pixels = VisionCache(model), np.random.default_rng(0).integers(256, size=(64, 96, 3), dtype=np.uint8)
    (tokens,) = vision([as_frame(pixels)])
    assert (tokens.shape[:2], vision.engine) == ((2, 3), "PyTorch")
    patches = model.vlm.model.vision_model(model.backbone.pixel_values(model.processor, [Image.fromarray(pixels)]))[
        0
    ].view(4, 6, -1)
    stock = model.vlm.model.connector(patches[2:, 4:].reshape(1, 4, -1))
    torch.testing.assert_close(tokens[1, 2], stock[0, 0], atol=1e-4, rtol=0)

    images = [Image.fromarray(pixels), Image.new("RGB", (32, 96), "red")]
    together = model.backbone.pixel_values(model.processor, images), vision.batcher.grids_of([(2, 3), (3, 1)])
    wide, tall = model.backbone.encode(model.vlm, *together)
    torch.testing.assert_close(wide, tokens.flatten(0, 1))
    torch.testing.assert_close(tall, vision([as_frame(images[1])])[0].flatten(0, 1))


def test_a_backbone_describes_a_place_alike_in_both_engines(monkeypatch, tmp_path, stored):
    torch.manual_seed(0)
    Dinov2Model(Dinov2Config(hidden_size=24, num_hidden_layers=1, num_attention_heads=2)).save_pretrained(
        tmp_path / "m"
    )
    noise = np.random.default_rng(0).integers(256, size=(2, 12, 16, 3), dtype=np.uint8)
    images = [Image.fromarray(each) for each in noise]
    fast = BackboneDescriptor(str(tmp_path / "m"))(images)
    assert len(list(stored.iterdir())) == 1
    monkeypatch.setenv(compiled.SWITCH, "0")
    plain = BackboneDescriptor(str(tmp_path / "m"))(images)
    assert np.linalg.norm(fast - plain, axis=1).max() < 0.2 * np.linalg.norm(plain[0] - plain[1])


@torch.no_grad()
def test_a_network_is_converted_once_and_again_when_any_weight_or_adapter_changes(monkeypatch):
    model, traces, trace = layers(), [], torch.jit.trace
    monkeypatch.setattr(torch.jit, "trace", lambda *given, **options: traces.append(1) or trace(*given, **options))

    def conversions():
        torch.testing.assert_close(network_of(model)(VALUES)[0], model(VALUES))
        return len(traces)

    assert [conversions(), conversions()] == [1, 1]
    model[0].weight.data[77, 13] += 1
    assert conversions() == 2
    tuned = get_peft_model(model, LoraConfig(target_modules=["0"], init_lora_weights=False)).eval()
    assert conversions() == 3
    with tuned.disable_adapter():
        assert conversions() == 4


@pytest.mark.parametrize("damaged", ["network.xml", "network.bin"])
@torch.no_grad()
def test_a_damaged_or_unwritable_cache_only_costs_time(monkeypatch, stored, damaged):
    model = layers()
    network_of(model)
    (file,) = stored.glob(f"*/{damaged}")
    size = file.stat().st_size
    file.write_bytes(file.read_bytes()[: size // 2])
    torch.testing.assert_close(network_of(model)(VALUES)[0], model(VALUES))
    assert file.stat().st_size == size
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(Path(__file__) / "below a file"))
    torch.testing.assert_close(network_of(model)(VALUES)[0], model(VALUES))


def test_the_cache_keeps_the_networks_that_were_used_last(monkeypatch, stored):
    monkeypatch.setattr(compiled, "_KEPT_NETWORKS", 2)
    model, seen = layers(), []
    for settings in ("first", "second", "first", "third"):
        CompiledNetwork(model, model, [VALUES], settings)
        seen.append(set(stored.iterdir()))
    assert len(seen[3]) == 2
    assert seen[3] & seen[1] == seen[0]


def test_bfloat16_weights_are_left_as_they_were():
    model = layers().bfloat16()
    addresses = [weight.data_ptr() for weight in model.parameters()]
    (result,) = network_of(model)(VALUES)
    assert [weight.data_ptr() for weight in model.parameters()] == addresses
    torch.testing.assert_close(result, model.float()(VALUES))


@pytest.mark.parametrize("int8_seconds", [0.5, 0.99, 2.0])
@torch.no_grad()
def test_int8_is_used_only_where_it_is_clearly_faster_and_is_measured_once(monkeypatch, int8_seconds, capsys):
    forms, request = {}, compiled._request

    def noting(network, precision):
        made = request(network, precision)
        forms[id(made)] = made, precision
        return made

    monkeypatch.setattr(compiled, "_request", noting)
    seconds = {True: int8_seconds, False: 1.0}
    monkeypatch.setattr(
        compiled, "timeit", lambda work, number: seconds[forms[id(work.func.__self__)][1].has_int8_weights]
    )
    model = layers()
    network, exact = network_of(model, int8=True), model(VALUES)
    assert network.precision.has_int8_weights == (int8_seconds == 0.5)
    error = float(((network(VALUES)[0] - exact).norm(dim=1) / exact.norm(dim=1)).max())
    assert 1e-4 < error < 0.03 if int8_seconds == 0.5 else error < 1e-5
    monkeypatch.delattr(compiled, "timeit")
    assert network_of(model, int8=True).precision == network.precision
    assert network_of(model).precision == Precision("f32")
    assert capsys.readouterr().out == ""


@pytest.mark.slow
def test_int8_plans_are_near_the_exact_ones_and_leave_no_trace(monkeypatch, bundled, sim_clips):
    monkeypatch.setattr(compiled, "_fastest", lambda *_: Precision("f32", True, 32))
    kept.register()
    planner, clips = pipeline("trajectory-planning", model=bundled, top_k=0), sim_clips[20:22]
    before, rough, after = (
        np.array([plan["trajectory"] for plan in planner(clips, int8=int8)]) for int8 in (False, True, False)
    )
    assert 1e-3 < abs(rough - before).max() < 0.3
    assert after == pytest.approx(before, abs=2e-4)


def test_a_network_that_cannot_be_converted_is_left_to_pytorch_with_a_warning(caplog):
    model = layers()
    assert compile_network(lambda values: torch.linalg.eigh(model(values)[:, :5])[0], model, [VALUES], "") is None
    assert "PyTorch runs it" in caplog.text


def test_int8_leaves_a_small_model_as_it_is_and_is_refused_off_the_cpu(monkeypatch, bundled, sim_clips):
    monkeypatch.undo()
    exact, rough = (KeptPlanner(bundled, None, PlanOptions(int8=int8)) for int8 in (False, True))
    assert (rough.plan(sim_clips[20:21])[0].trajectory == exact.plan(sim_clips[20:21])[0].trajectory).all()
    assert set(rough.settings()["engines"].values()) == {"PyTorch"}
    with pytest.raises(kept.InputError, match="int8 needs a CPU"):
        KeptPlanner(copy.deepcopy(bundled).to("meta"), None, PlanOptions(int8=True))


@pytest.mark.parametrize(("new", "known"), [(1, 0), (1, 40), (5, 3), (128, 0), (129, 7), (300, 200)])
def test_attention_after_a_prefix_is_masked_attention(new, known):
    torch.manual_seed(0)
    query, key, value = torch.randn(1, 6, new, 8), *torch.randn(2, 1, 2, known + new, 8)
    allowed = torch.arange(known + new) <= known + torch.arange(new)[:, None]
    expected = functional.scaled_dot_product_attention(query, key, value, allowed, scale=0.3, enable_gqa=True)
    torch.testing.assert_close(attend_without_mask(None, query, key, value, None, 0.3)[0], expected.transpose(1, 2))


@pytest.mark.parametrize(
    ("native", "asked", "used"),
    [(True, "auto", torch.bfloat16), (False, "auto", torch.float32), (False, "bfloat16", torch.bfloat16)],
)
def test_a_pipeline_emulates_bfloat16_only_if_asked_to(monkeypatch, bundled, native, asked, used):
    kept.register()
    monkeypatch.setattr("kept.planning.loading.has_bfloat16", lambda device: native)
    assert pipeline("trajectory-planning", model=copy.deepcopy(bundled).bfloat16(), dtype=asked).model.dtype == used


def test_numpy_gets_its_threads_back_when_the_last_of_several_plans_ends():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["prefix"] == "libscipy_openblas"}

    with threadpool_limits(2, "blas"):
        with one_blas_thread:
            with one_blas_thread:
                assert threads() == {1}
            assert threads() == {1}
        assert threads() == {2}
