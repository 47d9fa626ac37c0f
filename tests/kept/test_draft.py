"""The one path to a plan: the draft, the exemplars in the prompt, and what the model makes of them."""

import copy
import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from peft import PeftModel
from PIL import Image, ImageOps
from transformers import AutoModelForImageTextToText, pipeline

import kept
from data_builders.drives.clip import constant_velocity, future_from_positions
from data_builders.drives.record import FRONT
from data_builders.files.frames import as_frame, decode
from data_builders.simulator.passes import simulate_pass
from kept.head import DraftHead, along_paths
from kept.planning.answering import Answerer
from kept.planning.trust import Trust, trust_against_drafts, trust_in_camera
from kept.retrieval.alignment import align
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.training.recipe import load_recipe
from kept.trajectories.paths import headings_along
from tests import builders
from tests.builders import straight_clip
from tests.checkpoints import TINY_QWEN2_VL, write_checkpoint

LEFT = future_from_positions(builders.circle(np.arange(1, 7) / 2)[:, :2])
"""At 5 m/s on a circle of 20 m."""


def here(clip):
    return Exemplar(clip, 0.9, recognition=0.9, probability=0.5, on_map=1.0)


def test_the_draft_of_two_equal_exemplars_at_a_known_place_is_their_mean():
    straight = straight_clip(5.0)
    retrieved = Retrieved([here(straight), here(replace(straight, future=LEFT))], certainty=1.0)
    draft = draft_of(straight.history, retrieved)
    assert draft.weights == pytest.approx([0.5, 0.5])
    assert draft.trajectory[-1, :2] == pytest.approx((np.array([15, 0]) + builders.CIRCLE_END) / 2, abs=0.01)


def test_with_no_useful_memory_the_draft_is_constant_velocity():
    history = straight_clip(1.0).history
    for retrieved in (Retrieved(), Retrieved([Exemplar(straight_clip(30.0), 0.1)])):
        assert draft_of(history, retrieved).trajectory == pytest.approx(constant_velocity(history))


def test_a_standing_vehicle_catches_up_with_a_fast_exemplar_at_five_metres_a_second_squared():
    (future,) = align(straight_clip(0.0).history, [here(straight_clip(30.0))]).futures
    assert future_from_positions(future)[:, 2] == pytest.approx(2.5 * np.arange(1, 7))


def test_an_exemplar_that_reversed_is_reversed_and_the_heading_stays_forward():
    backwards = straight_clip(-1.0)
    (future,) = align(backwards.history, [here(backwards)]).futures
    assert future[-1] == pytest.approx([-3, 0], abs=1e-3)
    assert headings_along(future) == pytest.approx(np.zeros(6))
    assert headings_along(LEFT[:, :2]) == pytest.approx(np.arange(1, 7) * 0.5 * 5 / 20)


def test_a_path_is_followed_by_distance_and_goes_straight_on_beyond_its_end():
    steps = torch.tensor([[3.0, 0], [0, 0], [0, 100], [0, 100], [0, 100], [0, 100]])
    points = along_paths(steps, torch.tensor([0.0, 2, 5, 404]))
    assert points.numpy() == pytest.approx(np.array([[0, 0], [2, 0], [3, 2], [3, 401]]), abs=1e-2)
    assert along_paths(torch.zeros(6, 2), torch.tensor([2.0])).tolist() == [pytest.approx([2, 0])]


