import math

import numpy as np
import pytest
import torch

from data_builders.drives.boxes import project_boxes
from data_builders.drives.readers.nuscenes import read_nuscenes
from data_builders.drives.record import SURROUND
from data_builders.errors import InputError
from data_builders.reading.clips import read_clips
from kept import losses
from kept.batching import Batcher
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.training.questions import find_sightings, unambiguous
from kept.training.recipe import load_recipe
from kept.training.splits import split_clips
from kept.training.tasks import PerceptionTask, PlanningTask
from prompts.templates import Templates
from tests import builders
from tests.builders import straight_clip
from tests.kept.plain import drafts_with


def test_boxes_on_six_real_images_agree_with_the_devkits_projection(recorded):
    devkit = pytest.importorskip("nuscenes")
    from nuscenes.scripts.export_2d_annotations_as_json import post_process_coords
    from nuscenes.utils.geometry_utils import BoxVisibility, view_points

    root = recorded / "drives/nuscenes-mini"
    drive = next(drive for drive in read_nuscenes(root / "v1.0-mini") if drive.name == "scene-0061")
    oracle, compared = devkit.NuScenes("v1.0-mini", str(root), verbose=False), 0
    for camera in SURROUND:
        token = oracle.get("sample", drive.ids[0])["data"][f"CAM_{camera.upper()}"]
        path, boxes, intrinsics = oracle.get_sample_data(token, BoxVisibility.NONE)
        ours = project_boxes(drive.boxes[0], drive.cameras[camera].projections[0]) * [1600, 900, 1600, 900]
        assert drive.cameras[camera].frames[0].path.samefile(path)
        for box, outline in zip(boxes, ours, strict=True):
            if (box.corners()[2] > 0.1).all():
                theirs = post_process_coords(view_points(box.corners(), intrinsics, True)[:2].T.tolist())
                assert np.isnan(outline).all() if theirs is None else outline == pytest.approx(theirs, abs=0.5)
                compared += theirs is not None
    assert compared > 60


def test_a_question_gives_the_box_in_the_pixels_that_the_model_sees(bundled, tmp_path):
    clip = read_clips([builders.write_nuscenes(tmp_path)]).clips[0]
    task = PerceptionTask(find_sightings([clip]), Templates.load(), Batcher(bundled.processor, bundled.config))
    examples = [task.example(index, None)[0] for index in range(len(task))]
    question = examples[0].prompt.messages[0]["content"][1]["text"]
    # (737.5, 356.25) to (862.5, 543.75) of 1600 x 900.
    assert "112 pixels wide and 56 high" in question
    assert "[52, 22] and [60, 34]" in question
    replies = ["Its class is truck.", "It is 8.0 m long, 2.0 m wide and 3.0 m high.", "It is 20.0 m away."]
    assert [example.answer for example in examples] == replies


def test_only_objects_that_a_box_points_out_are_asked_about():
    objects = {
        "plain": ([0.1, 0.4, 0.3, 0.6], 10),
        "behind it": ([0.15, 0.45, 0.25, 0.55], 30),
        "cut by the edge": ([0.9, 0.4, 1.0, 0.6], 10),
        "far": ([0.4, 0.4, 0.45, 0.5], 70),
        "tiny": ([0.5, 0.5, 0.51, 0.51], 20),
        "twin": ([0.6, 0.4, 0.7, 0.6], 15),
        "its twin": ([0.61, 0.4, 0.71, 0.6], 16),
        "out of view": ([np.nan] * 4, 5),
    }
    outlines, distances = map(np.array, zip(*objects.values(), strict=True))
    assert np.array(list(objects))[unambiguous(outlines, distances)].tolist() == ["plain"]


def test_stage_b_shows_six_cameras_at_the_present(sim_clips):
    example, _ = PlanningTask(sim_clips, Templates.load(), load_recipe().b, surround=True).example(0, None)
    assert [(picture.camera, picture.seconds_ago) for picture in example.prompt.pictures] == [(c, 0) for c in SURROUND]


def test_mirroring_flips_frames_history_exemplars_and_truth_together(bundled, sim_clips):
    batches, truths, paths = [], [], []
    for share in (0, 1):
        settings = load_recipe("small", [f"c.mirror={share}", "c.exemplars=[1]", "c.without_frames=0"]).c
        task = PlanningTask(
            sim_clips,
            bundled.templates,
            settings,
            drafts_with(sim_clips, [Exemplar(sim_clips[21], 1.0)]),
            has_draft=True,
        )
        example, truth = task.example(20, np.random.default_rng(0))
        batch = Batcher(bundled.processor, bundled.config)([example])
        batches.append(batch["pixel_values"].view(7, 2, 4, 2, 2, 3, 14, 14))
        paths.append(np.vstack([example.draft.trajectory[:, :2], batch["exemplar_futures"][0, 0]]))
        truths.append(np.concatenate([truth, *(scene.history for scene in example.prompt.scenes)]))
    assert np.array_equal(truths[1], truths[0] * [1, -1, 1])
    assert np.array_equal(paths[1], paths[0] * [1, -1])
    assert torch.equal(batches[1], batches[0].flip(2, 4, 7))


