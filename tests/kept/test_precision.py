"""An adapter's change survives being merged into a bfloat16 base."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForImageTextToText

import kept
from kept.planning.loading import load_model
from tests.checkpoints import TINY_QWEN2_VL, write_checkpoint

WEIGHT = "model.language_model.layers.0.mlp.up_proj.weight"


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    """An adapter that adds 0.00001 to each value of a weight, where bfloat16's steps are 0.001. And that sum."""
    folder = tmp_path_factory.mktemp("precision")
    before = write_checkpoint(folder / "base", TINY_QWEN2_VL | {"torch_dtype": "bfloat16"})[WEIGHT]
    stock = AutoModelForImageTextToText.from_pretrained(folder / "base")
    adapted = get_peft_model(stock, LoraConfig(r=1, lora_alpha=1, target_modules=["up_proj"]))
    for name, weight in adapted.named_parameters():
        if "lora_" in name:
            torch.nn.init.constant_(weight, 1e-3 if "lora_A" in name else 1e-2)
    adapted.save_pretrained(folder / "adapter")
    return folder / "adapter", before.float() + 1e-5


def test_a_small_change_is_whole_on_a_device_that_has_bfloat16(tuned, monkeypatch):
    monkeypatch.setattr("kept.planning.loading.has_bfloat16", lambda device: True)
    torch.testing.assert_close(load_model(tuned[0]).vlm.state_dict()[WEIGHT], tuned[1], atol=2e-7, rtol=0)


def test_a_merged_model_is_saved_and_opened_with_the_whole_change(tuned, tmp_path):
    kept.merge(tuned[0], tmp_path / "merged")
    assert {weight.dtype for weight in load_file(tmp_path / "merged/model.safetensors").values()} == {torch.float32}
    kept.KeptModel.from_pretrained(tuned[0]).save_pretrained(tmp_path / "saved")
    for name in ("merged", "saved"):
        opened = kept.KeptModel.from_pretrained(tmp_path / name).vlm.state_dict()[WEIGHT]
        torch.testing.assert_close(opened, tuned[1], atol=2e-7, rtol=0)


def test_a_device_with_no_room_for_float32_gets_the_sum_rounded_and_a_notice(tuned, monkeypatch, caplog):
    monkeypatch.setattr("kept.precision.memory_of", lambda device: 1e6)
    assert torch.equal(kept.KeptModel.from_pretrained(tuned[0]).vlm.state_dict()[WEIGHT], tuned[1].bfloat16())
    assert "no room for this model in float32" in caplog.text