@pytest.mark.parametrize("speed", [0.0, 5.0])
def test_padding_counts_for_nothing_and_gradients_stay_finite(speed):
    torch.manual_seed(0)
    head, own = DraftHead(8), torch.tensor(straight_clip(speed).future[None]).float()
    torch.nn.init.normal_(head.own_shares.weight, std=0.1)
    torch.nn.init.normal_(head.weight_change.weight)
    futures = torch.tensor(np.stack([LEFT[:, :2] * speed / 5, LEFT[:, :2] * 9])[None]).float()
    target, states = torch.randn(1, 8), torch.randn(1, 2, 8)
    padded, shares = head(own, target, states, futures, torch.tensor([[0.8, 0.0]]))
    torch.testing.assert_close(padded, head(own, target, states[:, :1], futures[:, :1], torch.tensor([[0.8]]))[0])
    alone, _ = head(own, target, states, futures, torch.zeros(1, 2))
    (padded + alone).sum().backward()
    assert (shares[0, 1], torch.equal(alone, own)) == (0, True)
    assert all(torch.isfinite(weight.grad).all() for weight in head.parameters())


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    """A knowledge base of one pass, and the clips of another."""
    memory = kept.build_knowledge_base("sim:course3/0", tmp_path_factory.mktemp("kb"), stride=0.25)
    return memory, kept.read_clips("sim:course3/1").with_future().clips


def test_an_untrained_model_gives_the_draft_which_is_the_rule_with_no_model(course, tmp_path):
    (memory, clips), templates = course, "compact"
    write_checkpoint(tmp_path / "stock", TINY_QWEN2_VL)
    plans = kept.predict(
        clips[::8], model=tmp_path / "stock", knowledge_base=memory, decoding="head", templates=templates
    )
    rule = tmp_path / "rule.jsonl"
    kept.evaluate(clips[::8], baseline="retrieval-only", knowledge_base=memory, out=rule)
    for plan, line in zip(plans, rule.read_text().splitlines(), strict=True):
        assert np.array(plan["trajectory"]) == pytest.approx(np.array(plan["draft"]), abs=1e-3)
        assert np.array(plan["draft"]) == pytest.approx(np.array(json.loads(line)["trajectory"]), abs=0.02)


@pytest.fixture
def examples(monkeypatch):
    """All that any model is asked to answer, in order."""
    asked, answer = [], Answerer.__call__
    monkeypatch.setattr(
        Answerer, "__call__", lambda self, some, **more: asked.extend(some) or answer(self, some, **more)
    )
    return asked


def text_of(example):
    return "".join(part.get("text", "<image>") for message in example.prompt.messages for part in message["content"])


@pytest.mark.parametrize("top_k", [None, 1, 3])
def test_a_result_names_the_exemplars_of_the_prompt_and_no_others(bundled, course, examples, top_k):
    kept.register()
    memory, clips = course
    planner = pipeline("trajectory-planning", model=bundled, knowledge_base=memory, top_k=top_k)
    planner(clips[0])  # which calibrates
    plan = planner(clips[12])
    *markers, _ = examples[-1].prompt.scenes
    assert [each["id"] for each in plan["exemplars"]] == [clip.id for clip in reversed(markers)]
    assert len(markers) == top_k if top_k else len(markers) > 2
    assert text_of(examples[-1]).count("Plan: ") == (top_k or 2)


def test_exemplars_in_the_prompt_alone_make_plans_better(bundled, tmp_path):
    """With the gate off there is no draft, so nothing but the prompt carries the memory."""
    memory = kept.build_knowledge_base("sim:course0-7/0", tmp_path / "kb")

    def error(**options):
        scores = kept.evaluate(
            "sim:course0-7/1", stride=1.5, model=bundled, knowledge_base=memory, gate=False, **options
        )
        return scores["l2"]["temavg"]["avg"]

    assert error(top_k=2) < 0.9 * min(error(top_k=0), error(top_k=2, random_exemplars=True))


