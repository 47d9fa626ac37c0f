"""When a sensor fails, the vehicle stands and says why, or finishes rightly."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import kept
import memdccp
from data_builders.simulator.env import DrivingEnv
from data_builders.simulator.robot import RobotEnv
from tests.robots import Robot, driver_of, remember
from tests.sensor_faults import FAULTS, drive_with_fault, outcome

pytestmark = pytest.mark.slow

REASONS = {
    "both hang": "they have hung",
    "frozen picture with noise": "frozen",
    "frozen picture with a clock": "frozen",
    "black picture": "shows nothing",
    "odometry sticks": "odometry does not show the motion",
    "odometry runs backwards": "the odometry",
}


@pytest.fixture(scope="module", params=["kept", "memdccp"])
def on_a_road(request, tmp_path_factory):
    return driver_of(request.param, remember(request.param, "sim:course120/0", tmp_path_factory.mktemp("kb")))


@pytest.fixture(scope="module")
def in_rooms(tmp_path_factory):
    driver = driver_of("repeat", remember("repeat", "sim:rooms0", tmp_path_factory.mktemp("kb")))
    driver.go_to("dock")
    return driver


def on_the_road(driver, fault, stands_for=4.0):
    return drive_with_fault(
        driver, DrivingEnv(source="sim:course120/1"), fault, 4.0, np.random.default_rng(0), stands_for
    )


@pytest.mark.parametrize("fault", REASONS)
def test_it_stands_within_two_seconds_stays_and_says_why(on_a_road, fault):
    steps = on_the_road(on_a_road, fault)
    what, seconds = outcome(steps)
    assert (what, seconds < 2) == ("stood", True)
    assert REASONS[fault] in steps[-1].command.reason


@pytest.mark.parametrize("fault", ["odometry restarts at zero", "the clock leaps by 40 s"])
def test_after_a_jump_or_a_pause_it_finds_its_place_and_finishes(on_a_road, fault):
    assert outcome(on_the_road(on_a_road, fault))[0] == "finished"


@pytest.mark.parametrize("driver", [lambda: kept.Driver(wait=None), memdccp.Driver], ids=["kept", "memdccp"])
def test_a_frozen_picture_stops_a_driver_with_no_knowledge_base(driver):
    env = DrivingEnv(source="sim:circuit3")
    what, seconds = outcome(drive_with_fault(driver(), env, "frozen picture with noise", 1.0, np.random.default_rng(0)))
    assert (what, seconds < 2) == ("stood", True)


def test_steps_with_a_speed_that_resume_after_a_pause_do_not_arrive_early(in_rooms):
    in_rooms.reset()
    robot = Robot(in_rooms)
    robot.drive(4)
    step = in_rooms.step
    assert "no step came" in step(robot.frame, 44.0, speed=0.5, yaw_rate=0.0).reason
    robot.env._ticks += 400
    robot.info["time"] += 40.05
    assert robot.drive().status == "arrived"
    assert robot.info["goal_error"] < 0.05


def test_a_long_wait_with_a_drifting_gyro_is_no_fault(in_rooms):
    in_rooms.reset()
    frame, _ = RobotEnv(0).reset()
    waiting = [in_rooms.step(frame, time, speed=0.0, yaw_rate=0.02, clearance=0.1) for time in np.arange(0, 40, 0.5)]
    assert {command.status for command in waiting} == {"blocked"}
    assert in_rooms.step(frame, 40.0, speed=0.0, yaw_rate=0.02).v > 0


def test_a_robot_that_is_carried_off_stops_within_a_metre(in_rooms):
    in_rooms.reset()
    robot = Robot(in_rooms)
    robot.drive(4)
    robot.env.pose = elsewhere = np.array([0.0, 6.8, 0.0])
    assert robot.drive(3).status == "lost"
    assert robot.distance_to(elsewhere) < 1


@settings(max_examples=20, phases=[Phase.generate])
@given(fault=st.sampled_from(list(FAULTS)), onset=st.floats(1.0, 34.0), seed=st.integers(0, 99))
def test_no_fault_at_any_moment_leads_to_a_crash_or_a_false_arrival(in_rooms, fault, onset, seed):
    steps = drive_with_fault(in_rooms, RobotEnv(0, "dock"), fault, onset, np.random.default_rng(seed), stands_for=2.5)
    what, _ = outcome(steps)
    assert what == "finished" or (what == "stood" and steps[-1].command.reason)
