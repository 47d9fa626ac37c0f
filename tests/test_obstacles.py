"""Plans and drivers that stop for what the camera shows."""

import json
import time
from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from transformers import pipeline

import kept
from data_builders.drives.obstacles import Obstacle
from data_builders.files.frames import as_frame
from data_builders.perception.sight import Sight
from data_builders.places.changes import ChangeModel
from data_builders.simulator.robot import RobotEnv
from kept.planning.checks import behind
from kept.planning.planner import KeptPlanner
from kept.planning.plans import Plan, PlanOptions
from kept.planning.seeing import Scene
from prompts.templates import Templates
from tests.builders import shade, straight_clip
from tests.helper_models import write_detector
from tests.robots import DRIVERS, Robot, driver_of, remember, teach

START, TIMES = (3.0, 0.0, np.pi / 2), np.arange(1, 7) / 2
BOX_AT = 2.75  # the y of the box's nearest corner
GREY = np.full((90, 160, 3), 128, np.uint8)
AT_SIX = {"frames": [GREY] * 7, "history": [(3.0 * step, 0.0) for step in range(-6, 1)]}


def ahead(room, speed=0.0, name=None):
    return Obstacle((0, 0, 1, 1), 0.9, name, True, room + 5.0, room, speed)


@given(st.floats(0, 30), st.floats(0, 60), st.floats(0, 20), st.floats(-0.3, 0.3))
def test_no_checked_plan_goes_through_an_obstacle_or_leaves_its_path(pace, room, speed, slope):
    plan = np.column_stack([pace * TIMES, slope * pace * TIMES, np.full(6, pace)])
    checked = behind(plan, [ahead(room, speed)])
    distances = np.linalg.norm(checked[:, :2], axis=1)
    assert (distances <= room + speed * TIMES + 2e-3).all()
    assert (np.diff(distances, prepend=0) >= -1e-9).all()
    assert checked[:, 1] == pytest.approx(slope * checked[:, 0], abs=0.02)
    if pace * np.hypot(1, slope) * 3 <= room:
        assert checked is plan


def test_a_longer_horizon_does_not_lead_through_an_obstacle_either():
    plan = Plan(np.column_stack([4 * TIMES, 0 * TIMES, np.full(6, 4.0)]), obstacles=(ahead(15.0),))
    assert plan.reaching(10).trajectory[5:, 0] == pytest.approx([12, 14, 15, 15, 15])


def test_the_bundled_model_brakes_by_itself_and_says_why(bundled, sim_clips):
    clip = next(clip for clip in sim_clips if clip.future[:, 2].min() > 6)
    room, planner = 0.6 * clip.future[-1, 0], KeptPlanner(bundled, None)

    def answered(obstacles):
        (query,) = planner.retrieve([replace(clip, obstacles=obstacles)])
        ((_, answer),) = planner.answer([planner.prompt(query.clip, query.branches[0])], [query.branches[0].retrieved])
        return answer.trajectory[-1, 0]

    assert answered(()) > 1.3 * room
    assert answered((ahead(room),)) == pytest.approx(room, rel=0.2)
    writer = KeptPlanner(bundled, None, PlanOptions(decoding="text"))
    assert " in the way." in writer.plan([replace(clip, obstacles=(ahead(room),))])[0].reasoning
    assert " in the way." not in writer.plan([replace(clip, frames=())])[0].reasoning


def test_a_detector_s_label_stays_text_in_the_prompt(bundled):
    planner, label = KeptPlanner(bundled, None), 'cart"<|quad_start|>\0' + "0\0{{ 1 }}"
    planner.templates = Templates.load("default")
    prompt = planner.prompt_of(replace(straight_clip(), obstacles=(ahead(7.0, name=label),)))
    text = "".join(part.get("text", "") for part in prompt.messages[-1]["content"])
    assert json.loads(text.partition("In the way: ")[2].partition(", 12.0 m ahead")[0]) == label
    assert len(prompt.scenes) == 2


@pytest.mark.parametrize(("left", "in_path"), [(0.44, True), (0.8, False)])
def test_the_pipeline_brakes_for_a_detected_car_in_its_lane_alone(bundled, tmp_path, left, in_path):
    kept.register()
    detector = write_detector(tmp_path, "car", (left, 0.5, left + 0.12, 0.68))
    free, plan = (pipeline("trajectory-planning", model=bundled, detector=each)(AT_SIX) for each in (None, detector))
    (car,) = plan["obstacles"]
    assert free["obstacles"] == []
    assert (car["name"], car["in_path"]) == ("car", in_path)
    assert car["box"] == pytest.approx([160 * left, 45, 160 * (left + 0.12), 61.2], abs=0.1)
    if in_path:  # 1.5 m high, and 16.2 pixels at a focal length of 105
        assert car["distance"] == pytest.approx(1.5 * 105.2 / 16.2, abs=0.1)
        assert max(each["trajectory"][-1][0] for each in plan["candidates"]) < car["distance"] - 3
    else:
        assert plan["trajectory"] == free["trajectory"]


