import copy

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from torch.nn import functional
from transformers import pipeline
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

import kept
from data_builders.runtime.sharding import has_bfloat16, has_onednn
from data_builders.runtime.weights import weights_state
from kept.engines.attention import after_prefix, attend, attend_without_mask
from kept.engines.linear import LinearKernels

CPU = torch.device("cpu")
on_x86 = pytest.mark.skipif(not has_onednn(CPU), reason="needs an x86 CPU")


@pytest.mark.parametrize(("new", "known"), [(1, 0), (1, 40), (5, 3), (128, 0), (129, 7), (300, 200)])
@pytest.mark.parametrize("attention", [attend, attend_without_mask])
def test_attention_after_a_prefix_is_masked_attention(attention, new, known):
    torch.manual_seed(0)
    query, key, value = torch.randn(1, 6, new, 8), *torch.randn(2, 1, 2, known + new, 8)
    allowed = torch.arange(known + new) <= known + torch.arange(new)[:, None]
    expected = functional.scaled_dot_product_attention(query, key, value, allowed, scale=0.3, enable_gqa=True)
    torch.testing.assert_close(attention(None, query, key, value, None, 0.3)[0], expected.transpose(1, 2))


def test_attention_is_swapped_and_is_the_model_s_own_again_after_an_interruption(bundled):
    language = bundled.vlm.model.language_model
    with pytest.raises(KeyboardInterrupt) as stop, after_prefix(language):
        raise KeyboardInterrupt(language.config._attn_implementation)
    assert ALL_ATTENTION_FUNCTIONS[stop.value.args[0]] is attend
    assert language.config._attn_implementation == "sdpa"


def kernels_of(work):
    with torch.profiler.profile() as profile:
        work()
    return {event.name for event in profile.events()}


@on_x86
@pytest.mark.parametrize("free", [10**9, 0], ids=["memory to spare", "none"])
@pytest.mark.parametrize("dtype", [torch.float32, *[torch.bfloat16] * has_bfloat16(CPU)])
@torch.no_grad()
def test_fast_products_are_the_plain_ones_also_after_weights_or_adapters_change(monkeypatch, dtype, free):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": free}))
    torch.manual_seed(0)
    model, products = nn.Sequential(nn.Linear(600, 500), nn.Linear(500, 600, bias=False)).to(dtype), LinearKernels()

    def agree(rows=5):
        values = torch.randn(1, rows, 600, dtype=dtype)
        with products.of(model, weights_state(model)):
            ours = model(values)
        torch.testing.assert_close(ours, model(values), atol=1e-5 if dtype == torch.float32 else 0.03, rtol=0)

    kernels = kernels_of(agree)
    assert "mkldnn::_linear_pointwise" in kernels
    assert ("mkldnn::_reorder_linear_weight" in kernels) == bool(free)
    agree(rows=300)
    model[0].weight.data *= -1
    agree()
    tuned = get_peft_model(model, LoraConfig(target_modules=["0"], init_lora_weights=False))
    agree()
    tuned.merge_and_unload()
    agree()


@on_x86
@torch.no_grad()
def test_int8_products_are_close_whatever_else_is_in_the_pass():
    torch.manual_seed(0)
    layer = nn.Linear(256, 64)
    layer.weight[0], layer.weight[1] = 0.0, 1.0  # nothing to scale by, and the largest sums
    values = torch.cat([torch.randn(3, 256), 1000 * torch.randn(1, 256), torch.zeros(1, 256), torch.ones(1, 256)])
    with LinearKernels().of(layer, "one state", int8=True):
        together, alone = layer(values), layer(values[:1])
    exact = layer(values)
    assert ((together - exact).norm(dim=1) / exact.norm(dim=1)).max() < 0.03
    assert not torch.allclose(together, exact)
    torch.testing.assert_close(together[:1], alone)


@on_x86
def test_int8_plans_are_near_the_exact_ones_and_leave_no_trace(bundled, sim_clips):
    kept.register()
    planner, clips = pipeline("trajectory-planning", model=bundled, batch_size=2), sim_clips[20:22]
    before, rough, after = (
        np.array([plan["trajectory"] for plan in planner(clips, int8=int8, batch_size=1 + int8)])
        for int8 in (False, True, False)
    )
    assert 1e-3 < abs(rough - before).max() < 0.3
    assert after == pytest.approx(before, abs=2e-4)


def test_int8_is_refused_on_other_devices(monkeypatch, bundled, sim_clips):
    kept.register()
    monkeypatch.setattr("kept.planning.settings.has_onednn", lambda device: False)
    with pytest.raises(kept.InputError, match="int8 needs an x86 CPU"):
        pipeline("trajectory-planning", model=bundled, int8=True)(sim_clips[20])


@pytest.mark.parametrize(
    ("native", "asked", "used"),
    [(True, "auto", torch.bfloat16), (False, "auto", torch.float32), (False, "bfloat16", torch.bfloat16)],
)
def test_a_pipeline_emulates_bfloat16_only_if_asked_to(monkeypatch, bundled, native, asked, used):
    kept.register()
    monkeypatch.setattr("kept.planning.loading.has_bfloat16", lambda device: native)
    assert pipeline("trajectory-planning", model=copy.deepcopy(bundled).bfloat16(), dtype=asked).model.dtype == used
