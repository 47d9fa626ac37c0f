import json
from dataclasses import replace

import numpy as np
import pytest

from data_builders.drives.boxes import CATEGORIES
from data_builders.errors import InputError
from data_builders.reading.clips import read_clips
from kept.evaluation.baselines import ConstantTurnRate, ConstantVelocity
from kept.evaluation.collisions import RULES
from kept.evaluation.ego_mlp import EgoMLP
from kept.evaluation.frames import NOMINAL_MOUNT, ego_to_lidar, lidar_to_ego
from kept.evaluation.metrics import bootstrap_interval
from kept.evaluation.predictions import read_predictions
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.planning.plans import PlanOptions
from tests import builders
from tests.builders import straight_clip


def test_the_truth_scores_zero(sim_clips):
    scores = score(sim_clips, [clip.future for clip in sim_clips])
    assert {value for protocol in scores["l2"].values() for value in protocol.values()} == {0}


def test_a_failure_is_scored_as_constant_velocity_under_both_protocols():
    clip = straight_clip(10.0, future_speed=8.0)  # constant velocity is off by 1, 2, ... 6 m
    scores = score([clip, clip], [None, clip.future])
    assert (scores["samples"], scores["failed"], scores["collision"]) == (2, 1, None)
    assert scores["l2"]["noavg"] == {"1s": 1.0, "2s": 2.0, "3s": 3.0, "avg": 2.0}
    assert scores["l2"]["temavg"] == {"1s": 0.75, "2s": 1.25, "3s": 1.75, "avg": 1.25}


def test_the_breakdown_sorts_clips_by_what_was_driven(tmp_path):
    turning = read_clips([builders.write_circle(tmp_path)]).clips[0]
    clips = [straight_clip(), straight_clip(), turning, straight_clip(2.0, future_speed=0.0)]
    breakdown = score(clips, [None] * 4)["breakdown"]
    assert {kind: part["samples"] for kind, part in breakdown.items()} == {"straight": 2, "turning": 1, "stopping": 1}
    assert breakdown["stopping"]["l2"]["noavg"]["3s"] == 6.0


def test_the_interval_resamples_drives_and_not_clips():
    means = np.random.default_rng(0).normal(2, 0.5, 100)
    errors, drives = np.repeat(means, 30)[:, None].repeat(6, axis=1), np.repeat(np.arange(100), 30)
    half = 1.96 * means.std() / 10
    assert bootstrap_interval(errors, drives)["noavg"] == pytest.approx(
        means.mean() + np.array([-half, half]), abs=0.015
    )
    assert bootstrap_interval(errors, ["one"] * 3000) is None


def among(*things, future_speed=0.0, appears_at=0):
    """A clip in which 1 m cubes stand at (category, x, y), and a plan at 10 m/s straight ahead."""
    boxes = np.array([[x, y, 0.5, 0, 1, 1, 1, CATEGORIES.index(kind), n] for n, (kind, x, y) in enumerate(things)])
    steps = tuple(boxes if step >= appears_at else boxes[:0] for step in range(7))
    return [straight_clip(future_speed=future_speed, boxes=steps)], straight_clip().future[None, :, :2]


@pytest.mark.parametrize(
    ("things", "hit_under"),
    [
        (among(("car", 16.5, 0)), {"exact", "uniad", "vad"}),
        (among(("pedestrian", 16.5, 0)), {"exact", "vad"}),
        (among(("barrier", 16.5, 0)), set()),
        (among(("car", 16.5, 0), appears_at=1), {"exact", "uniad"}),
        (among(("car", 16.5, 0), future_speed=10.0), {"exact"}),
        (among(("car", 16.5, 2.5)), set()),
    ],
)
def test_each_rule_counts_its_own_obstacles(things, hit_under):
    for name in ("exact", "uniad", "vad"):
        assert RULES[name](*things, 0).tolist() == [0, 0, name in hit_under, 0, 0, 0], name


def test_only_uniad_divides_by_incomplete_futures():
    rates = {name: RULES[name](*among(("car", 16.5, 0)), 3)[2] for name in ("exact", "uniad", "vad")}
    assert rates == {"exact": 1, "uniad": 0.25, "vad": 1}


def test_exact_turns_the_ego_box_and_the_grid_rules_do_not():
    clips, _ = among(("car", 0, 13))
    sideways = np.array([[[0.0, 10.0]] * 6])
    assert (RULES["exact"](clips, sideways, 0)[0], RULES["uniad"](clips, sideways, 0)[0]) == (1, 0)


def test_the_release_rule_is_cumulative_over_pairs():
    # The barrier is 0.15 m clear of the ego's side, which the two margins of 0.1 m close.
    things = among(("barrier", 15, 0.925 + 0.15 + 0.5), ("car", 0, 30), ("static object", 15, 0))
    assert RULES["kept-release"](*things, 0) == pytest.approx([0, 0, 1 / 6, 1 / 8, 1 / 10, 1 / 12])


