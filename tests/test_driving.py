"""Teach once, then drive: both models and the rule, in closed loop."""

import threading

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import kept
import memdccp
from data_builders.closed_loop.runs import Faults, drive_world
from data_builders.closed_loop.worlds import open_worlds
from data_builders.control.odometry import driven
from data_builders.control.tracker import Tracker

ROAD, OTHER_ROAD = "sim:course120", "sim:course113"
BLACK = np.zeros((80, 160, 3), np.uint8)


def world(name=ROAD):
    return open_worlds([name])[0]


@pytest.fixture(scope="module")
def routes(tmp_path_factory):
    return {each: each.build_knowledge_base(f"{ROAD}/0", tmp_path_factory.mktemp("kb")) for each in (kept, memdccp)}


@pytest.fixture(params=[kept, memdccp], ids=["kept", "memdccp"])
def new_driver(request, routes):
    waiting = {"wait": None} if request.param is kept else {}
    return lambda **options: request.param.Driver(routes[request.param], **waiting, **options)


@pytest.mark.parametrize("faults", [Faults(), Faults(every=3, dropped=0.1)], ids=["10 Hz", "slow and uneven"])
@pytest.mark.slow
def test_a_taught_road_is_driven_to_its_end(new_driver, faults):
    run = drive_world(world(), new_driver(), faults)
    summary, last = run.summary(), run.steps[-1].command
    assert (summary["finished"], last.status, last.v) == (True, "arrived", 0.0)
    assert summary["mean_offset"] < 0.7


def test_on_another_road_it_says_that_it_is_lost_and_stays_on_the_road(new_driver):
    run = drive_world(world(OTHER_ROAD), new_driver(), Faults())
    assert (run.steps[-1].command.status, run.steps[-1].command.v, run.summary()["left_road"]) == ("lost", 0.0, False)


@pytest.mark.slow
def test_it_stops_while_the_camera_is_covered_and_then_goes_on(new_driver):
    run = drive_world(world(), new_driver(), Faults(covered=(4.0, 9.0)))
    late = [step.command for step in run.steps if 8.0 <= step.info["time"] < 9.0]
    assert {(command.status, command.v) for command in late} == {("lost", 0.0)}
    assert run.summary()["finished"]


@pytest.mark.slow
def test_it_never_exceeds_max_speed(new_driver):
    limit = 0.7 * new_driver().max_speed
    speeds = [step.command.v for step in drive_world(world(), new_driver(max_speed=limit), Faults(every=2)).steps]
    assert 0.9 * limit < max(speeds) <= limit


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": 0.0, "pose": (0, 0, 0)}, "not after"),
        ({"time": np.nan, "pose": (0, 0, 0)}, "in seconds"),
        ({"time": 1.0}, "needs odometry"),
        ({"time": 1.0, "pose": (0, np.inf, 0)}, "pose is"),
        ({"time": 1.0, "speed": 1.0, "yaw_rate": 0.0}, "at every step"),
    ],
)
def test_a_refused_step_is_named_and_the_next_one_works(routes, arguments, message):
    driver = memdccp.Driver(routes[memdccp])
    driver.step(BLACK, 0.0, (0, 0, 0))
    with pytest.raises(kept.InputError, match=message):
        driver.step(BLACK, **arguments)
    assert driver.step(BLACK, 1.0, (0, 0, 0)).status == "lost"


def test_a_plan_that_is_not_ready_does_not_hold_up_the_step(routes, monkeypatch):
    driver, released = kept.Driver(routes[kept]), threading.Event()
    monkeypatch.setattr(driver, "_plan", lambda *_: released.wait(60) and None)
    env = gymnasium.make("data_builders.simulator:KeptDriving-v0", source=f"{ROAD}/1")
    frame, info = env.reset()
    speeds = [driver.step(frame, step / 10, info["pose"]).v for step in range(5)]
    is_still_planning = not driver._pending[0].done()
    released.set()
    assert (speeds, is_still_planning) == ([0.0] * 5, True)


def test_the_tracker_follows_a_circle_that_was_planned_a_while_ago():
    angles = np.arange(1, 7) * 0.5 * 5 / 20
    tracker = Tracker(20 * np.stack([np.sin(angles), 1 - np.cos(angles)], axis=1), np.zeros(3), received=0.8)
    assert tracker.steer(driven(np.zeros(3), 4.0, 0.2), 0.8, 5.0, 0.1) == pytest.approx((5.0, 1 / 20), rel=0.05)
    assert tracker.steer(driven(np.zeros(3), 4.0, 0.2), 4.0, 5.0, 0.1)[0] == 0.0


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("source", ["sim:course3/1", "sim:route3/1", "sim:3", "sim:circuit3"])
@pytest.mark.slow
def test_every_kind_of_road_passes_gymnasiums_checker_and_its_expert_finishes(source):
    env = gymnasium.make("data_builders.simulator:KeptDriving-v0", source=source)
    check_env(env.unwrapped)
    (_, info), has_ended = env.reset(), False
    while not has_ended:
        _, _, terminated, truncated, info = env.step(info["expert_action"])
        has_ended = terminated or truncated
    assert (info["finished"], info["progress"]) == (True, 1.0)


@pytest.mark.parametrize("package", ["kept", "memdccp"])
@pytest.mark.slow
def test_the_command_teaches_drives_and_reports(cli, package, tmp_path):
    page = tmp_path / "drive.html"
    result = cli(package, "drive", ROAD, "--teach", "--baseline", "repeat", "--report", page, "--json").json
    assert (result["finished"], result["settings"]["driver"]) == (1, "repeat")
    assert f"{ROAD}/1" in page.read_text()
    assert "needs a taught route" in cli(package, "drive", ROAD, "--baseline", "repeat").error