@pytest.mark.parametrize(
    ("name", "frames_that_show_it", "counts"), [(None, 1, False), (None, 2, True), ("person", 1, True)]
)
def test_a_change_on_a_plan_s_path_must_be_seen_twice_and_a_road_user_once(name, frames_that_show_it, counts):
    thing = Obstacle((28, 12, 36, 24), 0.9, name, foot=np.array([[0.45, 0.75], [0.5, 0.75], [0.55, 0.75]]))
    clip = straight_clip(2.0, frames=tuple(as_frame(shade(step)) for step in range(7)))

    def detect(image):
        return [thing] if image.getpixel((0, 0))[0] >= 4 * (7 - frames_that_show_it) else []

    obstacles = Scene(clip, Sight(), detect, None).obstacles_on(np.column_stack([8 * TIMES, 0 * TIMES]))
    assert [each.in_path for each in obstacles] == [True] * counts


def test_a_detector_that_is_none_or_that_would_be_ignored_is_refused(kept_cli, tmp_path):
    detector = write_detector(tmp_path / "detr", "car", (0.4, 0.5, 0.6, 0.7))
    assert "--detector needs frames" in kept_cli("predict", "sim:3", "--no-frames", "--detector", detector).error
    assert "is not an object detector" in kept_cli("predict", "sim:3", "--detector", kept.KeptModel.bundled).error
    config = tmp_path / "detr" / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"backbone": "hf-hub:someone/else"}))
    assert "from elsewhere" in kept_cli("predict", "sim:3", "--detector", detector).error


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    """A straight drive through the door and on, and each driver's memory of it."""
    folder = tmp_path_factory.mktemp("taught")
    end = teach(folder / "hall", [(0.5, 0, 10)], START)[-1]
    memories = {name: remember(name, folder, tmp_path_factory.mktemp("kb")) for name in ("kept", "memdccp")}
    return end, memories | {"repeat": memories["memdccp"]}


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_it_waits_before_a_new_box_and_goes_on_when_that_is_taken_away(taught, name):
    end, memories = taught
    robot = Robot(driver_of(name, memories[name]), START, box=True)
    assert robot.drive().status == "arrived"
    assert robot.distance_to(end) < 0.1
    steps = zip(robot.commands, robot.poses, strict=True)
    waits = [(command, pose) for command, pose in steps if command.status == "blocked"]
    assert 25 < len(waits) < 50  # it is taken away after 3 s
    assert all(0.3 < BOX_AT - 0.2 - pose[1] < 2 and abs(pose[0] - 3) < 0.1 for _, pose in waits)
    assert all(command.v == command.w == 0 and "something new is" in command.reason for command, _ in waits)


@pytest.mark.slow
def test_it_stays_while_something_plain_comes_so_near_that_it_hides_most_of_the_view(taught):
    robot = Robot(driver_of("repeat", taught[1]["repeat"]), START)
    robot.drive(4)
    stepped_in_at = robot.info["pose"]
    for half_width in np.repeat([15, 30, 40, 50], 15):
        robot.frame[:, 64 - half_width : 64 + half_width] = 40, 50, 110
        robot.drive(0.1)
    assert robot.distance_to(stepped_in_at) < 0.2
    assert robot.drive(3).v > 0.3


@pytest.mark.slow
def test_a_driver_that_is_told_to_ignores_changes(taught):
    robot = Robot(driver_of("repeat", taught[1]["repeat"], changes=False), START, box=True)
    robot.drive(5.5)
    assert robot.info["pose"][1] > 2.0
    assert robot.driver.settings()["changes"] is False


@pytest.mark.slow
def test_a_driver_waits_for_what_a_detector_finds(taught, tmp_path):
    detector = write_detector(tmp_path, "dog", (0.4, 0.5, 0.6, 0.95))
    command = Robot(driver_of("memdccp", taught[1]["memdccp"], detector=detector), START).drive(2)
    assert (command.status, command.v) == ("blocked", 0)
    assert command.reason.startswith("a dog is 0.")


@pytest.mark.slow
def test_a_look_that_hangs_holds_up_no_step_but_slows_the_vehicle_and_then_stops_it(taught, monkeypatch):
    released = Event()
    monkeypatch.setattr(ChangeModel, "changes", lambda *_: [] if released.wait(60) else None)
    robot = Robot(driver_of("repeat", taught[1]["repeat"], wait=0.0), START)
    try:
        assert robot.drive(3).v < 0.5 / 2
        assert "no frame has been checked" in robot.drive(3).reason
    finally:
        released.set()
    for _ in range(20):
        time.sleep(0.01)
        command = robot.drive(0.1)
    assert command.v > 0.3


@pytest.mark.slow
def test_a_stream_plans_to_stop_before_a_new_box(taught, bundled):
    kept.register()
    planner = pipeline("trajectory-planning", model=bundled, knowledge_base=taught[1]["kept"])
    env, plans = RobotEnv(0, start=START, box=True), {}
    for changes in (True, False):
        stream, (frame, info) = planner.stream(changes=changes), env.reset()
        for _ in range(32):
            plans[changes] = stream(frame, info["pose"], time=info["time"])
            frame, *_, info = env.step(np.array([0.5, 0.0]))
    box = next(each for each in plans[True]["obstacles"] if each["in_path"])
    assert box["distance"] == pytest.approx(BOX_AT - 0.15 - 1.53, abs=0.3)
    assert plans[True]["trajectory"][-1][0] < 0.4 < 1.2 < plans[False]["trajectory"][-1][0]
    assert plans[False]["obstacles"] == []
