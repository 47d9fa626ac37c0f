"""Where the ground is, by the simulators' known cameras."""

import math

import numpy as np
import pytest

import kept
from data_builders.drives.obstacles import Obstacle
from data_builders.perception.following import with_speed
from data_builders.perception.ground import Ground, Mounting
from data_builders.perception.ground_fit import fit_ground
from data_builders.perception.sight import Look
from data_builders.places import PlaceMap
from data_builders.simulator.rendering import PinholeCamera

CAMERA = PinholeCamera(pitch=0.0)  # 1.6 m up, and 1.6 m ahead of the axle
FOCAL = 0.5 / math.tan(math.radians(35))
STRAIGHT = np.arange(1, 7)[:, None] * [5.0, 0.0]


def standing(x, y, width=1.8, height=1.5):
    """Something whose foot is at (x, y) in the vehicle's frame, as `CAMERA` shows it."""
    left, right = (0.5 - FOCAL * (y + side * width / 2) / (x - 1.6) for side in (1, -1))
    top, bottom = (0.5 + 2 * FOCAL * below / (x - 1.6) for below in (1.6 - height, 1.6))
    box = 160 * left, 80 * top, 160 * right, 80 * bottom
    return Obstacle(box, 0.9, foot=np.linspace((left, bottom), (right, bottom), 12))


def placed(obstacle, path=STRAIGHT, width=None):
    pose = np.array([500.0, -300.0, 2.0])
    (seen,) = Look([obstacle], Ground.calibrated(CAMERA.projection(pose), pose), 80).along(path, width)
    return seen


def test_a_calibrated_camera_gives_the_distance_and_the_room():
    seen = placed(standing(21.6, 0.3))
    assert seen.in_path
    assert seen.distance == pytest.approx(20.0)
    assert seen.room == pytest.approx(20.0 - 1.4 * 1.6 * 2 * FOCAL / 0.5)


@pytest.mark.parametrize("obstacle", [standing(15, 3.5), standing(45, 0), standing(10, 0, height=0.2)])
def test_the_next_lane_what_lies_beyond_the_path_and_a_marking_are_not_in_it(obstacle):
    assert not placed(obstacle).in_path


def test_in_a_bend_the_path_decides_and_not_the_middle_of_the_frame():
    angles = np.linspace(0.1, 1.0, 10)
    bend = 25 * np.column_stack([np.sin(angles), 1 - np.cos(angles)])
    assert not placed(standing(18, 0), bend).in_path
    assert placed(standing(*bend[6]), bend).distance == pytest.approx(25 * 0.7 - 1.6, abs=0.5)


def test_a_wider_vehicle_has_a_wider_path():
    assert [placed(standing(15, 1.9), width=width).in_path for width in (1.8, 3.5)] == [False, True]


def test_an_assumed_camera_is_a_level_pinhole():
    ground = Mounting(math.log(1.6), ahead=1.0, field_of_view=math.radians(70)).ground(2.0)
    assert ground.to_frame(np.array([11.6, 2.0])) == pytest.approx([0.5 - FOCAL * 0.2, 0.5 + 2 * FOCAL * 0.16])


def test_a_speed_is_credited_only_to_what_has_clearly_moved_away():
    now = placed(standing(21.6, 0))
    assert with_speed(now, placed(standing(35.0, 0)), 15.0, 1.5).speed == 0
    assert 6 < with_speed(now, now, 15.0, 1.5).speed < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "height", "horizon", "view"), [("sim:rooms1", 0.45, 0.5, 72), ("sim:route216/0", 1.6, 0.45, 70)]
)
def test_the_camera_is_learnt_from_a_taught_drive(source, height, horizon, view, tmp_path):
    memory = kept.build_knowledge_base(source, tmp_path / "kb", stride=0.25)
    ground = fit_ground(memory.places(whole=True))
    assert ground.height == pytest.approx(height, rel=0.2)
    assert ground.horizon == pytest.approx(horizon, abs=0.03)
    across = ground.to_frame(np.array([100.0, 30.0]))[0]
    assert across == pytest.approx(0.5 - 0.3 * 0.5 / math.tan(math.radians(view / 2)), abs=0.04)


def test_no_camera_is_learnt_without_odometry():
    frames = np.random.default_rng(0).integers(256, size=(6, 48, 64, 3), dtype=np.uint8)
    assert fit_ground(PlaceMap.from_frames({"walk": list(frames)})) is None
