import numpy as np
import pytest
from scipy.spatial import KDTree

from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.reading.clips import read_clips
from data_builders.simulator.courses import build_course, simulate_course
from data_builders.simulator.passes import simulate_pass
from data_builders.simulator.recording import simulate_drive
from data_builders.simulator.routes import build_route


@pytest.mark.parametrize(
    ("seed", "end", "boxes", "brightness"),
    [(0, [67.1521, -117.7374, -1.0779], 343, 116.15), (7, [-271.7994, 86.3248, -3.6242], 297, 152.6)],
)
def test_a_seed_is_still_the_drive_that_the_first_release_made_of_it(seed, end, boxes, brightness):
    drive = simulate_drive(seed)
    assert (drive.poses[-1], sum(map(len, drive.boxes))) == (pytest.approx(end, abs=1e-3), boxes)
    assert np.asarray(decode(drive.cameras["front"].frames[30])).mean() == pytest.approx(brightness, abs=0.2)


def test_passes_of_a_route_share_its_road_and_differ_in_speed_and_light():
    one, other, again = simulate_pass(13, 0), simulate_pass(13, 1), simulate_pass(13, 1)
    assert np.array_equal(other.poses, again.poses)
    length = np.linalg.norm(np.diff(one.poses[:, :2], axis=0), axis=1).sum()
    assert np.median(KDTree(one.poses[:, :2]).query(other.poses[:, :2])[0]) < 0.005 * length
    assert len(one.time) != len(other.time)
    assert one.cameras["front"].frames[0].read() != other.cameras["front"].frames[0].read()


def test_passes_part_at_a_fork():
    ends = np.array([simulate_pass(6, number).poses[-1, :2] for number in range(5)])
    assert build_route(6).forks
    assert np.ptp(ends, axis=0).max() > 30


def test_vehicles_range_from_a_model_car_to_a_fast_one():
    speeds = [route.manner.cruise_speed * route.scale for route in map(build_route, range(20))]
    assert min(speeds) < 0.6
    assert max(speeds) > 12


def test_routes_and_passes_are_named_by_ranges():
    drives = {clip.drive for clip in read_clips(["sim:route3-4/1-2"]).clips}
    assert drives == {"sim-route3/1", "sim-route3/2", "sim-route4/1", "sim-route4/2"}
    for name in ("sim:route3", "sim:route3/2-1", "sim:route0-999/0-999"):
        with pytest.raises(InputError, match="write sim:route<seed>/<pass>"):
            read_clips([name])


def test_every_pass_of_a_course_slows_at_its_rough_patch():
    seed, course = next(
        (s, c) for s in range(50) if (c := build_course(s)).rough_patches and not (c.log or c.route.forks)
    )
    patch, route = max(course.rough_patches, key=lambda patch: patch.start), course.route
    for number in range(3):
        drive = simulate_course(seed, number)
        there = KDTree(drive.poses[:, :2] / route.scale).query(route.road.pose_at(patch.start)[:2])[1]
        assert drive.speed[there - 10 : there + 10].min() < 0.85 * route.manner.cruise_speed * route.scale


def test_a_course_that_logs_commands_starts_each_pass_at_the_origin():
    seed = next(seed for seed in range(50) if build_course(seed).log)
    assert simulate_course(seed, 1).poses[0].tolist() == [0, 0, 0]
    assert {clip.drive for clip in read_clips(f"sim:course{seed}/1")} == {f"sim-course{seed}/1"}
