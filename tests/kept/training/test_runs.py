import json
import shutil
import subprocess
import sys
import time

import pytest
import torch
from accelerate.commands.config.config_args import load_config_from_file
from safetensors.torch import load_file

from data_builders.errors import InputError
from data_builders.knowledge.base import KnowledgeBase
from data_builders.reading.clips import read_clips
from data_builders.training.runs import Run
from kept.training.recipe import RECIPES, STEPS, load_recipe
from kept.training.run import train
from tests.launching import in_two_processes

TINY = """
extends: small
architecture:
  text_config:
    {hidden_size: 32, intermediate_size: 64, num_hidden_layers: 1, num_attention_heads: 1, num_key_value_heads: 1}
  vision_config: {embed_dim: 8, hidden_size: 32, num_heads: 1}
split: {knowledge: [0, 0.2], validation: [0.7, 1]}
validation_samples: 96
trainer: {eval_steps: 0.99, save_steps: 0.99, logging_steps: 0.99}
encoder: {model: {image_height: 16, image_width: 32}, trainer: {max_steps: 20, per_device_train_batch_size: 8}}
stage: {frames: 1, text_every: 20, trainer: {per_device_train_batch_size: 16}}
warmup: [{trainer: {max_steps: 1}}]
a: {text_every: 20, trainer: {max_steps: 40, learning_rate: 2e-3}}
b: {trainer: {max_steps: 15, learning_rate: 1e-3}}
c: {trainer: {max_steps: 80, learning_rate: 1e-3}}
"""
DATA = "sim:0-9"


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    path = tmp_path_factory.mktemp("recipe") / "tiny.yaml"
    path.write_text(TINY)
    return path


