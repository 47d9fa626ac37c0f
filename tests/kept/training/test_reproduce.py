import gc
import json
import weakref
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import kept
from data_builders.drives.clip import history_from_positions
from kept.evaluation import ablations
from kept.evaluation.paper_tables import Experiment, as_markdown, tables_of
from kept.planning.answering import prompts_at_once
from kept.planning.planner import KeptPlanner
from kept.planning.plans import PlanOptions
from kept.training.dry_run import describe_planning, describe_run, reader_of
from kept.training.recipe import STEPS, load_recipe
from kept.training.schedule import Schedule
from tests.builders import straight_clip, write_nuscenes
from tests.checkpoints import QWEN2_VL_2B, write_settings

BRIEF = {"warmup": [{"trainer": {"max_steps": 2}}], "skip": ["encoder"], "validation_samples": 2}
BRIEF |= {f"{stage}.trainer.max_steps": 1 for stage in "abc"} | {"index.clusters": 1}
TRAINING, VALIDATION = (1, 2, *range(4, 12), 61), 3
PAPERS = PlanOptions(decoding="text", waypoint=True)


@pytest.fixture
def download(tmp_path):
    root = write_nuscenes(tmp_path / "nuscenes", [f"scene-{number:04d}" for number in (*TRAINING, VALIDATION)])
    (root / "v1.0-mini").rename(root / "v1.0-trainval")
    return root


def test_a_download_that_lacks_images_or_tables_is_refused_before_anything_is_written(download, tmp_path):
    (download / "samples" / "CAM_FRONT" / "scene-0061-3.png").unlink()
    with pytest.raises(kept.InputError, match=r"lacks 1 of \d+ key frames' images, such as .*scene-0061-3"):
        kept.reproduce(download, tmp_path / "run", config="paper-small")
    with pytest.raises(kept.InputError, match=r"must hold v1\.0-trainval"):
        kept.reproduce(download / "samples", tmp_path / "run", config="paper-small")
    costs = kept.reproduce(download, tmp_path / "run", config="paper-small", missing_images=True, dry_run=True)
    assert costs["estimate"].keys() == {"hours", "memory_gb", "disk_gb"}
    assert costs["estimate"]["memory_gb"] >= costs["evaluation"]["memory_gb"] > 0
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_papers_setting_is_run_with_one_model_at_a_time_and_no_links_and_resumes(download, tmp_path, monkeypatch):
    scored, load, train = [], ablations.load_model, ablations.train

    def loading(*arguments):
        model = load(*arguments)
        scored.append(weakref.ref(model))
        return model

    def training(*arguments, **options):
        assert scored
        assert not any(model() for model in scored)
        return train(*arguments, **options)

    def no_links(*_):
        raise OSError("A required privilege is not held by the client")

    monkeypatch.setattr(ablations, "load_model", loading)
    monkeypatch.setattr(ablations, "train", training)
    monkeypatch.setattr(Path, "symlink_to", no_links)
    arguments = {"config": "paper-small", "overrides": BRIEF | {"store_visual_tokens": True}}
    gc.disable()  # or a collection that happens by chance would free the model
    try:
        first = kept.reproduce(download, tmp_path / "run", **arguments)
    finally:
        gc.enable()

    planners = first["planners"]
    seen = {
        name: (planners[name]["settings"]["inputs"], planners[name]["settings"]["decoding"])
        for name in planners
        if "top" in name
    }
    assert seen["top-2"] == seen["top-1, without Stage A"] == (["frames", "history", "waypoint"], "text")
    assert seen["top-2, ego status"] == (["frames", "history", "ego_status", "waypoint"], "text")
    assert (seen["top-2, numeric head"][1], seen["top-2, no waypoint"][0]) == ("head", ["frames", "history"])
    assert f"{planners['top-2']['l2']['noavg']['avg']:.2f} (0.70)" in (tmp_path / "run" / "tables.md").read_text()
    assert json.loads((tmp_path / "run" / "results.json").read_text())["differences"] == first["differences"]

    written = {file: file.stat().st_mtime_ns for file in (tmp_path / "run").rglob("*.jsonl")}
    assert kept.reproduce(download, tmp_path / "run", **arguments)["tables"] == first["tables"]
    assert {file: file.stat().st_mtime_ns for file in written} == written
    by_the_head = kept.reproduce(download, tmp_path / "run", **arguments, decoding="head")["planners"]
    assert by_the_head["top-2"]["l2"] == planners["top-2, numeric head"]["l2"] != planners["top-2"]["l2"]


