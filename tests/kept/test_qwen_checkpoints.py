"""The path that a user's Qwen download takes, on random weights."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from qwen_vl_utils import process_vision_info
from safetensors.torch import load_file, save_file
from transformers import AutoModelForImageTextToText, AutoProcessor, pipeline

import kept
from data_builders.files.frames import decode
from kept.batching import Batcher, Example
from kept.decoding import AnswerGrammar, Continuation
from kept.kinematics import as_shown
from kept.modeling import ADDED_MODULES
from kept.retrieval.exemplars import Exemplar
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from prompts.answer import parse_answer, write_answer
from prompts.messages import plan_prompt
from tests.qwen_checkpoints import TINY_QWEN2_5_VL, TINY_QWEN2_VL, write_checkpoint


@pytest.fixture(scope="module", params=[TINY_QWEN2_VL, TINY_QWEN2_5_VL], ids=["qwen2", "qwen2.5"])
def checkpoint(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("qwen")
    return folder, write_checkpoint(folder, request.param)


@pytest.fixture(scope="module")
def model(checkpoint):
    return kept.KeptModel.from_pretrained(checkpoint[0])


def test_every_weight_loads(checkpoint, model):
    loaded = model.vlm.state_dict()
    assert loaded.keys() == checkpoint[1].keys()
    assert all(torch.equal(loaded[name], weight) for name, weight in checkpoint[1].items())


@torch.no_grad()
def test_before_training_our_logits_equal_the_stock_models(checkpoint, model, sim_clips):
    prompt = plan_prompt(
        model.templates, as_shown(sim_clips[0], frames=3), [as_shown(sim_clips[60], frames=1, future=True)]
    )
    ours = Batcher(model.processor, model.config)([Example(prompt)])

    images = (decode(picture.frame) for picture in prompt.pictures)
    for part in (part for message in prompt.messages for part in message["content"] if part["type"] == "image"):
        part["image"] = next(images)
    processor = AutoProcessor.from_pretrained(checkpoint[0])
    text = processor.apply_chat_template(prompt.messages, add_generation_prompt=True)
    theirs = processor(text=[text], images=process_vision_info(prompt.messages)[0], return_tensors="pt")
    stock = AutoModelForImageTextToText.from_pretrained(checkpoint[0])
    assert torch.equal(ours["input_ids"], theirs["input_ids"])
    assert torch.equal(model(**ours, logits_to_keep=64).logits, stock(**theirs, logits_to_keep=64).logits)


def test_the_vocabulary_is_qwens_and_the_grammar_splits_as_it_does(model, sim_clips):
    tokenizer = model.processor.tokenizer
    assert tokenizer.encode("Hello world<|im_end|>") == [9707, 1879, 151645]
    answer = write_answer(sim_clips[0].future * [1, -1, 1] - [0, 0.2, 0])
    wanted = tokenizer.encode(answer)

    class Parrot(Continuation):
        """Always takes the next token of the answer as the tokenizer splits it."""

        def choose(self, allowed, guess):
            assert wanted[len(self.tokens)] in allowed
            self.tokens.append(wanted[len(self.tokens)])
            return self.tokens[-1]

    assert AnswerGrammar(tokenizer).write(Parrot(None, []), np.zeros((6, 3))) == answer


def test_a_plain_checkpoint_plans_in_text(checkpoint, sim_clips):
    kept.register()
    planner = pipeline("trajectory-planning", model=str(checkpoint[0]))
    plan = planner(sim_clips[0], reasoning_tokens=5)
    assert parse_answer(plan["answer"]) is not None
    assert not plan["answer"].startswith("{")
    assert plan["fallback"].startswith("constant-velocity: acceleration")  # its weights are random
    with pytest.raises(kept.InputError, match="no trained numeric head"):
        planner(sim_clips[0], decoding="head")


def test_a_stage_trains_language_adapters_and_the_additions_and_nothing_else(checkpoint, sim_clips, tmp_path):
    model, recipe = kept.KeptModel.from_pretrained(checkpoint[0]), load_recipe()
    task = PlanningTask(sim_clips, model.templates, recipe.c)
    trainer = StageTrainer(model, task, task, recipe.c, recipe, tmp_path, lora=True)
    trainable = [name for name, weight in trainer.model.named_parameters() if weight.requires_grad]
    adapters = [name for name in trainable if ".language_model.layers." in name and ".lora_" in name]
    additions = {name.split(".")[2] for name in trainable if name not in adapters}
    assert (len(adapters), additions) == (2 * 7 * 2, set(ADDED_MODULES))


def test_a_long_prompt_is_whole_and_only_its_answer_is_labelled(checkpoint, sim_clips, tmp_path):
    model, recipe = kept.KeptModel.from_pretrained(checkpoint[0]), load_recipe()
    task = PlanningTask(
        sim_clips, model.templates, recipe.c, lambda index: [Exemplar(c, 1.0) for c in sim_clips[60:63]]
    )
    trainer = StageTrainer(model, task, task, recipe.c, recipe, tmp_path, lora=True)
    batch = trainer.data_collator([{"index": 0, "validation": True}])
    assert batch["input_ids"].shape[1] > 1024
    assert (batch["input_ids"] == 151655).sum() == batch["image_grid_thw"].prod(dim=1).sum() // 4 == 21 * 18
    labelled = batch["labels"][batch["labels"] != -100]
    assert model.processor.decode(labelled) == write_answer(sim_clips[0].future) + "<|im_end|>"


def test_stage_c_on_a_qwen_base_stores_only_an_adapter_and_merges(kept_cli, checkpoint, sim_clips, tmp_path):
    settings = ["c.trainer.max_steps=2", "c.trainer.gradient_accumulation_steps=1", "c.trainer.learning_rate=1e-2"]
    settings += ["trainer.dataloader_num_workers=0", "validation_samples=1", "c.frames=1", "c.exemplars=[1]"]
    options = ["--data", "sim:0-9", "--base", checkpoint[0], *(word for s in settings for word in ("--set", s))]
    assert set(kept_cli("train", "c", *options, "--out", tmp_path / "run", "--json").json["steps"]) == {"c"}
    assert [path.parent.name for path in (tmp_path / "run").rglob("*.safetensors")] == ["c"]
    assert kept_cli("merge", tmp_path / "run", "--out", tmp_path / "merged", "--json").json["merged"] == ["c"]

    kept.register()
    clip = replace(sim_clips[0], frames=())
    tuned, merged = (pipeline("trajectory-planning", model=str(tmp_path / name)) for name in ("run", "merged"))
    assert tuned(clip) == merged(clip)
    assert (len(tuned(clip)["exemplars"]), "answer" in tuned(clip)) == (2, False)
    assert json.loads((tmp_path / "merged" / "config.json").read_text())["base_model"] is None
    assert tuned(clip)["memory_weight"] > 0
    assert merged.model.memory_gate.last.weight.dtype == torch.float32
    assert merged.model.numeric_head.last.weight.dtype == torch.float32
    name = "model.language_model.layers.0.mlp.up_proj.weight"
    assert not torch.equal(merged.model.vlm.state_dict()[name].float(), checkpoint[1][name].float())


def test_a_checkpoint_with_a_missing_weight_is_refused(tmp_path):
    write_checkpoint(tmp_path, TINY_QWEN2_VL)
    shard = tmp_path / "model-00001-of-00002.safetensors"
    save_file({name: w for name, w in load_file(shard).items() if name != "model.norm.weight"}, shard, {"format": "pt"})
    with pytest.raises(kept.InputError, match=r"lacks 1 weights, such as .*norm\.weight"):
        kept.KeptModel.from_pretrained(tmp_path)
