import copy
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import pipeline

import kept
from data_builders.files.frames import BytesFrame, FileFrame
from data_builders.knowledge.frame_cache import FrameCache
from data_builders.simulator.recording import simulate_drive
from kept.engines.vision import VisionCache
from kept.planning.decoding import Continuation
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.retrieval.knowledge import build_knowledge_base
from kept.retrieval.retriever import Retriever, open_retriever
from prompts.templates import Templates
from tests.examples import flattened
from tests.kept.plain import cached_answer, plain_batch


@pytest.fixture
def planner(bundled):
    """With the default templates, whose exemplars have frames."""
    model = copy.deepcopy(bundled)
    model.templates = Templates.load()
    return KeptPlanner(model, open_retriever(bundled.folder, None, None, "cpu"), PlanOptions(top_k=1))


@torch.no_grad()
def planned_as_plainly(planner, clip):
    trajectory = cached_answer(planner, clip)
    assert trajectory[:, :2] == pytest.approx(
        planner.model(**plain_batch(planner, clip)).trajectory[0, :, :2].numpy(), abs=1e-3
    )
    return trajectory


def counting(monkeypatch, owner, name, size=len):
    """The sizes of the first argument of each call."""
    sizes, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda items, *more: sizes.append(size(items)) or original(items, *more))
    return sizes


def test_the_next_clip_costs_one_frame_and_reuses_the_prompts_start(planner, sim_clips, monkeypatch, tmp_path):
    keys = planner.retriever.rows.keys
    planner.retriever = Retriever.of(build_knowledge_base(sim_clips[70:71], tmp_path, keys), keys)
    planned_as_plainly(planner, sim_clips[20])
    for_vlm, for_keys = (
        counting(monkeypatch, planner.caches.vision, "encode"),
        counting(monkeypatch, keys.descriptor, "views"),
    )
    cached_answer(planner, sim_clips[21])
    assert (for_vlm, for_keys) == ([1], [1])
    assert planner.caches.prefix.reused > plain_batch(planner, sim_clips[21])["input_ids"].shape[1] / 2
    planned_as_plainly(planner, sim_clips[22])
    planned_as_plainly(planner, replace(sim_clips[22], frames=()))


def test_no_cache_outlives_a_change_of_adapters_weights_or_resolution(planner, sim_clips):
    model, plans = planner.model, [planned_as_plainly(planner, sim_clips[20])]
    tuned = get_peft_model(model, LoraConfig(target_modules=["v_proj", "qkv"], init_lora_weights=False))
    plans.append(planned_as_plainly(planner, sim_clips[20]))
    with tuned.disable_adapter():
        assert planned_as_plainly(planner, sim_clips[20]) == pytest.approx(plans[0], abs=1e-3)
    tuned.merge_and_unload()
    assert planned_as_plainly(planner, sim_clips[20]) == pytest.approx(plans[1], abs=1e-3)
    model.vlm.model.visual.patch_embed.proj.weight.data *= -1
    plans.append(planned_as_plainly(planner, sim_clips[20]))
    model.config.image_size = [28, 56]
    plans.append(planned_as_plainly(planner, sim_clips[20]))
    assert abs(np.diff(plans, axis=0)).max(axis=(1, 2)).min() > 3e-3


def test_stored_tokens_replace_the_encoding_of_exemplars_for_that_model_alone(
    planner, sim_clips, monkeypatch, tmp_path
):
    keys = planner.retriever.rows.keys
    base = build_knowledge_base(sim_clips[70:72], tmp_path, keys)
    assert [VisionCache(planner.model).store(base) for _ in range(2)] == [8, 0]
    planner.retriever, encoded = Retriever.of(base, keys), counting(monkeypatch, planner.caches.vision, "encode")
    planned_as_plainly(planner, sim_clips[20])
    planner.model.vlm.model.visual.patch_embed.proj.weight.data *= -1
    planned_as_plainly(planner, sim_clips[20])
    assert encoded == [7, 14]


@pytest.mark.parametrize("noise", [0.0, 0.1], ids=["good draft", "bad draft"])
def test_guessing_changes_neither_reasoning_nor_answer_and_saves_passes(bundled, sim_clips, noise, monkeypatch):
    model = copy.deepcopy(bundled)
    model.vlm.lm_head.weight.data += noise * torch.randn(model.vlm.lm_head.weight.shape, generator=torch.manual_seed(0))

    def written():
        planner = KeptPlanner(model, None, PlanOptions(decoding="text"))
        plans = planner.plan([sim_clips[10], sim_clips[80]])
        return [(plan.reasoning, plan.answer) for plan in plans], planner.caches.prefix.passes

    (guessed, passes), hidden = written(), Continuation.hidden
    monkeypatch.setattr(Continuation, "hidden", lambda self, guess=None: hidden(self))
    token_by_token, plain_passes = written()
    assert guessed == token_by_token
    assert passes < plain_passes


def test_a_stream_plans_as_the_clips_do_and_follows_its_knowledge_base(tmp_path, bundled, sim_clips):
    kept.register()
    shutil.copytree(bundled.folder / "knowledge_base", tmp_path / "kb")
    planner, drive = pipeline("trajectory-planning", model=bundled, knowledge_base=tmp_path / "kb"), simulate_drive(0)
    stream = planner.stream(top_k=1)

    def step(row):
        (tmp_path / "latest.jpg").write_bytes(drive.cameras["front"].frames[row].read())
        return stream(tmp_path / "latest.jpg", drive.poses[row])

    assert [step(row) for row in range(6)] == [None] * 6
    assert flattened(step(6)) == pytest.approx(flattened(planner(sim_clips[0], top_k=1)), abs=2e-4)
    step(7)  # from here on its localizer has seen more frames than a clip holds
    kept.open_knowledge_base(tmp_path / "kb").add(sim_clips[:3])
    (exemplar,) = step(8)["exemplars"]
    assert (exemplar["id"], exemplar["similarity"]) == ("sim-0/8", 1.0)


def test_the_frame_cache_is_bounded_and_goes_by_content(tmp_path):
    cache, made = FrameCache(3), []

    def get(*frames):
        return cache.get(frames, lambda new: [made.append(frame) or frame.read() for frame in new], "one state")

    assert get(*(BytesFrame(bytes([n])) for n in (1, 2, 1, 3, 4, 5))) == [b"\1", b"\2", b"\1", b"\3", b"\4", b"\5"]
    assert (len(cache), len(made)) == (3, 5)
    for content in (b"\5", b"\6"):
        (tmp_path / "frame").write_bytes(content)
        assert get(FileFrame(tmp_path / "frame")) == [content]
    assert len(made) == 6
