"""NAVSIM's logs, agent and submission, on logs that are made here to its format."""

import json
import pickle
import subprocess
import sys
from dataclasses import dataclass, replace
from types import ModuleType, SimpleNamespace

import cv2
import numpy as np
import pytest
from transformers import pipeline

import kept
import rag_tp
from data_builders.hub.cards import dataset_card
from data_builders.knowledge.store import Store
from kept.navsim import KeptAgent, poses_of
from kept.planning.plans import Plan
from kept.training.questions import find_sightings
from kept.training.recipe import load_recipe
from kept.training.tasks import PlanningTask
from tests.builders import CIRCLE_END, SPEED, circle, save_shade, shade, straight_clip
from tests.navsim_standin import write_navsim

ROWS = 24
INTRINSICS = np.array([[1545.0, 0, 960], [0, 1545, 560], [0, 0, 1]])
DISTORTION = np.array([-0.356, 0.173, -0.002, 0.0005, -0.052])
"""Those of nuPlan's cameras."""


@dataclass
class Trajectory:
    poses: np.ndarray


@pytest.fixture
def navsim(monkeypatch):
    """The one module of NAVSIM that the agent and a submission name."""
    for name in ("navsim", "navsim.common", "navsim.common.dataclasses"):
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
    sys.modules["navsim.common.dataclasses"].Trajectory = Trajectory


@pytest.fixture
def logs(tmp_path):
    """The circle, behind a car that keeps 10 m ahead."""
    frames = []
    for row, (x, y, yaw) in enumerate(circle(np.arange(ROWS) / 2, start_yaw=1.0)):
        save_shade(tmp_path / "sensor_blobs" / "test" / "log" / "CAM_F0" / f"{row}.jpg", row)
        camera = {
            "data_path": f"log/CAM_F0/{row}.jpg",
            "sensor2lidar_rotation": np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]),
            "sensor2lidar_translation": np.array([1.7, 0, 1.5]),
            "cam_intrinsic": INTRINSICS,
            "distortion": DISTORTION,
        }
        boxes = np.array([[10, 0, 0.8, 4.5, 1.9, 1.6, 0]])
        frames.append(
            {
                "token": f"{row:015d}e",
                "log_name": "log",
                "timestamp": 1_620_000_000_000_000 + row * 500_000 + row % 3 * 100,
                "ego2global_translation": np.array([x + 6e5, y + 4e6, 600.0]),
                "ego2global_rotation": np.array([np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)]),
                "ego_dynamic_state": [SPEED, 0.0, 0.0, 1.25],
                "driving_command": np.array([1, 0, 0, 0]),
                "cams": {"CAM_F0": camera},
                "anns": {"gt_boxes": boxes, "gt_names": np.array(["vehicle"]), "track_tokens": ["ahead"]},
            }
        )
    folder = tmp_path / "navsim_logs" / "test"
    folder.mkdir(parents=True)
    (folder / "log.pkl").write_bytes(pickle.dumps(frames))
    return folder


def test_a_log_gives_clips_under_their_tokens_and_tracks_to_forecast(logs):
    clips = [clip for clip in kept.read_clips(logs) if clip.future is not None]
    assert (len(clips), clips[0].id, len(clips[0].frames)) == (ROWS - 12, f"{6:015d}e", 7)
    assert clips[0].future[-1, :2] == pytest.approx(CIRCLE_END, abs=1e-3)
    assert rag_tp.predict(logs)[0]["size"] == [4.5, 1.9]


def test_a_log_that_lacks_a_key_is_refused_by_name(logs):
    frames = pickle.loads((logs / "log.pkl").read_bytes())
    del frames[5]["ego2global_rotation"]
    (logs / "log.pkl").write_bytes(pickle.dumps(frames))
    with pytest.raises(kept.InputError, match=r"log\.pkl: .*lacks 'ego2global_rotation'"):
        kept.read_clips(logs)