def test_the_driver_and_the_stream_build_the_same_prompt_from_the_same_state(bundled, examples, tmp_path):
    """Both are fed one pass, up to a remembered moment at which both know the place and the heading."""
    kept.register()
    drive = simulate_pass(13, 0)
    memory = kept.build_knowledge_base("sim:route13/0", tmp_path / "kb", by_position=True)
    stream = pipeline("trajectory-planning", model=bundled, knowledge_base=memory).stream()
    driver, moments = kept.Driver(memory, bundled, wait=None), range(0, 101, 5)
    for row in moments:
        stream(drive.cameras[FRONT].frames[row], drive.poses[row], time=drive.time[row])
    streamed = examples[-1]
    for row in moments:
        driver.step(drive.cameras[FRONT].frames[row], drive.time[row], drive.poses[row])
    driven = examples[-1]

    assert driven is not streamed
    assert text_of(driven).count("Plan: ") == driver.settings()["top_k"] == 2
    assert [clip.id for clip in driven.prompt.exemplars] == [clip.id for clip in streamed.prompt.exemplars]
    assert driven.prompt.target.history == pytest.approx(streamed.prompt.target.history)
    assert [each.frame.read() for each in driven.prompt.pictures] == [
        each.frame.read() for each in streamed.prompt.pictures
    ]
    assert driven.draft.trajectory == pytest.approx(streamed.draft.trajectory, abs=0.1)


def test_an_answer_that_cannot_be_driven_gives_way_to_the_draft_in_the_pipeline_and_the_driver(bundled, course):
    broken, (memory, clips) = copy.deepcopy(bundled), course
    broken.numeric_head.last.bias.data[:] = torch.nan
    (plan,) = kept.predict(clips[12], model=broken, knowledge_base=memory)
    assert (plan["fallback"], plan["trajectory"]) == ("draft: the answer is not finite", plan["draft"])

    scores = kept.evaluate(clips[12], model=broken, knowledge_base=memory)
    end_error = np.linalg.norm(plan["draft"][-1][:2] - clips[12].future[-1, :2])
    assert (scores["l2"]["noavg"]["3s"], scores["fallbacks"]) == (pytest.approx(end_error, abs=1e-3), 1)

    driver, frame = kept.Driver(memory, broken, wait=None), clips[0].frames[0]
    speeds = [driver.step(frame, step / 10, (0, 0, 0)).v for step in range(8)]
    assert 0 < speeds[-1] < driver.max_speed


def test_trust_takes_the_pace_and_the_path_apart():
    slow = straight_clip(2.5).future
    assert Trust(0, 0).blend(LEFT, slow) == pytest.approx(LEFT)
    assert Trust(1, 0).blend(LEFT, slow)[-1, :2] == pytest.approx(LEFT[2, :2], abs=0.01)  # half of the circle's arc
    assert Trust(0, 1).blend(LEFT, slow)[-1, :2] == pytest.approx([15, 0], abs=0.02)
    assert Trust(0, 0).at(certainty=0.0) == Trust(1, 1)


def test_trust_is_what_the_remembered_drives_bear_out():
    straight, slow = straight_clip(5.0).future, straight_clip(2.5).future
    assert trust_against_drafts([straight], [LEFT / 2], [slow]) == Trust(along=1, across=0)
    assert trust_in_camera([LEFT], [[straight]], [LEFT]) == Trust(1, 1)
    assert trust_in_camera([LEFT], [[straight]], [straight]) == Trust(0, 0)
    assert trust_in_camera([slow], [[LEFT / 4], [straight]], [straight]) == Trust(0, 0)


def test_a_vehicle_that_is_slower_than_its_exemplar_turns_where_that_one_did():
    corner = np.array([[5, 0], [10, 0], [10, 5], [10, 10], [10, 15], [10, 20]], float)
    exemplar = Exemplar(replace(straight_clip(10.0), future=future_from_positions(corner)), 1.0)
    (future,) = align(straight_clip(0.0).history, [exemplar]).futures
    assert future[-1, 1] > 1
    assert np.minimum(abs(future[:, 1]), abs(future[:, 0] - 10)) == pytest.approx(0, abs=1e-6)