def test_equation_27_takes_the_term_that_was_asked_for():
    truth = torch.tensor([[1, 4.0, 2.0, 1.0, 20.0]]).repeat(3, 1)
    loss = losses.perception_loss(torch.zeros(3, 4), torch.ones(3, 3), torch.full((3,), 17.0), truth, torch.arange(3))
    assert loss.tolist() == pytest.approx([math.log(4), (9 + 1 + 0) / 3, 9])


def test_equation_28_and_its_regularisers():
    straight = torch.tensor(straight_clip().future[None])
    bend = torch.tensor(builders.circle(np.arange(1, 7) / 2)[None])
    assert losses.regression_loss(straight + torch.tensor([3, 4, 2]), straight).item() == pytest.approx(29)
    assert (losses.smoothness_loss(straight).item(), losses.curvature_loss(straight).item()) == (0, 0)
    # On a circle, curvature is 1 / r and jerk is v^3 / r^2.
    assert losses.curvature_loss(bend).item() == pytest.approx(1 / 20**2, rel=0.02)
    assert losses.smoothness_loss(bend).item() == pytest.approx((5**3 / 20**2) ** 2, rel=0.02)


def test_the_papers_split_is_by_drive_in_its_proportions():
    clips = [straight_clip(name=f"{d}/{t}", drive=str(d), time=t) for d in range(34) for t in range(3)]
    drives = [{clip.drive for clip in part} for part in split_clips(clips, load_recipe("default").split, 0).values()]
    assert ([len(part) for part in drives], len(set.union(*drives))) == ([10, 10, 10, 4], 34)


def test_one_drive_is_split_by_time_with_no_shared_moment():
    parts = split_clips([straight_clip(drive="run", time=t) for t in range(100)], load_recipe("small").split, 0)
    assert (parts["stages"][-1].time, parts["validation"][0].time) == (83, 90)


def test_a_recipe_with_settings_of_the_memory_gate_still_loads_and_is_told(tmp_path, caplog):
    (tmp_path / "old.yaml").write_text("gate: {epochs: 3}\nmemory: {gate: bundled}\nwarmup: [{trains_gate: false}]")
    assert load_recipe(tmp_path / "old.yaml").memory == load_recipe().memory
    assert "the draft has replaced" in caplog.text


def test_on_a_decoy_frame_at_a_known_place_the_lesson_is_to_keep_the_draft(bundled, sim_clips):
    clip, settings = sim_clips[20], load_recipe("small", ["c.mirror=0", "c.exemplars=[1]", "c.without_frames=0"]).c
    draft = draft_of(clip.history, Retrieved([Exemplar(sim_clips[70], 1.0, probability=1.0)], certainty=1.0))
    for share, lesson in ((0, clip.future), (1, draft.trajectory)):
        shown = settings.model_copy(update={"decoy_frames": share})
        task = PlanningTask([clip], bundled.templates, shown, lambda _: draft, has_draft=True)
        assert task.example(0, np.random.default_rng(0))[1] == pytest.approx(lesson)


def test_a_recipe_file_goes_over_the_one_it_extends_and_flags_over_both(tmp_path):
    (tmp_path / "mine.yaml").write_text("extends: paper\nstage: {trainer: {learning_rate: 3e-4, save_strategy: no}}")
    recipe = load_recipe(tmp_path / "mine.yaml", ["b.trainer.learning_rate=5e-5"])
    assert [stage.trainer["learning_rate"] for stage in (recipe.a, recipe.b)] == [3e-4, 5e-5]
    assert (recipe.base, recipe.index.probes, recipe.c.trainer["save_strategy"]) == (
        "Qwen/Qwen2-VL-2B-Instruct",
        1,
        "no",
    )


@pytest.mark.parametrize("text", ["a: [", "- a list", "extends: mine.yaml", "stage: {mirror: 2}", "epochs: 3", "c: 3"])
def test_a_faulty_recipe_is_named(tmp_path, text):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=r"mine\.yaml"):
        load_recipe(tmp_path / "mine.yaml")
