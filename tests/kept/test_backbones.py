"""The path that a user's download of each backbone takes, on random weights."""

import copy
import json
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from qwen_vl_utils import process_vision_info
from safetensors.torch import load_file, save_file
from transformers import AutoModelForImageTextToText, AutoProcessor, BitsAndBytesConfig, pipeline

import kept
from data_builders.files.frames import decode
from data_builders.knowledge.base import KnowledgeBase
from kept.backbones.families import BASE_MODEL_TYPES
from kept.batching import Batcher, Example
from kept.modeling import ADDED_MODULES
from kept.planning.decoding import AnswerGrammar, Continuation
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.exemplars import Exemplar
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever
from kept.retrieval.rows import ClipRows
from kept.training.recipe import load_recipe
from kept.training.stages import StageTrainer
from kept.training.tasks import PlanningTask
from kept.trajectories.kinematics import as_shown
from prompts.answer import parse_answer, write_answer
from prompts.messages import plan_prompt
from prompts.templates import Templates
from tests.checkpoints import (
    FOUR_BIT_QWEN2_VL,
    TINY_QWEN2_5_VL,
    TINY_QWEN2_VL,
    TINY_QWEN3_VL,
    TINY_SMOLVLM,
    TINY_SMOLVLM2,
    write_checkpoint,
)
from tests.examples import flattened
from tests.kept.plain import cached_answer, drafts_with, example_with, plain_answer, plain_batch

CONFIGS = [TINY_QWEN2_VL, TINY_QWEN2_5_VL, TINY_QWEN3_VL, TINY_SMOLVLM, TINY_SMOLVLM2]


