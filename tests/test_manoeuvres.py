"""Every move that a teacher makes: turns on the spot, reversing and stops, from the reader to the command."""

import math

import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
from gymnasium.utils.env_checker import check_env
from transformers import pipeline

import kept
from data_builders.drives.clip_rows import clip_samples
from data_builders.drives.world import from_space
from data_builders.geometry import to_ego_frame
from data_builders.simulator.robot import RobotEnv
from tests.builders import write_csv
from tests.robots import DRIVERS, Robot, driver_of, remember, spin, teach

STRAIGHT = [(0.3, 0, 12)]


def test_speed_is_negative_in_reverse_and_the_recorded_yaw_stands(tmp_path):
    time = np.arange(81) / 10
    folder = write_csv(tmp_path / "back", {"time": time, "x": -0.4 * time, "y": 0 * time, "yaw": 0 * time})
    clips = kept.read_clips(folder).with_future()
    assert clips.drives[0].speed == pytest.approx(-0.4)
    assert clips.clips[0].future == pytest.approx(np.array([[-0.2 * step, 0, -0.4] for step in range(1, 7)]))
    assert clips.clips[0].history[:, 2] == pytest.approx(-0.4)


@pytest.mark.parametrize("way", [1, -1], ids=["forward", "in reverse"])
def test_an_orientation_is_trusted_though_its_sensor_swings_in_a_turn_on_the_spot(way, tmp_path):
    yaw = np.append(np.zeros(20), np.linspace(0, 2 * math.pi, 100))
    axle = np.append(np.linspace(0, way, 20), np.full(100, way))
    sensor = np.column_stack([axle + 0.3 * np.cos(yaw), 0.3 * np.sin(yaw), 0 * yaw])
    quaternions = np.column_stack([0 * yaw, 0 * yaw, np.sin(yaw / 2), np.cos(yaw / 2)])
    assert np.unwrap(from_space(tmp_path, sensor, quaternions)[:, 2]) == pytest.approx(yaw)


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_the_command_turns_on_the_spot_and_backs_into_the_dock(cli, name):
    rule = ["--baseline", "repeat"] if name == "repeat" else []
    result = cli("kept" if name == "kept" else "memdccp", "drive", "sim:rooms1", "--teach", *rule, "--json").json
    (run,) = result["worlds"]
    assert (run["finished"], run["status"], run["collisions"]) == (True, "arrived", 0)
    assert run["goal_error"] < 0.05
    assert result["settings"]["goal"] == "sim-rooms1/dock"


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_a_route_may_start_in_reverse_and_end_in_a_turn(name, tmp_path):
    taught = teach(tmp_path / "out", [(-0.2, 0, 4), (0, 0, 0.3), (0.4, 0, 6), (0, 0, 0.3), spin(-120)])
    robot = Robot(driver_of(name, remember(name, tmp_path / "out", tmp_path / "kb")))
    assert robot.drive().status == "arrived"
    assert min(pose[0] for pose in robot.poses) == pytest.approx(-0.8, abs=0.08)
    assert robot.distance_to(taught[-1]) < 0.1
    assert robot.info["pose"][2] == pytest.approx(math.radians(-120), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVERS)
def test_it_stops_where_the_teacher_did_for_three_seconds_at_most(name, tmp_path):
    teach(tmp_path / "hall", [(0.4, 0, 4), (0, 0, 8), (0.4, 0, 4)])
    robot = Robot(driver_of(name, remember(name, tmp_path / "hall", tmp_path / "kb")))
    assert robot.drive().status == "arrived"
    stood = [pose[0] for pose, command in zip(robot.poses, robot.commands, strict=True) if not command.v]
    assert sum(abs(x - 1.6) < 0.1 for x in stood) == pytest.approx(30, abs=3)


@pytest.mark.parametrize("name", ["kept", "memdccp"])
def test_headings_that_come_from_a_slow_path_make_no_turn_on_the_spot(name, tmp_path):
    teach(tmp_path / "bend", [(0.2, 0.25, 10)], (2.6, 3.5, 0), has_yaw=False)
    assert driver_of(name, remember(name, tmp_path / "bend", tmp_path / "kb")).route.spot_yaw_rate == 0


@pytest.fixture(scope="module")
def with_a_turn(tmp_path_factory):
    folder = tmp_path_factory.mktemp("taught")
    teach(folder / "door", [(0.4, 0, 7.5), (0, 0, 0.3), spin(90), (0, 0, 0.3), (0.4, 0, 6), (-0.2, 0, 7)])
    return folder / "door"


@pytest.mark.slow
def test_a_lost_robot_looks_around_and_sets_off_or_gives_up(with_a_turn, tmp_path):
    driver = driver_of("repeat", remember("repeat", with_a_turn, tmp_path / "kb"))
    turned_away = Robot(driver, start=(0, 0, 2.5))
    assert turned_away.drive().status == "arrived"

    driver.reset()
    elsewhere = Robot(driver, start=(0.2, 6.5, 0))
    last = elsewhere.drive(25)
    assert (last.status, last.w, last.reason) == ("lost", 0, "the camera does not show a taught place")
    assert np.ptp([pose[2] for pose in elsewhere.poses]) > 2 * math.pi
    assert not any(command.v for command in elsewhere.commands)


