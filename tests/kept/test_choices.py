"""Candidates, radii, route commands and other road users."""

import json
from dataclasses import replace

import numpy as np
import pytest
from transformers import pipeline

import kept
import rag_tp
from data_builders.drives.clip import FUTURE_TIMES, Clip, future_from_positions, history_from_positions
from data_builders.drives.road_users import RoadUser
from data_builders.simulator.env import DrivingEnv
from kept.planning.conflicts import conflicts_of
from kept.retrieval.branches import branches_of
from kept.retrieval.exemplars import Exemplar, Retrieved, RoadAhead
from kept.retrieval.retriever import open_retriever
from kept.trajectories.paths import continued, deviated, deviation_from
from tests.builders import circle, straight_clip

HISTORY = straight_clip().history[:, :2].tolist()
TENTHS = np.arange(1, 51)[:, None] / 10


@pytest.fixture(scope="module")
def planner(bundled):
    kept.register()
    return pipeline("trajectory-planning", model=bundled)


def moving(start, velocity, **keys):
    return {"trajectories": [(start + TENTHS * velocity).tolist()], "probabilities": [1.0]} | keys


def passing(drive, side):
    """At the origin at 10 m/s, and then on a circle of 40 m to that side."""
    turned = FUTURE_TIMES * 10 / 40
    future = future_from_positions(40 * np.column_stack([np.sin(turned), side * (1 - np.cos(turned))]))
    return Clip(drive, straight_clip().history, future=future, pose=np.zeros(3), drive=drive, time=3.0)


def test_candidates_are_distinct_and_hold_the_plan_and_radii_grow(planner, sim_clips):
    for plan in planner(sim_clips[::10], batch_size=4):
        paths = [candidate["trajectory"] for candidate in plan["candidates"]]
        chances = [candidate["probability"] for candidate in plan["candidates"]]
        assert plan["trajectory"] in paths
        assert len({json.dumps(path) for path in paths}) == len(paths) <= 6
        assert (sum(chances), chances) == (pytest.approx(1, abs=1e-5), sorted(chances, reverse=True))
        assert 0 < plan["uncertainty"][0] <= plan["uncertainty"][2] <= plan["uncertainty"][5]


def test_at_a_fork_each_way_is_a_candidate_and_a_command_chooses(bundled, tmp_path):
    kept.register()
    memory = kept.build_knowledge_base([passing("left", 1), passing("right", -1)], tmp_path / "kb", by_position=True)
    planner = pipeline("trajectory-planning", model=bundled, knowledge_base=memory)
    here, side = {"history": HISTORY, "pose": (0, 0, 0)}, 40 * (1 - np.cos(0.75))
    plan = planner(here)
    sides = np.array([candidate["trajectory"][-1][1] for candidate in plan["candidates"]])
    assert abs(plan["trajectory"][-1][1]) > side / 2
    assert sides.min() < -side / 2 < side / 2 < sides.max()
    assert plan["uncertainty"][-1] > side
    assert planner(here | {"command": "left"})["trajectory"][-1][1] > side / 2
    assert planner(here | {"command": "right"})["trajectory"][-1][1] < -side / 2


def crawling(drive, side):
    """The clips of a pass that takes the circle of `passing` at 1 m/s, and so is 11 cm aside after 3 s."""
    turned = np.arange(-6, 7) * 0.5 / 40
    rows = 40 * np.column_stack([np.sin(turned), side * (1 - np.cos(turned))])
    history, future = history_from_positions(rows[:7]), future_from_positions(rows[7:])
    for time in range(20):
        pose = np.array([40 * np.sin(time / 40), side * 40 * (1 - np.cos(time / 40)), side * time / 40])
        yield Clip(f"{drive}/{time}", history, future=future, pose=pose, drive=drive, time=3.0 + time)


def test_passes_that_crawled_through_a_fork_still_show_their_ways(bundled, tmp_path):
    clips = [*crawling("left", 1), *crawling("right", -1)]
    memory = kept.build_knowledge_base(clips, tmp_path / "kb", by_position=True)
    today = replace(straight_clip(), pose=np.zeros(3))
    (retrieved,) = open_retriever(None, memory.folder, None, "cpu").retrieve([today], 24)
    assert len(branches_of(retrieved, today.history)) == 2
    for command, side in (("left", 1), ("right", -1)):
        (way,) = branches_of(retrieved, today.history, command)
        assert way.road[-1, 0] > 20
        assert np.linalg.norm(way.road - [0, side * 40], axis=1) == pytest.approx(40, abs=0.1)