@pytest.fixture(scope="module", params=CONFIGS, ids=lambda config: config["model_type"])
def checkpoint(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("qwen")
    return folder, write_checkpoint(folder, request.param)


@pytest.fixture(scope="module")
def model(checkpoint):
    return kept.KeptModel.from_pretrained(checkpoint[0])


def test_every_family_is_tested_here_and_another_is_refused_with_the_list(tmp_path):
    assert {config["model_type"] for config in CONFIGS} == set(BASE_MODEL_TYPES)
    (tmp_path / "config.json").write_text('{"model_type": "llava"}')
    with pytest.raises(kept.InputError, match=r"is a llava model.*idefics3, qwen2_5_vl, qwen2_vl, qwen3_vl, smolvlm"):
        kept.KeptModel.from_pretrained(tmp_path)


def test_every_weight_loads(checkpoint, model):
    loaded = model.vlm.state_dict()
    assert loaded.keys() == checkpoint[1].keys()
    assert all(torch.equal(loaded[name], weight) for name, weight in checkpoint[1].items())


@torch.no_grad()
def test_before_training_our_logits_equal_the_stock_models(checkpoint, model, sim_clips):
    prompt = plan_prompt(
        model.templates, as_shown(sim_clips[0], frames=3), [as_shown(sim_clips[60], frames=1, future=True)]
    )
    config = copy.copy(model.config)
    config.keeps_frame_shape = False  # the stock SmolVLM takes only squares
    ours = Batcher(model.processor, config)([Example(prompt)])

    images = (decode(picture.frame) for picture in prompt.pictures)
    for part in (part for message in prompt.messages for part in message["content"] if part["type"] == "image"):
        part["image"] = next(images)
    processor = AutoProcessor.from_pretrained(checkpoint[0])
    text = processor.apply_chat_template(prompt.messages, add_generation_prompt=True)
    if model.vlm.config.model_type in ("idefics3", "smolvlm"):
        squares = [decode(picture.frame).resize((96, 96)) for picture in prompt.pictures]
        text = text.replace("<|quad_start|>", "<row_6_col_6>")
        theirs = processor(
            text=[text], images=[squares], do_resize=False, do_image_splitting=False, return_tensors="pt"
        )
    else:
        fitted = process_vision_info(prompt.messages, image_patch_size=processor.image_processor.patch_size)[0]
        theirs = processor(text=[text], images=fitted, do_resize=False, return_tensors="pt")
    stock = AutoModelForImageTextToText.from_pretrained(checkpoint[0])
    assert torch.equal(ours["input_ids"], theirs["input_ids"])
    assert torch.equal(model(**ours, logits_to_keep=64).logits, stock(**theirs, logits_to_keep=64).logits)


def test_the_grammar_splits_as_the_tokenizer_does(model, sim_clips):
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
    adapters = [name for name in trainable if f".{model.backbone.language_name}.layers." in name and ".lora_" in name]
    additions = {name.split(".")[2] for name in trainable if name not in adapters}
    assert (len(adapters), additions) == (2 * 7 * 2, set(ADDED_MODULES))


def test_a_long_prompt_is_whole_and_only_its_answer_is_labelled(checkpoint, sim_clips, tmp_path):
    model, recipe = kept.KeptModel.from_pretrained(checkpoint[0]), load_recipe()
    task = PlanningTask(
        sim_clips, model.templates, recipe.c, drafts_with(sim_clips, [Exemplar(c, 1.0) for c in sim_clips[60:63]])
    )
    trainer = StageTrainer(model, task, task, recipe.c, recipe, tmp_path, lora=True)
    (batch,) = trainer.data_collator([{"index": 0, "validation": True}])["parts"]
    assert batch["input_ids"].shape[1] > 1024
    each = {"qwen3_vl": 2 * 5, "idefics3": 2 * 3, "smolvlm": 2 * 3}.get(
        model.vlm.config.model_type, 3 * 6
    )  # of a 160 x 80 frame
    assert (batch["input_ids"] == model.vlm.config.image_token_id).sum() == 21 * each
    labelled = batch["labels"][batch["labels"] != -100]
    assert model.processor.decode(labelled) == write_answer(sim_clips[0].future) + model.backbone.end_of_turn


@pytest.mark.slow
def test_stage_c_on_a_stock_base_stores_only_an_adapter_and_merges(kept_cli, checkpoint, sim_clips, tmp_path):
    settings = ["c.trainer.max_steps=2", "c.trainer.gradient_accumulation_steps=1", "c.trainer.learning_rate=1e-2"]
    settings += ["trainer.dataloader_num_workers=0", "validation_samples=1", "c.frames=1", "c.exemplars=[1]"]
    settings += ["model.max_acceleration=1000"]  # or the plan of a barely trained head may be refused
    options = [
        "--data",
        "sim:0-9",
        "--base",
        checkpoint[0],
        *(word for s in settings for word in ("--set", s)),
    ]
    assert set(kept_cli("train", "c", *options, "--out", tmp_path / "run", "--json").json["steps"]) == {"c"}
    assert [path.parent.name for path in (tmp_path / "run").rglob("*model*.safetensors")] == ["c"]
    assert kept_cli("merge", tmp_path / "run", "--out", tmp_path / "merged", "--json").json["merged"] == ["c"]

    stock = AutoModelForImageTextToText.from_pretrained(checkpoint[0], dtype=torch.float32)
    by_plain_peft = PeftModel.from_pretrained(stock, tmp_path / "run/adapters/c")
    assert by_plain_peft.peft_config["default"].base_model_name_or_path == str(checkpoint[0].resolve())
    ours = kept.KeptModel.from_pretrained(tmp_path / "run", dtype=torch.float32)
    torch.testing.assert_close(by_plain_peft.merge_and_unload().state_dict(), ours.vlm.state_dict())

    kept.register()
    clip = replace(sim_clips[0], frames=())
    stored = json.loads((checkpoint[0] / "config.json").read_text())["torch_dtype"]  # either is rounded to it once
    tuned, merged = (
        pipeline("trajectory-planning", model=str(tmp_path / name), dtype=stored) for name in ("run", "merged")
    )
    torch.testing.assert_close(merged.model.state_dict(), tuned.model.state_dict(), rtol=0, atol=0)
    # Plans are rounded to 0.0001, so the last bit of a float32 sum can move one by that much.
    assert np.array(merged(clip)["trajectory"]) == pytest.approx(np.array(tuned(clip)["trajectory"]), abs=2e-4)
    assert flattened(tuned(clip)) == pytest.approx(flattened(merged(clip)), abs=0.05)
    assert (len(tuned(clip)["exemplars"]) >= 2, "answer" in tuned(clip)) == (True, False)
    assert json.loads((tmp_path / "merged" / "config.json").read_text())["base_model"] is None
    assert tuned(sim_clips[0])["memory_weight"] > 0  # with no frames, it could not tell that the memory applies
    saved = load_file(tmp_path / "merged" / "model.safetensors")
    assert {w.dtype for n, w in saved.items() if n.startswith("vlm.")} == {torch.float32}
    assert merged.model.draft_head.own_shares.weight.dtype == torch.float32
    assert merged.model.numeric_head.last.weight.dtype == torch.float32
    name = f"model.{merged.model.backbone.language_name}.layers.0.mlp.up_proj.weight"
    assert not torch.equal(merged.model.vlm.state_dict()[name].float(), checkpoint[1][name].float())


@torch.no_grad()
def test_the_caches_and_the_guesses_change_no_plan(checkpoint, sim_clips, tmp_path):
    model = kept.KeptModel.from_pretrained(checkpoint[0], dtype=torch.float32)
    model.config.update({"plans_with_head": True, "max_acceleration": 1e9, "max_curvature": 1e9})
    for weight in (model.numeric_head.last.weight, model.kinematic_projection.last.weight, model.time_embedding.weight):
        weight.normal_(std=0.02, generator=torch.manual_seed(0))
    for weight in model.draft_head.parameters():
        weight.normal_(std=0.02, generator=torch.manual_seed(0))
    retriever = Retriever.of(build_knowledge_base(sim_clips[70:71], tmp_path, PlaceKeys()), PlaceKeys())
    planner = KeptPlanner(model, retriever, PlanOptions(top_k=1))
    assert planner.caches.vision.store(retriever.base) == 7
    for clip in (replace(sim_clips[20], frames=()), sim_clips[20], sim_clips[21]):
        plain = model(**plain_batch(planner, clip)).trajectory[0, :, :2]
        assert cached_answer(planner, clip)[:, :2] == pytest.approx(plain.numpy(), abs=1e-4)
    assert planner.caches.prefix.reused > 7 * 9

    model.templates = Templates.load("compact")
    writer = KeptPlanner(model, None, PlanOptions(decoding="text"))
    assert writer.plan([sim_clips[20]])[0].answer == plain_answer(model, plain_batch(writer, sim_clips[20]))[0]


def test_a_plain_peft_adapter_loads_merged_into_its_base(checkpoint, sim_clips, tmp_path):
    stock = AutoModelForImageTextToText.from_pretrained(checkpoint[0], dtype=torch.float32)
    tuned = get_peft_model(stock, LoraConfig(target_modules=["up_proj"], init_lora_weights=False))
    tuned.save_pretrained(tmp_path)
    loaded = kept.KeptModel.from_pretrained(tmp_path, dtype=torch.float32)
    torch.testing.assert_close(loaded.vlm.state_dict(), tuned.merge_and_unload().state_dict())
    assert parse_answer(kept.predict(sim_clips[0], model=tmp_path, templates="compact")[0]["answer"]).shape == (6, 3)


def test_a_base_that_bitsandbytes_quantises_plans(sim_clips, tmp_path):
    write_checkpoint(tmp_path, FOUR_BIT_QWEN2_VL)
    four_bits = BitsAndBytesConfig(
        load_in_4bit=True, bnb_4bit_quant_type="nf4", llm_int8_skip_modules=["visual", "model.visual", "lm_head"]
    )
    model = kept.KeptModel.from_pretrained(tmp_path, quantization_config=four_bits, device_map="cpu")
    assert model.vlm.model.language_model.layers[0].mlp.up_proj.weight.dtype == torch.uint8
    assert parse_answer(kept.predict(sim_clips[0], model=model, templates="compact")[0]["answer"]).shape == (6, 3)


def test_a_checkpoint_with_a_missing_weight_is_refused(tmp_path):
    write_checkpoint(tmp_path, TINY_QWEN2_VL)
    shard = tmp_path / "model-00001-of-00002.safetensors"
    save_file({name: w for name, w in load_file(shard).items() if name != "model.norm.weight"}, shard, {"format": "pt"})
    with pytest.raises(kept.InputError, match=r"lacks 1 weights, such as .*norm\.weight"):
        kept.KeptModel.from_pretrained(tmp_path)


@torch.no_grad()
def test_a_plan_after_a_reused_prefix_reads_nothing_from_the_device(checkpoint, sim_clips, monkeypatch):
    """A tensor on the meta device has no values, so whatever would wait for a GPU's is an error there."""
    if "deepstack" in (checkpoint[0] / "config.json").read_text():
        pytest.skip("transformers adds Qwen3-VL's deeper features through a mask, which waits.")
    model = kept.KeptModel.from_pretrained(checkpoint[0])
    model.config.layout, model.templates = "fast", Templates.load("fast")
    planner = KeptPlanner(model, Retriever(ClipRows([], np.zeros((0, 0)), PlaceKeys())), training=True)
    examples = [example_with(planner, clip, [Exemplar(sim_clips[60], 0.9)]) for clip in sim_clips[:2]]
    batches = [planner.batcher([example], planner.caches.vision) for example in examples]
    model.to("meta")
    monkeypatch.setattr(torch, "autocast", lambda *arguments, **options: nullcontext())  # it knows no such device
    for batch in batches:
        batch["image_tokens"] = [tokens.to("meta") for tokens in batch["image_tokens"]]
        hidden = planner.caches.prefix.read(batch)
        on_device = {name: value.to("meta") for name, value in batch.items() if name != "image_tokens"}
        plan = model.read_out(hidden[None], **on_device)
    assert planner.caches.prefix.reused > 50
    assert (plan["trajectory"].shape, plan["exemplar_weights"].shape) == ((1, 6, 3), (1, 1))


@torch.no_grad()
def test_a_streamed_fast_plan_is_the_plain_one_and_pools_all_frames_but_the_present(checkpoint, sim_clips, tmp_path):
    torch.manual_seed(0)
    model = kept.KeptModel.from_pretrained(checkpoint[0])
    model.config.layout, model.config.plans_with_head, model.templates = "fast", True, Templates.load("fast")
    for name in ADDED_MODULES:
        for weight in getattr(model, name).parameters():
            weight.normal_(std=0.03)
    model.save_pretrained(tmp_path / "model")
    build_knowledge_base(sim_clips[60:70], tmp_path / "kb", PlaceKeys())
    kept.register()
    planner = pipeline("trajectory-planning", model=str(tmp_path / "model"), knowledge_base=tmp_path / "kb")
    clips, stream = sim_clips[:9], planner.stream()
    planner.model.config.candidates = 0  # or the trust that is measured would change the answer
    streamed = [stream(clip.frames[-1], clip.pose) for clip in clips]

    plain = KeptPlanner(planner.model, Retriever.of(KnowledgeBase(tmp_path / "kb"), PlaceKeys()))
    for clip, plan in zip(clips[6:], streamed[6:], strict=True):
        batch = plain_batch(plain, clip)
        assert plan["fallback"] is None
        assert np.array(plan["trajectory"]) == pytest.approx(planner.model(**batch).trajectory[0].numpy(), abs=2e-3)
    whole = {"qwen3_vl": 2 * 5, "idefics3": 2 * 3, "smolvlm": 2 * 3}.get(model.vlm.config.model_type, 3 * 6)
    assert (batch["input_ids"] == model.vlm.config.image_token_id).sum() == whole + 6 * 4