def test_the_release_rule_is_not_averaged_a_second_time():
    rates = score(*among(("barrier", 15, 0.925 + 0.15 + 0.5), ("car", 0, 30)), "kept-release")["collision"]
    assert rates["temavg"]["3s"] == rates["noavg"]["3s"] == pytest.approx(100 / 12)


def test_the_papers_rule_counts_a_person_under_temavg_alone_as_st_p3_does_and_uniad_does_not():
    clips, paths = among(("pedestrian", 21.5, 0))
    rates = score(clips, paths, "paper")["collision"]
    assert (rates["noavg"]["2s"], rates["temavg"]["2s"]) == (0, pytest.approx(100 / 4))


def test_the_lidar_swings_wide_of_the_axle_in_a_bend(tmp_path):
    clip = read_clips([builders.write_nuscenes(tmp_path)]).clips[0]
    x, y = builders.CIRCLE_END
    expected = [-(y + np.sin(0.75)), x + np.cos(0.75) - 1]
    assert clip.lidar_future[-1] == pytest.approx(expected)
    assert ego_to_lidar(clip.future[:, :2], clip.lidar_mount)[-1] == pytest.approx(expected, abs=0.01)
    assert lidar_to_ego(clip.lidar_future, clip.lidar_mount) == pytest.approx(clip.future[:, :2], abs=0.01)
    assert ego_to_lidar(np.zeros((6, 2)), NOMINAL_MOUNT) == pytest.approx(0)


def test_absent_and_unreadable_predictions_are_failures(tmp_path):
    good = [[n, 0] for n in range(1, 7)]
    paths = [good, None, good[:5], [["far", 0]] * 6, [[float("nan"), 0]] * 6]
    lines = [json.dumps({"id": str(number), "trajectory": path}) for number, path in enumerate(paths)]
    (tmp_path / "plans.jsonl").write_text("\n".join([*lines, '{"id": "5", "traj']))
    read = read_predictions(tmp_path / "plans.jsonl", [straight_clip(name=str(number)) for number in range(7)])
    assert [None if path is None else path.tolist() for path in read] == [good] + [None] * 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"id": "other"}', "names none of these"),
        ('{"id": "straight"}\n' * 2, "line 2: is a second"),
        ("x,y", "line 1"),
    ],
)
def test_predictions_for_something_else_are_refused(tmp_path, text, message):
    (tmp_path / "plans.jsonl").write_text(text)
    with pytest.raises(InputError, match=message):
        read_predictions(tmp_path / "plans.jsonl", [straight_clip()])


def test_the_authors_predictions_are_matched_by_their_place_in_the_scene_list(kept_cli, tmp_path):
    records = [builders.authors_record(index) for index in range(3)]
    truth = records[0]["new_trajectories"]
    records[0]["navi"]["x"] = float("nan")  # a skipped record must not shift the others
    theirs = [{"validation_id": n, "response": r, "gt": truth} for n, r in enumerate([None, [truth], [truth]])]
    (tmp_path / "scenes.json").write_text(json.dumps(records))
    (tmp_path / "theirs.json").write_text(json.dumps(theirs))
    result = kept_cli("evaluate", tmp_path / "scenes.json", "--predictions", tmp_path / "theirs.json", "--json").json
    assert (result["samples"], result["failed"], result["l2"]["noavg"]["3s"]) == (2, 0, 0)
    assert "its gt is not the path" in kept_cli("evaluate", "sim:0", "--predictions", tmp_path / "theirs.json").error


def test_an_interrupted_run_plans_only_what_is_left(tmp_path):
    class Counting(ConstantVelocity):
        def __init__(self, budget):
            self.budget = budget

        def plan(self, clips):
            self.budget -= len(clips)
            if self.budget < 0:
                raise KeyboardInterrupt
            return super().plan(clips)

    clips, out = [straight_clip(speed, str(speed)) for speed in range(10)], tmp_path / "plans.jsonl"
    with pytest.raises(KeyboardInterrupt):
        plan_all(Counting(6), clips, 2, out)
    assert not out.exists()
    plan_all(Counting(4), clips, 2, out)
    assert [json.loads(line)["trajectory"][-1][0] for line in out.read_text().splitlines()] == list(range(0, 30, 3))
    assert list(tmp_path.iterdir()) == [out]


def test_constant_turn_rate_stays_on_a_circle(tmp_path):
    clip = read_clips([builders.write_circle(tmp_path)]).clips[0]
    assert ConstantTurnRate().plan([clip])[0].trajectory[-1, :2] == pytest.approx(builders.CIRCLE_END, abs=1e-6)


def test_ego_mlp_learns_what_constant_velocity_cannot():
    speeds = np.random.default_rng(0).uniform(2, 14, 200)
    clips = [replace(straight_clip(v, str(v), future_speed=0.8 * v), drive=str(v)) for v in speeds]
    (plan,) = EgoMLP(clips, PlanOptions()).plan([straight_clip(10.0)])
    assert plan.trajectory[-1] == pytest.approx([24, 0, 8], abs=0.5)
