"""What several GPUs, a small GPU or a container would meet, as far as a CPU can show it."""

import json
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from packaging.requirements import Requirement
from safetensors.torch import load_file
from transformers import TrainingArguments

import kept
from data_builders.runtime import sharding
from data_builders.training import loop
from kept.engines.vision import VisionCache
from kept.training.recipe import load_recipe
from kept.training.schedule import Schedule
from kept.training.stages import StageTrainer
from tests.checkpoints import FOUR_BIT_QWEN2_VL, TINY_QWEN2_VL, write_checkpoint
from tests.launching import in_two_processes

RECIPE = """
model: {image_size: [28, 56]}
templates: compact
split: {encoder: [0, 0.5], stages: [0, 0.5], knowledge: [0, 0.5], validation: [0.8, 1]}
validation_samples: 4
trainer: {dataloader_num_workers: 0, eval_strategy: steps, eval_steps: 2, save_steps: 2, bf16: false}
encoder:
  backbone: {model_type: resnet, layer_type: basic, embedding_size: 8, hidden_sizes: [8, 8], depths: [1, 1]}
  model: {image_height: 16, image_width: 32, hidden_size: 8, num_hidden_layers: 1, embedding_size: 8}
  trainer: {max_steps: 2, per_device_train_batch_size: 4, save_strategy: steps}
# Adam turns rounding noise in a gradient of nearly zero into a full step, unless epsilon is large.
stage:
  frames: 2
  text_every: 2
  trainer: {max_steps: 3, gradient_accumulation_steps: 1, learning_rate: 1e-3, adam_epsilon: 1e-3, warmup_steps: 0}
c: {without_frames: 0.5, exemplars: [0, 1]}
"""
DATA = ("--data", "sim:0-9", "--part", "0:0.3")


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    write_checkpoint(folder / "base", TINY_QWEN2_VL)
    (folder / "recipe.yaml").write_text(f"base: {folder / 'base'}\n{RECIPE}")
    return folder / "recipe.yaml"


def train(recipe, out, step="c", **overrides):
    return kept.train(step, data="sim:0-9", part="0:0.3", out=out, config=recipe, overrides=overrides)["steps"]


def adapter(out, stage="c"):
    folder = out / f"adapters/{stage}"
    return load_file(folder / "adapter_model.safetensors") | load_file(folder / "numeric.safetensors")


@pytest.mark.parametrize("stored", ["true", "false"], ids=["stored tokens", "pixels"])
@pytest.mark.slow
def test_all_steps_under_fsdp_match_one_process(recipe, tmp_path, stored):
    step = "all" if stored == "true" else "c"
    settings = {"stage.trainer.per_device_train_batch_size": 2, "store_visual_tokens": stored == "true"}
    keys = "encoder" if step == "all" else "place"
    one = train(recipe, tmp_path / "one", step, **settings, **{"memory.keys": keys})
    arguments = ("train", step, *DATA, "--config", recipe, "--set", f"store_visual_tokens={stored}", "--json")
    arguments += ("--set", f"memory.keys={keys}")
    two = in_two_processes("tests.fsdp_on_cpu", *arguments, "--out", tmp_path / "two", config="fsdp")["steps"]
    assert list(two) == list(one) == (["encoder", "a", "b", "c"] if step == "all" else ["c"])
    for stage in one.keys() - {"encoder"}:
        torch.testing.assert_close(
            adapter(tmp_path / "two", stage), adapter(tmp_path / "one", stage), atol=3e-5, rtol=0
        )
    assert max(weight.abs().max() for name, weight in adapter(tmp_path / "one").items() if "lora_B" in name) > 3e-4
    if step == "all":
        assert kept.TFSFModel.from_pretrained(tmp_path / "two/encoder")(torch.rand(2, 7, 3, 16, 32)).shape == (2, 8)


@pytest.mark.slow
def test_a_run_encodes_each_frame_once_and_learns_what_it_would_from_pixels(recipe, tmp_path, monkeypatch):
    encoded, encode = [], VisionCache.encode
    monkeypatch.setattr(
        VisionCache, "encode", lambda self, new: encoded.extend(f.read() for f in new) or encode(self, new)
    )
    settings = {"stage.trainer.per_device_train_batch_size": 8, "stage.mirror": 0.5}
    train(recipe, tmp_path / "tokens", "b", **settings)
    train(recipe, tmp_path / "tokens", "c", **settings)
    assert len(encoded) == len(set(encoded)) > 20
    for step in "bc":
        train(recipe, tmp_path / "pixels", step, **settings, store_visual_tokens=False)
    torch.testing.assert_close(adapter(tmp_path / "tokens"), adapter(tmp_path / "pixels"), atol=3e-5, rtol=0)


@pytest.mark.slow
def test_no_gradient_is_computed_through_the_frozen_vision_tower(recipe, sim_clips, tmp_path):
    settings = load_recipe(recipe, {"c.without_frames": 0, "c.exemplars": [0]})
    model, needs_gradient = kept.KeptModel.from_pretrained(settings.base), []
    model.vlm.model.visual.merger.register_forward_hook(
        lambda module, inputs, out: needs_gradient.append(out.requires_grad)
    )
    schedule = Schedule(sim_clips, settings, ["c"])
    task = schedule.task("c", "stages", settings.c, VisionCache(model).batcher, model.templates, None)
    StageTrainer(model, task, task, settings.c, settings, tmp_path, lora=True).train()
    assert set(needs_gradient) == {False}


