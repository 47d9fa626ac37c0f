"""The memory gate: its arithmetic, and that the bundled one makes an earlier drive count."""

import numpy as np
import pytest
import torch
from PIL import Image

from kept.legacy.gate import MemoryGate, along_paths
from kept.retrieval.exemplars import EVIDENCE_SIZE
from kept.training.recipe import load_recipe
from tests import builders


def test_a_path_is_followed_by_distance_and_goes_straight_on_beyond_its_end():
    steps = torch.tensor([[3.0, 0], [0, 0], [0, 100], [0, 100], [0, 100], [0, 100]])
    points = along_paths(steps, torch.tensor([0.0, 2, 5, 404]))
    assert points.numpy() == pytest.approx(np.array([[0, 0], [2, 0], [3, 2], [3, 401]]), abs=1e-2)
    assert along_paths(torch.zeros(6, 2), torch.tensor([2.0])).tolist() == [pytest.approx([2, 0])]


def gate_inputs(exemplar_scale=1.0):
    """A car that plans straight on at 5 m/s, and two exemplars that drove the left circle at that speed."""
    clip = builders.straight_clip(5.0)
    circle = builders.circle(np.arange(-6, 7) / 2)[:, :2] * exemplar_scale
    arrays = clip.future[None], np.ones((1, 8)), clip.history[None, :, :2], np.tile(circle, (1, 2, 1, 1))
    return [*(torch.tensor(array).float() for array in arrays), torch.zeros(1, 2, EVIDENCE_SIZE)]


@torch.no_grad()
def test_a_weight_is_the_exemplars_share_in_the_plan():
    gate = MemoryGate(8)
    for weight in gate.last.parameters():
        weight.zero_()  # so it trusts all proposals alike
    plan, weights = gate(*gate_inputs(), torch.tensor([[True, True]]))
    assert weights.tolist() == [pytest.approx([1 / 3, 1 / 3])]
    assert plan[0, -1, :2].numpy() == pytest.approx(
        (np.array([15, 0]) + 2 * np.array(builders.CIRCLE_END)) / 3, abs=0.02
    )


@torch.no_grad()
def test_padding_counts_for_nothing():
    torch.manual_seed(0)
    gate, (own, hidden, history, paths, evidence) = MemoryGate(8), gate_inputs()
    padded, weights = gate(own, hidden, history, paths, evidence, torch.tensor([[True, False]]))
    alone, _ = gate(own, hidden, history, paths[:, :1], evidence[:, :1], torch.tensor([[True]]))
    torch.testing.assert_close(padded, alone)
    assert weights[0, 1] == 0


@pytest.mark.parametrize(("scale", "present"), [(1.0, False), (10.0, True)], ids=["no exemplar", "a far faster one"])
def test_with_nothing_to_weigh_the_plan_is_the_models_own_and_gradients_stay_finite(scale, present):
    gate, inputs = MemoryGate(8), gate_inputs(scale * present)
    plan, weights = gate(*inputs, torch.full((1, 2), present))
    plan.sum().backward()
    assert torch.equal(plan, inputs[0])
    assert not weights.any()
    assert all(torch.isfinite(weight.grad).all() for weight in gate.parameters())


def test_the_paper_recipe_has_the_papers_keys_and_no_gate():
    recipe = load_recipe("paper")
    assert (recipe.memory.keys, recipe.memory.candidates, recipe.c.exemplars) == ("encoder", 0, [0])


def l2(kept_cli, *arguments):
    return kept_cli("evaluate", *arguments, "--json").json["l2"]["temavg"]["avg"]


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
    assert l2(kept_cli, days / "second", "--kb", tmp_path / "kb") < 0.75 * unaided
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
