"""NAVSIM's logs, agent and submission, on logs that are made here to its format."""

import pickle
import sys
from dataclasses import dataclass
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from transformers import pipeline

import kept
import rag_tp
from kept.navsim import KeptAgent, poses_of
from kept.planning.plans import Plan
from tests.builders import CIRCLE_END, SPEED, circle, save_shade, shade

ROWS = 24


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
            "cam_intrinsic": np.array([[1545.0, 0, 960], [0, 1545, 560], [0, 0, 1]]),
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

    past = circle(np.arange(-3, 1) / 2)
    seen = SimpleNamespace(
        ego_statuses=[SimpleNamespace(ego_pose=pose, driving_command=[1, 0, 0, 0]) for pose in past],
        cameras=[SimpleNamespace(cam_f0=SimpleNamespace(image=np.array(shade(row)))) for row in range(4)],
    )
    agent = KeptAgent()
    agent.initialize()
    assert agent.compute_trajectory(seen).poses == pytest.approx(poses, abs=0.1)

    assert "exists" in kept_cli("navsim", logs, *arguments).error
    (tmp_path / "submission.pkl").unlink()
    (tmp_path / "navtest.yaml").write_text("tokens: [absent]")
    assert "lacks 1 scenes" in kept_cli("navsim", logs, *arguments).error


def test_a_model_s_history_and_horizon_are_settings():
    kept.register()
    model = kept.KeptModel.from_pretrained("bundled")
    model.config.history_seconds, model.config.horizon_seconds = 1.5, 4.0
    plan = pipeline("trajectory-planning", model=model)({"history": [(-15, 0), (-10, 0), (-5, 0), (0, 0)]})
    assert (len(plan["trajectory"]), len(plan["uncertainty"])) == (8, 8)
    assert plan["trajectory"][-1][0] == pytest.approx(40, abs=4)