@pytest.mark.slow
def test_a_vehicle_that_was_taught_arcs_sets_off_askew_and_never_turns_on_the_spot(tmp_path):
    teach(tmp_path / "hall", STRAIGHT)
    driver = driver_of("repeat", remember("repeat", tmp_path / "hall", tmp_path / "kb"))
    for start, status in (((0, 0.2, 0.35), "arrived"), ((0, -0.2, -0.35), "arrived"), ((0, 0, 2.5), "lost")):
        driver.reset()
        robot = Robot(driver, start)
        assert robot.drive(20).status == status
        assert not any(command.w for command in robot.commands if not command.v)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kept", "memdccp"])
def test_a_jump_in_a_taught_drive_is_cut_out_and_sets_no_speed_limit(name, tmp_path):
    def restarted(poses):
        return np.vstack([poses[:75], np.column_stack([to_ego_frame(poses[75:, :2], poses[75]), poses[75:, 2]])])

    taught = teach(tmp_path / "hall", [(0.3, 0, 14)], odometry=restarted)
    robot = Robot(driver_of(name, remember(name, tmp_path / "hall", tmp_path / "kb")))
    assert robot.driver.max_speed == pytest.approx(0.3, abs=0.01)
    assert robot.drive().status == "arrived"
    assert robot.distance_to(taught[-1]) < 0.1


@pytest.mark.slow
def test_a_route_that_is_known_by_position_is_driven_with_no_camera(with_a_turn, tmp_path):
    memory = kept.build_knowledge_base(with_a_turn, tmp_path / "kb", stride=0.25, by_position=True, no_frames=True)
    driver, env = kept.Driver(memory, baseline="repeat"), RobotEnv(0, start=(0, 0.03, 0.03))
    (_, info), command = env.reset(), None
    while info["time"] < 40 and (command is None or command.status != "arrived"):
        command = driver.step(None, info["time"], info["pose"])
        *_, info = env.step(np.array([command.v, command.w]))
    assert command.status == "arrived"
    assert info["pose"] == pytest.approx([3, 0.4 * 6 - 0.2 * 7, math.pi / 2], abs=0.08)


def test_a_plan_has_the_headings_of_a_turn_on_the_spot_and_the_speeds_of_a_reverse(with_a_turn, tmp_path):
    memory = kept.build_knowledge_base(with_a_turn, tmp_path / "kb")
    kept.register()
    planner, clips = (
        pipeline("trajectory-planning", knowledge_base=memory),
        kept.read_clips(with_a_turn),
    )
    at = {clip.time: {"frames": clip.frames, "history": clip.history} for clip in clips.clips}
    turning, reversing = planner(at[8.0]), planner(at[19.5])
    assert turning["headings"][-1] == pytest.approx(math.radians(80), abs=0.3)
    assert np.array(reversing["trajectory"])[:, 2] == pytest.approx(-0.2, abs=0.05)


def test_the_whole_of_a_drive_is_remembered_through_upkeep(tmp_path):
    for name, speed in (("slow", 0.3), ("fast", 0.4)):
        teach(tmp_path / name, [(speed, 0, 7)])
    memory = kept.build_knowledge_base([tmp_path / "slow", tmp_path / "fast"], tmp_path / "kb")
    memory.remove(drive="fast")
    rebuilt = kept.build_knowledge_base(memory, tmp_path / "again")
    last = kept.Driver(rebuilt, baseline="repeat").route.places.keyframes[-1]
    assert (last.time, last.image.read()) == (7.9, (tmp_path / "slow/images/79.jpg").read_bytes())


@pytest.mark.slow
def test_a_knowledge_base_from_before_the_ends_were_stored_grows_and_is_driven(tmp_path, monkeypatch):
    taught = teach(tmp_path / "first", STRAIGHT)
    teach(tmp_path / "second", [(0.3, 0.01, 7)])
    with monkeypatch.context() as earlier:
        earlier.setattr("kept.retrieval.knowledge.clip_samples", lambda clips, _: clip_samples(clips, ()))
        memory = kept.build_knowledge_base(tmp_path / "first", tmp_path / "kb")
    memory.add(tmp_path / "second")
    assert "ends" not in pq.read_table(tmp_path / "kb/rows").column_names
    robot = Robot(driver_of("kept", memory))
    robot.driver.go_to("first")
    assert robot.drive().status == "arrived"
    assert robot.distance_to(taught[-1]) < 0.15


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_the_robot_passes_gymnasiums_checker_and_its_teacher_docks():
    env = gymnasium.make("data_builders.simulator:KeptRobot-v0", rooms=0, goal="dock")
    check_env(env.unwrapped)
    (_, info), has_ended = env.reset(), False
    while not has_ended:
        _, _, terminated, truncated, info = env.step(info["expert_action"])
        has_ended = terminated or truncated
    assert info["finished"]
    assert info["pose"] == pytest.approx([5.4, 4.3, math.pi], abs=0.03)