@pytest.mark.slow
def test_qlora_trains_on_4_bit_layers_and_its_adapter_fits_the_plain_base(
    recipe, tmp_path, tmp_path_factory, monkeypatch
):
    seen, measure = set(), StageTrainer.measure

    def watching(self, model, inputs):
        seen.update(
            str(weight.dtype) for name, weight in model.named_parameters() if "q_proj.base_layer.weight" in name
        )
        return measure(self, model, inputs)

    monkeypatch.setattr(StageTrainer, "measure", watching)
    overfit = {"split.stages": [0.8, 1], "split.validation": [0, 0.1], "c.trainer.max_steps": 6, "memory.candidates": 0}
    base = tmp_path_factory.mktemp("base")
    write_checkpoint(base, FOUR_BIT_QWEN2_VL)
    train(recipe, tmp_path, load_in_4bit=True, base=str(base), **overfit)
    assert seen == {"torch.uint8"}
    assert max(weight.abs().max() for name, weight in adapter(tmp_path).items() if "lora_B" in name) > 3e-4
    assert kept.evaluate("sim:11", part="0:0.25", model=tmp_path)["failed"] == 0


def test_a_dry_run_counts_what_a_run_would_do_and_needs_no_weights(kept_cli, recipe, tmp_path):
    base = shutil.copytree(recipe.parent / "base", tmp_path / "base", ignore=shutil.ignore_patterns("*.safetensors"))
    epochs = ("--set", "b.trainer.max_steps=-1", "--set", "b.trainer.gradient_accumulation_steps=8")
    arguments = ("train", *DATA, "--config", recipe, "--base", base, "--out", tmp_path / "run", "--dry-run", *epochs)
    arguments += ("--set", "memory.keys=encoder")
    steps = kept_cli(*arguments, "--set", "max_questions=30", "--set", "a.trainer.max_steps=-1", "--json").json["steps"]
    assert list(steps) == ["encoder", "a", "b", "c"]
    assert (steps["a"]["samples"], steps["b"]["samples"], steps["b"]["steps"]) == (30, 5 * 7, 3 * 5)  # 7 clips in 9 s
    assert steps["b"]["tokens"] == 15 * 8 * steps["b"]["tokens_per_sample"] > 15 * 8 * 6 * 2
    assert not (tmp_path / "run").exists()
    assert "`lora` settings are wrong" in kept_cli(*arguments, "--set", "c.lora.rank=4").error


def test_one_process_uses_one_of_several_gpus(tmp_path, caplog):
    class WithFourGpus(TrainingArguments):
        def __post_init__(self):
            super().__post_init__()
            self._n_gpu = 4

    assert loop.training_arguments(WithFourGpus, {}, tmp_path, 0).n_gpu == 1
    assert "accelerate launch" in caplog.text


def test_a_container_s_small_shared_memory_means_no_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SHARED_MEMORY", tmp_path)
    for free, workers in ((64 << 20, 0), (8 << 30, 1)):
        monkeypatch.setattr(shutil, "disk_usage", lambda path, free=free: SimpleNamespace(free=free))
        assert (
            loop.training_arguments(
                TrainingArguments, {"dataloader_num_workers": 1}, tmp_path, 0
            ).dataloader_num_workers
            == workers
        )


def test_a_gpu_that_only_emulates_bfloat16_is_not_said_to_have_it(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation=True: including_emulation)
    assert not sharding.has_bfloat16(torch.device("cuda"))


def test_the_process_group_is_made_to_wait_for_hours(monkeypatch):
    monkeypatch.setattr("accelerate.PartialState", lambda **options: options)
    assert sharding.process_state()["timeout"].total_seconds() > 3 * 3600


@pytest.mark.slow
def test_prompts_are_padded_as_trl_asks_and_the_same_is_learnt(recipe, tmp_path, monkeypatch):
    train(recipe, tmp_path / "plain")
    lengths, forward = set(), kept.KeptModel.embed
    monkeypatch.setattr(
        kept.KeptModel, "embed", lambda self, ids, *rest: lengths.add(ids.shape[1]) or forward(self, ids, *rest)
    )
    train(recipe, tmp_path / "padded", **{"c.trainer.pad_to_multiple_of": 128})
    assert {length % 128 for length in lengths} == {0}
    torch.testing.assert_close(adapter(tmp_path / "padded"), adapter(tmp_path / "plain"), atol=3e-5, rtol=0)


def test_a_checkpoint_whose_chat_template_has_no_roles_is_refused_by_that_cause(sim_clips, tmp_path):
    """The template of Qwen2-VL without "Instruct" goes through a flat list of contents."""
    write_checkpoint(tmp_path, TINY_QWEN2_VL)
    flat = "{% for content in messages %}{% if 'text' in content %}{{ content['text'] }}{% endif %}{% endfor %}"
    (tmp_path / "chat_template.json").write_text(json.dumps({"chat_template": flat}))
    with pytest.raises(kept.InputError, match=f"{tmp_path.name}: its chat template has no roles.*Instruct"):
        kept.predict(sim_clips[0], model=tmp_path)


def test_the_torch_with_the_slow_vision_tower_is_ruled_out():
    project = tomllib.loads((Path(kept.__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (needed,) = [each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "torch"]
    assert ("2.9.1" in needed, "2.10.0" in needed) == (False, True)