@pytest.fixture(scope="module")
def trained(recipe, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, train(read_clips([DATA]).with_future().clips, load_recipe(recipe), out, STEPS)


@pytest.mark.slow
def test_each_stage_in_turn_improves_its_own_metric(trained):
    out, steps = trained
    assert list(steps) == ["warmup1", "a", "b", "c"]  # place keys need no encoder
    for step, metric in [("a", "size_error"), ("a", "distance_error"), ("b", "l2_temavg"), ("c", "l2_temavg")]:
        assert steps[step]["after"][metric] < steps[step]["before"][metric], (step, metric)
    assert steps["a"]["after"]["class_accuracy"] > steps["a"]["before"]["class_accuracy"]
    assert sorted(path.name for path in (out / "adapters").iterdir()) == ["a", "b", "c"]
    assert not (out / "checkpoints").exists()


@pytest.mark.slow
def test_a_finished_run_is_left_alone_and_other_data_is_refused(kept_cli, trained, recipe):
    out, steps = trained
    assert kept_cli("train", "--data", DATA, "--config", recipe, "--out", out, "--json").json["steps"] == steps
    assert "from other data" in kept_cli("train", "c", "--data", "sim:0-10", "--config", recipe, "--out", out).error


@pytest.mark.slow
def test_one_command_runs_every_ablation(kept_cli, trained, tmp_path):
    arguments = ("sim:20", "--part", "0:0.3", "--model", trained[0], "--data", DATA, "--out", tmp_path, "--json")
    planners = kept_cli("ablate", *arguments).json["planners"]
    assert {"ego-mlp", "top-0", "top-4, ego status", "top-2, no frames", "top-2, random exemplars"} < planners.keys()
    for stage, others in (("a", ["b", "c"]), ("b", ["a", "c"])):
        assert json.loads((tmp_path / f"without-{stage}" / "config.json").read_text())["adapters"] == others
        assert planners[f"top-2, without Stage {stage.upper()}"]["l2"] != planners["top-2"]["l2"]


def training(recipe, out, *settings, step="c"):
    settings = (
        "warmup=[]",
        "stage.text_every=2",
        "stage.trainer.learning_rate=1e-3",
        "validation_samples=8",
        *settings,
    )
    words = ["train", step, "--data", DATA, "--config", recipe, "--out", out, "--json"]
    return [*map(str, words), *(word for setting in settings for word in ("--set", setting))]


def adapter(out):
    folder = out / "adapters/c"
    return load_file(folder / "adapter_model.safetensors") | load_file(folder / "numeric.safetensors")


@pytest.mark.slow
def test_two_processes_train_and_embed_as_one_does_at_the_same_global_batch(kept_cli, recipe, trained, tmp_path):
    # Adam turns rounding noise in a gradient of nearly zero into a full step, unless epsilon is large.
    settings = ("c.trainer.max_steps=6", "c.trainer.adam_epsilon=1e-4", f"base={trained[0]}")
    assert kept_cli(*training(recipe, tmp_path / "one", *settings, "c.trainer.per_device_train_batch_size=8")).json
    halves = ("c.trainer.per_device_train_batch_size=2", "c.trainer.gradient_accumulation_steps=2")
    in_two_processes("kept", *training(recipe, tmp_path / "two", *settings, *halves))
    one, two = (KnowledgeBase(tmp_path / name / "knowledge_base") for name in ("one", "two"))
    assert (two.ids, two.keys) == (one.ids, pytest.approx(one.keys, abs=1e-5))
    torch.testing.assert_close(adapter(tmp_path / "two"), adapter(tmp_path / "one"), atol=2e-5, rtol=0)
    assert max(weight.abs().max() for name, weight in adapter(tmp_path / "one").items() if "lora_B" in name) > 1e-3


@pytest.mark.slow
def test_two_processes_evaluate_as_one_does(kept_cli, tmp_path):
    one = kept_cli("evaluate", "sim:0", "--json").json
    two = in_two_processes("kept", "evaluate", "sim:0", "--out", tmp_path / "plans.jsonl", "--json")
    assert (two["samples"], two["l2"]["noavg"]) == (49, pytest.approx(one["l2"]["noavg"], abs=1e-4))
    assert [path.name for path in tmp_path.iterdir()] == ["plans.jsonl"]


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_one_that_was_not(kept_cli, recipe, tmp_path):
    # Three epochs of 12 steps, so that the kill and the resumption fall in different ones.
    settings = ("split.stages=[0, 0.1]", "c.trainer.max_steps=36", "c.trainer.per_device_train_batch_size=4")
    settings += ("c.trainer.save_steps=5", "c.trainer.save_total_limit=null", "c.lora.lora_dropout=0.1")
    assert kept_cli(*training(recipe, tmp_path / "whole", *settings)).json

    arguments, checkpoints = training(recipe, tmp_path / "killed", *settings), tmp_path / "killed/checkpoints/c"
    with subprocess.Popen([sys.executable, "-m", "kept", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (checkpoints / "checkpoint-20").exists():
            time.sleep(0.002)
        process.kill()
    assert not (tmp_path / "killed/adapters").exists()
    shutil.copytree(checkpoints / "checkpoint-5", checkpoints / "checkpoint-30", dirs_exist_ok=True)
    (checkpoints / "checkpoint-30/trainer_state.json").write_text('{"cut sho')

    assert "Resuming from" in kept_cli(*arguments).err
    torch.testing.assert_close(adapter(tmp_path / "killed"), adapter(tmp_path / "whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_the_encoder_that_is_kept_has_the_least_validation_loss(recipe, tmp_path, capsys):
    settings = load_recipe(
        recipe, ["encoder.trainer.eval_steps=4", "encoder.trainer.save_steps=4", "encoder.trainer.learning_rate=0.2"]
    )
    steps = train(read_clips([DATA]).with_future().clips, settings, tmp_path, ["encoder"])
    seen = [
        float(line.split("eval_loss ")[1].split(",")[0])
        for line in capsys.readouterr().err.split("\n")
        if "eval_l" in line
    ]
    assert len(seen) == 7  # before training, five times during it, and after
    assert steps["encoder"]["after"]["loss"] == pytest.approx(min(seen[1:6]), rel=1e-3)


@pytest.mark.parametrize(("name", "kind"), [("ddp", "MULTI_GPU"), ("fsdp", "FSDP")])
def test_accelerate_accepts_our_configs(name, kind):
    assert load_config_from_file(str(RECIPES / f"accelerate/{name}.yaml")).distributed_type == kind


def test_a_run_goes_on_in_a_release_that_has_a_new_setting(tmp_path):
    run, recipe = Run(tmp_path / "run"), load_recipe("small")
    run.open(recipe, {"most_clips"}, lambda folder: folder.mkdir(exist_ok=True))
    record = run.record()
    del record["recipe"]["most_clips"]
    run.write_record(record)
    run.open(recipe, {"most_clips"}, pytest.fail)
    with pytest.raises(InputError, match="was started with another `most_clips`"):
        run.open(load_recipe("small", ["most_clips.c=5"]), {"most_clips"}, pytest.fail)
