"""Figures that were computed independently, on recorded data."""

import json

import numpy as np
import pytest

from data_builders.drives.clip import constant_velocity
from data_builders.reading.clips import read_clips
from kept.evaluation.collisions import RULES
from kept.evaluation.frames import ego_to_lidar, lidar_to_ego


@pytest.mark.parametrize(
    ("drives", "plans", "samples", "failed", "noavg", "temavg"),
    [
        ("nuscenes-mini", None, 284, 0, (0.428, 1.217, 2.362), 0.688),
        ("nuscenes-poses/val", None, 778, 0, (0.507, 1.445, 2.794), 0.816),
        ("nuscenes-poses/val", "plans-gpt-4o.jsonl", 778, 54, (0.370, 1.098, 2.294), 0.625),
        ("nuscenes-poses/val", "plans-qwen-2.5-7b.jsonl", 778, 0, (0.592, 1.515, 2.840), 0.888),
    ],
)
def test_l2_matches_the_reference(kept_cli, recorded, drives, plans, samples, failed, noavg, temavg):
    planner = ("--predictions", recorded / "expected" / plans) if plans else ("--baseline", "constant-velocity")
    result = kept_cli("evaluate", recorded / "drives" / drives, *planner, "--json").json
    assert (result["samples"], result["failed"]) == (samples, failed)
    assert [result["l2"]["noavg"][horizon] for horizon in ("1s", "2s", "3s")] == pytest.approx(noavg, abs=5e-4)
    assert result["l2"]["temavg"]["avg"] == pytest.approx(temavg, abs=5e-4)


@pytest.fixture(scope="module")
def mini(recorded):
    return read_clips([recorded / "drives/nuscenes-mini"]).with_future().clips


def test_exact_collisions_match_the_reference(kept_cli, recorded, mini):
    counts = np.array([0, 0, 2, 7, 11, 16])
    coasting = np.array([constant_velocity(clip.history)[:, :2] for clip in mini])
    assert RULES["exact"](mini, coasting, 0) * 284 == pytest.approx(counts)
    assert not RULES["exact"](mini, np.array([clip.future[:, :2] for clip in mini]), 0).any()
    result = kept_cli("evaluate", recorded / "drives/nuscenes-mini", "--baseline", "constant-velocity", "--json").json
    assert result["collision"]["noavg"]["3s"] == pytest.approx(100 * 16 / 284)
    assert result["collision"]["temavg"]["3s"] == pytest.approx(100 * counts.mean() / 284)


def test_other_peoples_lidar_frame_paths_agree_to_a_centimetre(kept_cli, recorded, mini, tmp_path):
    theirs = json.loads((recorded / "expected/nuscenes-mini-lidar-frame.json").read_text())
    for clip in mini:
        path = np.array(theirs[clip.id]["future"])
        assert abs(clip.lidar_future - path).max() < 0.01
        # A plan has no yaw, pitch or height, so converting one is less exact than reading the recording.
        assert abs(ego_to_lidar(clip.future[:, :2], clip.lidar_mount) - path).max() < 0.2
        assert abs(lidar_to_ego(path, clip.lidar_mount) - clip.future[:, :2]).max() < 0.2
    lines = (json.dumps({"id": token, "trajectory": sample["future"]}) for token, sample in theirs.items())
    (tmp_path / "plans.jsonl").write_text("\n".join(lines))
    options = ("--predictions", tmp_path / "plans.jsonl", "--frame", "lidar", "--json")
    result = kept_cli("evaluate", recorded / "drives/nuscenes-mini", *options).json
    assert result["l2"]["noavg"]["3s"] < 0.01
    assert result["collision"]["temavg"]["3s"] == 0


@pytest.mark.parametrize(
    ("rule", "moved", "counts"),
    [
        ("uniad", False, [0, 0, 1, 5, 7, 13]),
        ("vad", False, [0, 0, 4, 6, 11, 16]),
        ("uniad", True, [9, 9, 11, 7, 9, 10]),
        ("vad", True, [8, 9, 10, 7, 9, 8]),
    ],
)
def test_grid_collisions_are_within_one_clip_of_their_authors_code(recorded, mini, rule, moved, counts):
    """For constant velocity, and for the recorded path moved 2 m along the lidar's x."""
    theirs = json.loads((recorded / "expected/nuscenes-mini-lidar-frame.json").read_text())
    paths = [
        lidar_to_ego(np.add(theirs[clip.id]["future"], [2, 0]), clip.lidar_mount)
        if moved
        else constant_velocity(clip.history)[:, :2]
        for clip in mini
    ]
    assert RULES[rule](mini, np.array(paths), 0) * 284 == pytest.approx(counts, abs=1.001)