def test_a_camera_that_the_model_misreads_does_not_spoil_the_draft(bundled, course, tmp_path):
    """Mirrored frames show every bend the wrong way round, and the localizer knows them as well as any."""

    def mirrored(clips):
        return [replace(c, frames=tuple(as_frame(ImageOps.mirror(decode(f))) for f in c.frames)) for c in clips]

    memory = kept.build_knowledge_base(mirrored(kept.read_clips("sim:course3/0")), tmp_path / "kb")
    plans = kept.predict(mirrored(course[1][::4]), model=bundled, knowledge_base=memory)
    known = [plan for plan in plans if plan["place"]["probability"] > 0.6]
    assert len(known) > len(plans) / 2
    assert [plan["trajectory"] for plan in known] == [plan["draft"] for plan in known]


def test_plain_peft_loads_the_bundled_stages_onto_the_stock_architecture(bundled):
    options = {"config": copy.deepcopy(bundled.config.vlm_config), "key_mapping": {r"^vlm\.": ""}}
    stock = AutoModelForImageTextToText.from_pretrained(bundled.folder, **options)
    for stage in "abc":
        stock = PeftModel.from_pretrained(stock, bundled.folder / "adapters" / stage).merge_and_unload()
    torch.testing.assert_close(stock.state_dict(), bundled.vlm.state_dict())


def test_the_paper_recipe_has_the_papers_keys_and_no_draft():
    recipe = load_recipe("paper")
    assert (recipe.memory.keys, recipe.memory.candidates, recipe.c.exemplars) == ("encoder", 0, [0])


def l2(kept_cli, *arguments):
    return kept_cli("evaluate", *arguments, "--json").json["l2"]["temavg"]["avg"]


@pytest.mark.slow
def test_the_demo_shows_that_one_earlier_pass_helps(kept_cli, tmp_path):
    planners = kept_cli("demo", "--out", tmp_path, "--json").json["planners"]
    errors = {name: scores["l2"]["temavg"]["avg"] for name, scores in planners.items()}
    assert errors["kept"] < 0.85 * errors["kept, no memory"]
    assert errors["kept"] < errors["retrieval-only"]
    assert "without the memory" in (tmp_path / "report.html").read_text()


def test_a_real_cars_first_day_makes_its_second_better(kept_cli, recorded, tmp_path):
    days = recorded / "drives/donkey-days"
    assert kept_cli("kb", "build", days / "first", "--out", tmp_path / "kb", "--json").json
    unaided = l2(kept_cli, days / "second", "--top-k", "0")
    remembering = l2(kept_cli, days / "second", "--kb", tmp_path / "kb")
    assert remembering < 0.75 * unaided
    assert remembering < 1.05 * l2(kept_cli, days / "second", "--kb", tmp_path / "kb", "--baseline", "retrieval-only")
    assert unaided < l2(kept_cli, days / "second", "--baseline", "constant-velocity")


def test_a_memory_of_a_place_that_looks_nothing_like_this_one_hardly_changes_a_plan(kept_cli, tmp_path):
    drive = builders.write_circle(tmp_path / "stripes", seconds=12, images=True)
    for number, image in enumerate(sorted((drive / "images").iterdir())):
        stripes = 128 + 100 * np.sin((np.arange(64) + number % 3) / 3)
        Image.fromarray(np.tile(stripes, (32, 1)).astype(np.uint8)).save(image)
    assert kept_cli("kb", "build", "sim:0-1", "--out", tmp_path / "kb", "--json").json
    with_memory = kept_cli("predict", drive, "--kb", tmp_path / "kb", "--json").json["plans"]
    without = kept_cli("predict", drive, "--top-k", "0", "--json").json["plans"]
    ends = np.array([[plan["trajectory"][-1][:2] for plan in plans] for plans in (with_memory, without)])
    assert np.linalg.norm(ends[0] - ends[1], axis=1).mean() < 0.02 * np.linalg.norm(ends[1], axis=1).mean()
    assert max(plan["place"]["probability"] for plan in with_memory) < 0.5
