"""A graph of taught routes, and going to a goal on it."""

import math

import numpy as np
import pytest

import kept
from data_builders.drives.road_users import FORECAST_STEP_S
from tests.robots import DRIVERS, Robot, driver_of, remember, spin, teach

pytestmark = pytest.mark.slow

REST = 0, 0, 0.3


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    """Where each drive ends. `study` starts in the middle of `window`, and `home` where `window` ends."""
    folder = tmp_path_factory.mktemp("taught")
    ends = {"window": teach(folder / "window", [(0.4, 0, 9.5)])[-1]}
    ends["study"] = teach(folder / "study", [(0.4, 0, 3.5), REST, spin(90), REST, (0.4, 0, 7)], (1.6, 0.02, 0))[-1]
    ends["home"] = teach(folder / "home", [spin(180), REST, (0.4, 0, 8)], ends["window"])[-1]
    memories = {name: remember(name, folder, tmp_path_factory.mktemp("kb")) for name in ("kept", "memdccp")}
    return ends, memories | {"repeat": memories["memdccp"]}


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize("goal", ["study", "home"])
def test_it_changes_drives_to_reach_a_goal_that_no_one_drive_leads_to(taught, name, goal):
    ends, memories = taught
    robot = Robot(driver_of(name, memories[name]))
    robot.driver.go_to(goal)
    assert robot.drive().status == "arrived"
    assert robot.distance_to(ends[goal]) < 0.1


def test_a_goal_may_change_on_the_way_and_one_out_of_reach_is_refused(taught):
    ends, memories = taught
    robot = Robot(driver_of("repeat", memories["repeat"]))
    robot.driver.go_to("window")
    robot.drive(3)
    robot.driver.go_to("study")
    robot.drive(13)
    with pytest.raises(kept.InputError, match=r"to home\. The goals that can be reached are: study\."):
        robot.driver.go_to("home")
    assert robot.drive().status == "arrived"
    assert robot.distance_to(ends["study"]) < 0.1


def test_it_goes_to_a_place_and_then_on_to_the_next_goal(taught):
    ends, memories = taught
    robot = Robot(driver_of("repeat", memories["repeat"]))
    robot.driver.go_to({"drive": "window", "time": 5.5, "score": 0.9})
    assert robot.drive().status == "arrived"
    assert robot.distance_to(np.array([0.4 * 5, 0])) < 0.1
    robot.driver.go_to("window")
    assert robot.drive().status == "arrived"
    assert robot.distance_to(ends["window"]) < 0.1


def test_a_robot_that_starts_where_its_goal_is_out_of_reach_stands_and_says_so(taught):
    robot = Robot(driver_of("repeat", taught[1]["repeat"]), start=(3, 1.5, math.pi / 2))
    robot.driver.go_to("home")
    last = robot.drive(2)
    assert (last.status, last.v, last.w) == ("lost", 0, 0)
    assert last.reason.endswith("The goals that can be reached are: study")


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("garden", "is not a taught drive. The goals are: home, study, window"),
        ({"drive": "window", "time": 99}, "has no place at 99 s"),
        ({"drive": "window", "time": math.nan}, "has no place at nan s"),
        ({"drive": ["window"], "time": 1}, "is not a taught drive"),
        (None, "Give a taught drive's name"),
    ],
)
def test_a_goal_that_is_no_place_is_refused(taught, goal, message):
    with pytest.raises(kept.InputError, match=message):
        driver_of("repeat", taught[1]["repeat"]).go_to(goal)


@pytest.mark.parametrize("name", DRIVERS)
@pytest.mark.parametrize("beyond", [0, 2], ids=["closed", "overlapping"])
def test_a_loop_is_driven_again_and_again(name, beyond, tmp_path):
    half = (0.4, 0, 2.5), (0.4, math.pi / 7, 7)
    start = 2.6, 3.5, 0
    end = teach(tmp_path / "round", [*half, *half, (0.4, 0, beyond)], start)[-1]
    robot = Robot(driver_of(name, remember(name, tmp_path / "round", tmp_path / "kb")), start)
    for laps, again in enumerate([robot.driver.reset, lambda: robot.driver.go_to("round"), robot.driver.reset], 1):
        assert robot.drive().status == "arrived"
        assert robot.info["pose"][2] == pytest.approx(2 * math.pi * laps, abs=0.2)
        assert robot.distance_to(end) < 0.1
        again()


@pytest.mark.parametrize("name", DRIVERS)
def test_it_waits_before_what_a_range_sensor_finds_and_then_goes_on(taught, name):
    ends, memories = taught
    robot = Robot(driver_of(name, memories[name], footprint=(0.4, 0.4)))
    robot.driver.go_to("window")
    last = robot.drive(10, clearance=lambda info: 2.0 - info["pose"][0])
    assert (last.status, last.v, last.w) == ("blocked", 0, 0)
    assert 2.0 - robot.info["pose"][0] == pytest.approx(0.75 * 0.4, abs=0.05)
    just_beyond_the_goal = ends["window"][0] + 0.15
    assert robot.drive(clearance=lambda info: just_beyond_the_goal - info["pose"][0]).status == "arrived"


@pytest.mark.parametrize(("aside", "status"), [(0.0, "blocked"), (0.9, "arrived")])
def test_a_small_robot_stops_near_a_person_and_passes_one_beside_its_path(taught, aside, status):
    def person(info):
        standing = np.tile(np.subtract([2.5, aside], info["pose"][:2]), (1, round(3 / FORECAST_STEP_S), 1))
        return [{"id": "person", "trajectories": standing, "probabilities": [1.0], "size": (0.5, 0.5)}]

    robot = Robot(driver_of("kept", taught[1]["kept"], footprint=(0.4, 0.35)))
    robot.driver.go_to("window")
    assert robot.drive(16, forecasts=person).status == status
    assert robot.info["pose"][0] > 1.3


@pytest.mark.parametrize(
    ("options", "step", "message"),
    [
        ({"footprint": 0.4}, {}, "the length and the width"),
        ({"footprint": (0.4, -1)}, {}, "the length and the width"),
        ({"baseline": "straight"}, {}, "The one that drives is repeat"),
        ({}, {"clearance": math.nan}, "clearance is nan"),
        ({}, {"clearance": -0.1}, "0 or more"),
        ({"baseline": "repeat"}, {"command": "left"}, "takes neither a command nor forecasts"),
    ],
)
def test_bad_input_is_refused(taught, options, step, message):
    with pytest.raises(kept.InputError, match=message):
        kept.Driver(taught[1]["kept"], **options).step(np.zeros((96, 128, 3), np.uint8), 0.0, (0, 0, 0), **step)