@pytest.mark.parametrize(("second_drive", "later_view", "ways"), [("a", 0, 1), ("a", 1, 2), ("b", 0, 2)])
def test_laps_of_one_drive_part_only_if_they_then_see_different_things(second_drive, later_view, ways):
    def visit(drive, time, side, view):
        onward = RoadAhead(np.empty((0, 2)), np.eye(2)[[view] * 6], np.arange(1.0, 7.0))
        clip = replace(passing(drive, side), time=time)
        return Exemplar(clip, 0.8, recognition=0.8, probability=0.5, on_map=1.0, road_ahead=lambda: onward)

    visits = Retrieved([visit("a", 3.0, 1, 0), visit(second_drive, 60.0, -1, later_view)], certainty=1.0)
    assert len(branches_of(visits, straight_clip().history)) == ways


@pytest.mark.slow
@pytest.mark.parametrize(("command", "number"), [("left", 8), ("right", 10)])
def test_the_driver_takes_the_commanded_way_of_two_that_were_taught(bundled, tmp_path, command, number):
    """Passes 0 and 4 of this route part after 310 m. The simulator ends a run that leaves its own pass's road."""
    taught = kept.build_knowledge_base(["sim:route2044/0", "sim:route2044/4"], tmp_path / "kb", stride=0.25)
    driver, env = kept.Driver(taught, bundled, wait=None), DrivingEnv(source=f"sim:route2044/{number}")
    (frame, info), has_ended = env.reset(), False
    while not has_ended and info["station"] < 310 + 60:
        step = driver.step(frame, info["time"], info["pose"], command=command)
        frame, _, terminated, truncated, info = env.step((step.v, step.w))
        has_ended = terminated or truncated
    assert not has_ended


def test_radii_fit_a_vehicle_whose_future_is_left_to_chance(bundled, tmp_path):
    rng = np.random.default_rng(0)

    def clips(name, count):
        speeds = 10 + rng.normal(0, 1.0, count)
        return [straight_clip(10.0, f"{name}{n}", speed, drive=f"{name}{n}") for n, speed in enumerate(speeds)]

    memory = kept.build_knowledge_base(clips("known", 150), tmp_path / "kb")
    scores = kept.evaluate(clips("new", 200), model=bundled, knowledge_base=memory)
    assert 0.82 < scores["coverage"]["3s"] < 0.97
    assert scores["radius"]["3s"] == pytest.approx(1.645 * 3, rel=0.35)  # nine tenths of a normal distribution
    assert scores["best_candidate_l2"]["noavg"]["3s"] < 0.7 * scores["l2"]["noavg"]["3s"]


def test_a_conflict_is_where_two_outlines_first_meet():
    """The bonnet is 3.53 m ahead of the axle, and the other car's rear at 17.75 m."""
    ahead = RoadUser("parked", np.tile([20.0, 0.0], (1, 50, 1)), np.ones(1))
    beside = replace(ahead, id="beside", trajectories=ahead.trajectories + np.array([0, 2.0]))
    (conflict,) = conflicts_of(straight_clip().future[:, :2], [ahead, beside])
    assert (conflict.id, conflict.time, conflict.is_behind) == ("parked", pytest.approx(1.5), False)


def test_a_plan_brakes_for_a_car_ahead_and_not_for_one_behind_or_in_the_next_lane(planner):
    free = planner({"history": HISTORY})
    braking = planner({"history": HISTORY, "forecasts": [moving([25, 0], [0, 0], id="parked")]})
    assert braking["trajectory"][-1][0] + 3.53 < 25 - 2.25 < free["trajectory"][-1][0]
    assert (braking["conflicts"], [each["id"] for each in braking["avoided"]]) == ([], ["parked"])
    assert braking["trajectory"] in [candidate["trajectory"] for candidate in braking["candidates"]]

    others = [moving([60, 4], [-10, 0]), moving([-12, 0], [16, 0], id="tailgater")]
    plan = planner({"history": HISTORY, "forecasts": others})
    assert (plan["trajectory"], [each["id"] for each in plan["conflicts"]]) == (free["trajectory"], ["tailgater"])


@pytest.mark.parametrize(("chance", "brakes"), [(0.4, False), (0.8, True)])
def test_oncoming_traffic_is_named_when_it_may_cut_across_and_braked_for_when_that_is_likely(planner, chance, brakes):
    modes = [moving([55, 4], velocity)["trajectories"][0] for velocity in ([-10, -1.5], [-10, 0])]
    plan = planner({"history": HISTORY, "forecasts": [{"trajectories": modes, "probabilities": [chance, 1 - chance]}]})
    assert (len(plan["avoided"]), len(plan["conflicts"])) == (brakes, not brakes)


