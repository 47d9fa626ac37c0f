import json
import math
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from data_builders.drives.cutting import cut_clips
from data_builders.simulator.env import DrivingEnv
from data_builders.simulator.look import Look
from data_builders.simulator.recording import simulate_drive
from data_builders.simulator.rendering import PinholeCamera, render
from data_builders.simulator.road import Road, read_road
from data_builders.simulator.world import World
from kept.evaluation.scoring import score
from kept.trajectories.feasibility import Limits, violation


def ring(radius, laps=1.0):
    angle = np.linspace(0, 2 * np.pi * laps, 400)
    return radius * np.column_stack([np.sin(angle), 1 - np.cos(angle)])


def test_a_seed_always_gives_the_same_drive():
    first, again, other = (simulate_drive(seed, 5) for seed in (3, 3, 4))
    assert np.array_equal(first.poses, again.poses)
    assert first.cameras["back"].frames[4].read() == again.cameras["back"].frames[4].read()
    assert not np.array_equal(first.poses, other.poses)


def test_the_expert_is_varied_possible_and_hits_nothing():
    clips = [clip for seed in range(30) for clip in cut_clips(simulate_drive(seed)) if clip.future is not None]
    scores = score(clips, [clip.future for clip in clips])
    assert all(part["samples"] > 0.05 * len(clips) for part in scores["breakdown"].values())
    assert scores["collision"]["temavg"]["3s"] == 0
    assert not any(violation(clip.future, clip.history, Limits()) for clip in clips)


def test_a_circuit_that_overshoots_its_start_is_closed_there():
    road = Road.from_centre_line(ring(30, laps=1.05))
    assert (road.closed, road.length) == (True, pytest.approx(2 * math.pi * 30, abs=0.6))
    assert road.curvature == pytest.approx(1 / 30, abs=0.003)
    assert road.locate(np.array([28.0, 30.0]), near=40) == pytest.approx((math.pi * 15, 2.0), abs=0.2)


def test_geojson_is_converted_to_metres(tmp_path):
    line = {"type": "LineString", "coordinates": [[7.0, 60.0], [7.01, 60.0]]}
    (tmp_path / "road.geojson").write_text(json.dumps({"features": [{"geometry": line}]}))
    assert read_road(tmp_path / "road.geojson").length == pytest.approx(1113.2 / 2, abs=1.5)


def test_recorded_circuits_are_closed(recorded):
    assert [read_road(file).closed for file in (recorded / "circuits").iterdir()] == [True] * 6


def test_a_left_bend_is_drawn_where_a_pinhole_camera_sees_it():
    world = World(0, Road.from_centre_line(ring(40)), replace(Look(), marking="red line"))
    camera = PinholeCamera(320, 160, math.pi / 2, (0.0, 0.0, 2.0), pitch=0.0)
    pixels = np.array(render(world, world.now, camera)).astype(int)
    # With a focal length of 160 pixels, the ground 16 m ahead is 20 rows below the horizon.
    redness = pixels[100, :, 0] - pixels[100, :, 1]
    assert redness.argmax() == pytest.approx(160 - 10 * (40 - math.sqrt(40**2 - 16**2)), abs=3)


@pytest.mark.filterwarnings("ignore:.*(symmetric|render)")
def test_the_environment_follows_the_gymnasium_api():
    env = DrivingEnv()
    check_env(env)
    assert env.reset(seed=0)[0].shape == (80, 160, 3)


@pytest.mark.slow
@pytest.mark.parametrize("steer", [True, False])
def test_the_expert_finishes_a_lap_and_driving_straight_does_not(steer):
    env = DrivingEnv(Road.from_centre_line(ring(20)))
    _, info = env.reset(seed=0)
    for _ in range(400):
        _, _, ended, _, info = env.step(info["expert_action"] * [1, steer])
        if ended:
            break
    assert (ended, info["finished"]) == (True, steer)