def main_rows(options=PAPERS, collision="paper", recipe="paper", without_frames=0):
    """The first two rows of the main table, for a model whose every figure is 9, and the whole page."""
    nines = dict.fromkeys(("noavg", "temavg"), dict.fromkeys(("1s", "2s", "3s", "avg"), 9.0))
    steps = {"encoder": {"samples": 9062}, "c": {"samples": 1000, "batch": 8, "steps": 1250}}
    run = {"steps": steps, "clips": {"knowledge": 9062}}
    experiment = Experiment(load_recipe(recipe), options, collision, run, 4219, without_frames)
    tables = tables_of({"top-2": {"l2": nines, "collision": nines, "failed": 1, "samples": 4}}, experiment)
    return [[row[5], row[9]] for row in next(iter(tables.values()))[1:3]], as_markdown(tables, experiment)


def test_a_collision_rate_of_the_paper_stands_only_beside_that_of_its_own_protocol():
    assert main_rows()[0] == [["9.00 (0.70)", "9.00 (0.21)"], ["9.00 (0.37)", "9.00 (0.16)"]]
    assert main_rows(collision="uniad")[0] == [["9.00 (0.70)", "9.00 (0.21)"], ["9.00 (0.37)", "9.00"]]
    rows, page = main_rows(collision="kept-release")
    assert (rows, "Cumulative collision" in page) == ([["9.00 (0.70)", "9.00"], ["9.00 (0.37)", "9.00"]], True)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"options": replace(PAPERS, waypoint=False)}, "no waypoint"),
        ({"options": replace(PAPERS, decoding="head")}, "numeric head"),
        ({"recipe": "default"}, "start from the draft"),
        ({"without_frames": 12}, "12 of the scored clips lack an image"),
    ],
)
def test_with_other_inputs_the_papers_figures_are_left_out_and_the_page_says_why(change, reason):
    rows, page = main_rows(**change)
    assert rows == [["9.00", "9.00"]] * 2
    assert reason in page.partition("left out")[2].partition("##")[0]


def test_the_page_lists_the_sizes_that_differ_from_the_papers_and_no_others():
    differences = main_rows()[1].partition("## What still differs")[2]
    assert "1,000 clips for Stage C, and the paper has 1,117" in differences
    assert all(words in differences for words in ("10 for Stage C", "1,003,520", "3,871"))
    assert not any(words in differences for words in ("clips for the encoder", "The model is", "TFSF"))


def test_the_paper_recipe_gives_700_scenes_the_papers_sizes(bundled):
    clip = replace(straight_clip(), waypoint=np.array([30.0, 0]))
    clips = [replace(clip, id=f"{n}/{t}", drive=str(n), time=t / 2) for n in range(700) for t in range(28)]
    recipe = load_recipe("paper")
    schedule = Schedule(clips, recipe, ["c"])
    task = schedule.task("c", "stages", recipe.c, SimpleNamespace(config=bundled.config), bundled.templates, None)
    assert (len(schedule.parts["encoder"]), len(schedule.parts["knowledge"]), len(task)) == (9062, 9062, 1117)
    assert {each.drive for each in task.clips}.isdisjoint(each.drive for each in schedule.parts["knowledge"])
    assert all(task.example(0, np.random.default_rng(seed))[0].prompt.target.waypoint.any() for seed in range(8))