def test_three_seconds_of_a_circle_become_four_with_their_headings():
    whole = circle(np.arange(1, 9) / 2)
    assert poses_of(Plan(whole[:6])) == pytest.approx(whole, abs=1e-4)


def test_the_agent_gives_what_the_submission_holds(kept_cli, logs, navsim, tmp_path):
    (tmp_path / "navtest.yaml").write_text(f"tokens:\n- '{3:015d}e'\n- {9:015d}e\n")
    team = "ours", "us", "team@example.org", "here", "there"
    arguments = "--tokens", tmp_path / "navtest.yaml", "--out", tmp_path / "submission.pkl", "--team", *team
    assert kept_cli("navsim", logs, *arguments, "--json").json["scenes"] == 2
    submission = pickle.loads((tmp_path / "submission.pkl").read_bytes())
    poses = submission["predictions"][0][f"{3:015d}e"].poses
    assert (submission["team_name"], poses.shape, poses.dtype) == ("ours", (8, 3), np.float32)
    assert poses[0, :2] == pytest.approx(circle([0.5])[0, :2], abs=0.4)

    past, motion = circle(np.arange(-3, 1) / 2), {"ego_velocity": [SPEED, 0], "ego_acceleration": [0, 1.25]}
    seen = SimpleNamespace(
        ego_statuses=[SimpleNamespace(ego_pose=pose, driving_command=[1, 0, 0, 0], **motion) for pose in past],
        cameras=[SimpleNamespace(cam_f0=SimpleNamespace(image=np.array(shade(row)))) for row in range(4)],
    )
    agent = KeptAgent()
    agent.initialize()
    assert agent.compute_trajectory(seen).poses == pytest.approx(poses, abs=0.1)

    assert "exists" in kept_cli("navsim", logs, *arguments).error
    (tmp_path / "submission.pkl").unlink()
    (tmp_path / "navtest.yaml").write_text("tokens: [absent]")
    assert "lacks 1 scenes" in kept_cli("navsim", logs, *arguments).error


@pytest.mark.slow
@pytest.mark.parametrize("version", [None, 2])
def test_the_agent_is_made_in_navsims_workspace_and_beside_its_second_version(version, tmp_path):
    if version:
        write_navsim(tmp_path, version)
    else:
        (tmp_path / "navsim").mkdir()  # the checkout, which is not the package
    program = "from kept.navsim import KeptAgent; print(type(KeptAgent()).__base__.__name__)"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == ("AbstractAgent" if version else "Module"), done.stderr


@pytest.fixture
def navtrain(logs, tmp_path):
    """A filter with two scenes. As in that download, only their four frames each are on disk."""
    for row in set(range(ROWS)) - {5, 6, 7, 8, 13, 14, 15, 16}:
        (tmp_path / "sensor_blobs/test/log/CAM_F0" / f"{row}.jpg").unlink()
    (tmp_path / "navtrain.yaml").write_text(f"tokens:\n- {8:015d}e\n- '{16:015d}e'\n")
    return tmp_path / "navtrain.yaml"


def test_navtrains_scenes_are_clips_with_their_four_frames_and_the_logs_command(logs, navtrain, tmp_path):
    kept.prepare(logs, tmp_path / "prepared", tokens=navtrain)
    for clips in (
        kept.read_clips(logs),
        kept.read_clips(logs, tokens=navtrain),
        kept.read_clips(tmp_path / "prepared"),
    ):
        assert [(clip.id, len(clip.frames), clip.command) for clip in clips] == [
            (f"{row:015d}e", 4, "left") for row in (8, 16)
        ]
    assert "command" in kept.evaluate(logs)["settings"]["inputs"]
    assert "nuPlan" in dataset_card(Store(tmp_path / "prepared"), "us/navtrain", None, None)


