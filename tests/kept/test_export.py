"""Plain checkpoints: what `kept export` writes, and the round trip through `transformers serve`."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from huggingface_hub import constants
from huggingface_hub.errors import IncompleteSnapshotError
from transformers import AutoModelForImageTextToText, AutoProcessor

import kept
from data_builders.files.frames import decode
from kept.planning.planner import KeptPlanner
from tests.chat_servers import transformers_serve
from tests.checkpoints import (
    TINY_QWEN2_5_VL,
    TINY_QWEN2_VL,
    TINY_QWEN3_VL,
    TINY_SMOLVLM,
    TINY_SMOLVLM2,
    write_checkpoint,
)

SMALL_EXPORT = """
extends: small
architecture:
  text_config:
    {hidden_size: 64, intermediate_size: 128, num_hidden_layers: 2, num_attention_heads: 2, num_key_value_heads: 2}
  vision_config: {embed_dim: 8, hidden_size: 64, num_heads: 1}
model: {uses_numeric_modules: false}
templates: plain
skip: [a, b]
split: {knowledge: [0, 0.5], validation: [0.7, 1]}
validation_samples: 4
trainer: {eval_steps: 0.99, save_steps: 0.99, logging_steps: 0.99}
stage: {frames: 1, text_every: 1, text_samples: null, trainer: {per_device_train_batch_size: 4}}
warmup: [{optimizer: muon, trainer: {max_steps: 260, learning_rate: 6e-3}}]
c: {trainer: {max_steps: 4, learning_rate: 1e-3}}
"""


@pytest.mark.parametrize(
    "config",
    [TINY_QWEN2_VL, TINY_QWEN2_5_VL, TINY_QWEN3_VL, TINY_SMOLVLM, TINY_SMOLVLM2],
    ids=lambda c: c["model_type"],
)
@pytest.mark.slow
@torch.no_grad()
def test_plain_transformers_reads_a_prompt_as_our_planner_does(config, sim_clips, tmp_path):
    write_checkpoint(tmp_path / "base", config)
    model = kept.KeptModel.from_pretrained(tmp_path / "base", dtype="float32")
    model.config.image_size = [2 * model.backbone.token_pixels(model.config.vlm_config)] * 2
    model.save_pretrained(tmp_path / "ours")
    assert kept.export(tmp_path / "ours", tmp_path / "plain")["left_out"] == []

    planner = KeptPlanner(kept.KeptModel.from_pretrained(tmp_path / "plain"), None)
    (query,) = planner.retrieve([replace(sim_clips[9], frames=sim_clips[9].frames[-2:])])
    example = planner.prompt(query.clip, query.branches[0])
    ours, pictures = planner.batcher([example]), iter(example.prompt.pictures)
    for part in (part for message in example.prompt.messages for part in message["content"] if part["type"] == "image"):
        part["image"] = decode(next(pictures).frame).resize(model.config.image_size)
    processor, stock = (
        each.from_pretrained(tmp_path / "plain") for each in (AutoProcessor, AutoModelForImageTextToText)
    )
    options = {"add_generation_prompt": True, "tokenize": True, "return_dict": True, "return_tensors": "pt"}
    theirs = processor.apply_chat_template(example.prompt.messages, **options)
    assert type(stock).__name__ == config["architectures"][0]
    assert torch.equal(ours["input_ids"], theirs["input_ids"])
    torch.testing.assert_close(model(**ours, logits_to_keep=1).logits, stock(**theirs, logits_to_keep=1).logits)
    assert processor.tokenizer.convert_tokens_to_ids(model.backbone.end_of_turn) in stock.generation_config.eos_token_id


def test_a_model_that_needs_the_numeric_modules_is_exported_with_its_adapters_and_a_warning(
    kept_cli, bundled, tmp_path
):
    done = kept_cli("export", "bundled", "--out", tmp_path / "plain", "--json")
    assert done.json["left_out"] == ["the numeric modules"]
    assert "`export` recipe" in done.err
    stock = AutoModelForImageTextToText.from_pretrained(tmp_path / "plain").state_dict()
    assert all(torch.equal(stock[name], weight) for name, weight in bundled.vlm.state_dict().items())
    assert not list((tmp_path / "plain").glob("*.py"))
    assert "already holds" in kept_cli("export", "bundled", "--out", tmp_path / "plain").error

    settings = tmp_path / "plain" / "planning.json"
    saved = json.loads(settings.read_text())
    for damaged, said in [
        ([], "is damaged"),
        (saved | {"top_k": "2"}, "is damaged"),
        (saved | {"format_version": 99}, "99"),
    ]:
        settings.write_text(json.dumps(damaged))
        with pytest.raises(kept.InputError, match=rf"planning\.json.*{said}"):
            kept.KeptModel.from_pretrained(tmp_path / "plain")


@pytest.mark.slow
def test_a_model_is_trained_exported_served_and_plans_as_it_does_in_the_process(tmp_path):
    (tmp_path / "recipe.yaml").write_text(SMALL_EXPORT)
    run, plain = tmp_path / "run", tmp_path / "plain"
    losses = kept.train(data="sim:0-9", out=run, config=tmp_path / "recipe.yaml")["steps"]["warmup1"]
    assert losses["after"]["answer_loss"] < losses["before"]["answer_loss"] / 5
    assert kept.export(run, plain)["left_out"] == []
    clips = kept.read_clips("sim:20", stride=3)[:4]
    before, exported = (kept.predict(clips, model=model) for model in (run, plain))
    with transformers_serve(plain) as url:
        served = kept.predict(clips, server=url)
    assert [plan["answer"] for plan in exported] == [plan["answer"] for plan in before]
    assert len({plan["answer"] for plan in before}) > 1
    assert [plan["answer"] for plan in served] == [plan["answer"] for plan in before]
    assert np.array([plan["trajectory"] for plan in served]) == pytest.approx(
        np.array([p["trajectory"] for p in before])
    )


def test_a_recipe_for_export_must_teach_every_answer(tmp_path):
    (tmp_path / "recipe.yaml").write_text(SMALL_EXPORT)
    with pytest.raises(kept.InputError, match="learns from its answers alone"):
        kept.train(
            data="sim:0-3", out=tmp_path / "run", config=tmp_path / "recipe.yaml", overrides=["stage.text_every=2"]
        )


def test_a_cached_checkpoint_that_lacks_only_its_readme_loads_offline(monkeypatch, tmp_path):
    """Unlike one of ours, whose templates or knowledge base could be among the files that are missing."""
    write_checkpoint(tmp_path / "stock", TINY_SMOLVLM)
    shutil.copytree(kept.KeptModel.bundled, tmp_path / "ours")

    def incomplete(name, **_):
        raise IncompleteSnapshotError("README.md is missing", str(tmp_path / name.partition("/")[2]))

    assert constants.HF_HUB_OFFLINE
    monkeypatch.setattr("huggingface_hub.snapshot_download", incomplete)
    assert kept.KeptModel.from_pretrained("someone/stock").config.base_model == "someone/stock"
    with pytest.raises(kept.InputError, match="someone/ours"):
        kept.KeptModel.from_pretrained("someone/ours")