@pytest.fixture(scope="module")
def paper_recipe(tmp_path_factory):
    """On the settings of Qwen2-VL-2B, with no weights, and with frames of the size that nuScenes' are given."""
    write_settings(base := tmp_path_factory.mktemp("qwen"), QWEN2_VL_2B)
    return load_recipe("paper", {"base": str(base), "model.image_size": [364, 672]})


def test_without_ego_status_nothing_in_the_papers_prompt_tells_the_present_speed(paper_recipe):
    """Two cars were at the same places 3, 2 and 1 s ago. One kept its speed, and the other has nearly stopped."""
    batcher, templates = reader_of(paper_recipe)
    model = SimpleNamespace(config=batcher.config, processor=batcher.processor, templates=templates)
    model.eval, model.name_or_path, batcher.config.plans_with_head = lambda: model, "", True
    planner = KeptPlanner(model, None, PAPERS, SimpleNamespace(vision=SimpleNamespace(batcher=batcher)))
    steady = replace(straight_clip(10.0), waypoint=np.array([30.0, 0]))
    positions = steady.history[:, :2].copy()
    positions[-2] = -0.5, 0
    batches = []
    for clip in (steady, replace(steady, history=history_from_positions(positions))):
        (query,) = planner.retrieve([clip])
        batches.append(batcher([planner.prompt(query.clip, query.branches[0])]))
    torch.testing.assert_close(*batches, atol=0, rtol=0)
    prompt = batcher.tokenizer.decode(batches[0]["input_ids"][0])
    assert [line.partition(":")[0] for line in prompt.splitlines() if "s ago" in line] == [
        "3.0s ago",
        "2.0s ago",
        "1.0s ago",
    ]
    assert 'Waypoint: {"x": 30.0, "y": 0.0}' in prompt


def test_the_papers_run_fits_a_card_of_12_gb_to_its_end(paper_recipe, sim_clips, monkeypatch):
    gpu = SimpleNamespace(device=torch.device("cuda"), num_processes=1)
    monkeypatch.setattr("kept.training.dry_run.process_state", lambda: gpu)
    monkeypatch.setattr("kept.precision.memory_of", lambda device: 12e9)
    recipe = paper_recipe.model_copy(update={"dtype": "bfloat16"})
    clips = kept.read_clips("sim:0-9", part="0:0.3").with_future().clips
    recipe = recipe.model_copy(update={"split": recipe.split.model_copy(update={"validation": (0.9, 1.0)})})
    steps = describe_run(clips, recipe, STEPS)["steps"]
    longest = describe_planning(sim_clips, recipe, PlanOptions(4, "head", waypoint=True), batch_size=8)
    assert longest["tokens_per_sample"] > 35 * 13 * 24  # the visual tokens alone
    assert (longest["batch"], longest["dtype"], list(steps)) == (1, "bfloat16", list(STEPS))
    assert all(4.4 < step["memory_gb"] < 11 for step in (*steps.values(), longest))  # 4.4 GB are weights


def test_short_prompts_share_a_pass_up_to_a_limit_and_the_plans_stay_the_same(bundled, sim_clips, monkeypatch):
    assert prompts_at_once(13_798, torch.device("cuda")) == 1 < prompts_at_once(1000, torch.device("cuda")) <= 16
    planner, rows = KeptPlanner(bundled, None), []
    together = [plan.trajectory for plan in planner.plan(sim_clips[:7])]
    monkeypatch.setattr("kept.planning.answering.prompts_at_once", lambda tokens, device: 3)
    with bundled.numeric_head.register_forward_hook(lambda module, inputs, out: rows.append(len(out))):
        apart = [plan.trajectory for plan in planner.plan(sim_clips[:7])]
    assert (rows, np.array(apart)) == ([3, 3, 1], pytest.approx(np.array(together), abs=1e-4))