def test_training_is_held_to_the_tokens_of_a_filter(kept_cli, logs, tmp_path):
    (tmp_path / "some.yaml").write_text(json.dumps({"tokens": [f"{row:015d}e" for row in (6, 7, 9)] + ["absent"]}))
    outcome = kept_cli("inspect", logs, "--tokens", tmp_path / "some.yaml", "--json")
    assert (outcome.json["with_future"], "1 of its scenes" in outcome.err) == (3, True)
    assert (
        "lists no scene"
        in kept_cli("train", "--data", "sim:0", "--tokens", tmp_path / "some.yaml", "--out", tmp_path / "run").error
    )


@pytest.mark.slow
def test_the_navsim_recipe_trains_on_navtrains_frames(logs, navtrain, tmp_path):
    frames = pickle.loads((logs / "log.pkl").read_bytes())
    for number in range(10):
        renamed = [frame | {"token": f"{number}{frame['token']}"} for frame in frames]
        (logs / f"log{number}.pkl").write_bytes(pickle.dumps(renamed))
    navtrain.write_text(json.dumps({"tokens": [f"{n}{row:015d}e" for n in range(10) for row in (8, 16)]}))
    settings = {"split.validation": [0.9, 1], "c.trainer.max_steps": 1, "trainer.dataloader_num_workers": 0}
    arguments = {"data": logs, "tokens": navtrain, "config": "navsim", "base": "bundled", "overrides": settings}
    assert kept.train("c", out=tmp_path / "run", **arguments, dry_run=True)["steps"]["c"]["samples"] == 7 * 2
    kept.train("c", out=tmp_path / "run", **arguments)
    assert (
        kept.navsim.write_submission(logs, tmp_path / "out.pkl", tokens=navtrain, model=tmp_path / "run")["scenes"]
        == 20
    )


def test_a_car_that_goes_straight_before_its_turn_is_told_the_logs_left(logs, bundled):
    clips = kept.read_clips(logs).with_future().clips
    waiting = [replace(clip, future=straight_clip().future) for clip in clips] + [replace(clips[0], command=None)]
    recipe = load_recipe("navsim", {"guidance.command": 1.0, "c.exemplars": [0]})
    task = PlanningTask(waiting, bundled.templates, recipe.c, guidance=recipe.guidance)
    told = [task.example(row, np.random.default_rng(row))[0].prompt.target.command for row in range(len(task))]
    assert told == ["left"] * len(clips) + [None]


def test_a_box_near_the_edge_is_where_opencv_projects_it_through_the_lens(logs, tmp_path):
    frames = pickle.loads((logs / "log.pkl").read_bytes())
    frames[6]["anns"]["gt_boxes"] = np.array([[20, -9, 0.8, 4.5, 1.9, 1.6, 0]])
    (logs / "log.pkl").write_bytes(pickle.dumps(frames))
    kept.prepare(logs, tmp_path / "prepared")
    x, y, z = np.meshgrid([17.75, 22.25], [-9.95, -8.05], [0, 1.6])
    in_camera = np.column_stack([-y.ravel(), 1.5 - z.ravel(), x.ravel() - 1.7])
    pixels = cv2.projectPoints(in_camera, np.zeros(3), np.zeros(3), INTRINSICS, DISTORTION)[0][:, 0]
    for source in (logs, tmp_path / "prepared"):
        (sighting,) = find_sightings(kept.read_clips(source)[:1])
        assert sighting.pixel_box((1920, 1080)) == pytest.approx([*pixels.min(axis=0), *pixels.max(axis=0)], abs=1)


def test_a_model_s_history_and_horizon_are_settings():
    kept.register()
    model = kept.KeptModel.from_pretrained("bundled")
    model.config.history_seconds, model.config.horizon_seconds = 1.5, 4.0
    plan = pipeline("trajectory-planning", model=model)({"history": [(-15, 0), (-10, 0), (-5, 0), (0, 0)]})
    assert (len(plan["trajectory"]), len(plan["uncertainty"])) == (8, 8)
    assert plan["trajectory"][-1][0] == pytest.approx(40, abs=4)