def test_a_much_faster_vehicle_s_memory_of_another_place_has_no_share_in_the_plan(bundled, tmp_path):
    fast = [straight_clip(30.0, f"fast{n}", 35.0, drive=f"fast{n}") for n in range(4)]
    memory, slow = kept.build_knowledge_base(fast, tmp_path / "kb"), straight_clip(1.0)
    (alone,), (beside,) = (kept.predict(slow, model=bundled, knowledge_base=memory, top_k=k) for k in (0, 2))
    assert (beside["memory_weight"], beside["draft"]) == (0, alone["draft"])
    assert np.array(beside["trajectory"]) == pytest.approx(np.array(alone["trajectory"]), abs=1e-3)


@pytest.mark.parametrize(
    ("item", "options", "cause"),
    [
        ({"history": HISTORY, "comand": "left"}, {}, "Did you mean 'command'"),
        ({"history": HISTORY, "command": "back"}, {}, "command is 'back'"),
        ({"history": HISTORY, "top_k": 1}, {}, "Give it to the call"),
        ({"history": HISTORY}, {"command": "left"}, "belongs in the input"),
        ({"history": HISTORY}, {"knowledge_base": "kb"}, r"Give it to pipeline\(\)"),
        ({"history": HISTORY}, {"remember": True}, r"Give it to stream\(\)"),
        ({"history": HISTORY, "forecasts": moving([9, 0], [0, 0])}, {}, "forecasts is a dict"),
        ({"history": HISTORY, "forecasts": [[1, 2]]}, {}, r"forecasts\[0\]: is a list"),
        ({"history": HISTORY, "forecasts": [moving([np.nan, 0], [0, 0])]}, {}, "trajectories holds a number"),
        ([HISTORY], {}, "An input is a list"),
    ],
)
def test_a_mistake_in_a_call_is_named(planner, item, options, cause):
    with pytest.raises(kept.InputError, match=cause):
        planner(item, **options)


def test_rag_tp_s_file_reaches_the_plans_and_the_settings_list_what_was_given(kept_cli, tmp_path):
    file = tmp_path / "forecasts.jsonl"
    forecasts = rag_tp.predict("sim:street3", out=file)
    assert {"heading", "size"} <= forecasts[0].keys()
    arguments = "sim:3", "--part", "0:0.4", "--forecasts", file, "--json"
    scores = kept_cli("evaluate", *arguments, "--command", "recorded", "--report", tmp_path / "page.html").json
    assert scores["settings"]["inputs"] == ["frames", "history", "command", "forecasts"]
    assert all("avoided" in plan for plan in kept_cli("predict", *arguments).json["plans"])
    assert "none of these drives" in kept_cli("predict", "sim:4", "--forecasts", file).error


def test_a_forecast_that_was_made_after_the_present_is_not_used(tmp_path):
    clips, file = kept.read_clips("sim:3")[10:12], tmp_path / "forecasts.jsonl"
    x, y, yaw = clips[1].pose
    wall = moving(np.array([x, y]) + 9 * np.array([np.cos(yaw), np.sin(yaw)]), [0, 0], size=[1, 30], heading=yaw)
    file.write_text(json.dumps(wall | {"id": f"sim-3/7/{round(10 * clips[1].time)}"}))
    before, after = kept.predict("sim:3", part=(0, 0.4), forecasts=file)[10:12]
    assert (before["conflicts"] + before["avoided"], len(after["conflicts"] + after["avoided"])) == ([], 1)


def test_a_plan_is_continued_along_its_circle_and_a_deviation_is_undone():
    whole = circle(np.arange(1, 9) / 2)[:, :2]
    assert continued(whole[:6], 8) == pytest.approx(whole, abs=1e-6)
    deviation = np.column_stack([-0.1 * np.arange(1, 7), 0.05 * np.arange(1, 7)])
    straight = straight_clip().future[:, :2]
    assert deviation_from(straight, deviated(straight, deviation)) == pytest.approx(deviation, abs=0.01)


def test_the_driver_stops_before_a_forecast(bundled, tmp_path):
    driver = kept.Driver(kept.build_knowledge_base("sim:course3/0", tmp_path / "kb"), bundled, wait=None)

    def metres_in_6_s(wall_at):
        env = DrivingEnv(source="sim:course3/1")
        frame, info = env.reset()
        driver.reset()
        start = info["station"]
        for _ in range(60):
            wall = moving([wall_at - (info["station"] - start), 0], [0, 0], size=[1, 60])
            command = driver.step(frame, info["time"], info["pose"], forecasts=[wall])
            frame, *_, info = env.step((command.v, command.w))
        return info["station"] - start

    assert metres_in_6_s(20) < 20 - 3.5 < 25 < metres_in_6_s(500)
