"""Whose pose a bag holds, which of its topics are the drive, and which of its files can be read."""

import re
from dataclasses import replace

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2

import kept
from tests.builders import RADIUS, SPEED
from tests.data_builders.drives.test_bags import CAMERA, MOTION, ROS, TIMES, assert_is_one_drive_with_its_frames
from tests.recordings import (
    METRES_A_DEGREE,
    MOUNTINGS,
    Messages,
    assert_is_the_left_circle,
    base_at,
    placed,
    write_bag,
    write_messages,
)


def on(topic, message_at, times=TIMES):
    return [(time, topic, message_at(time)) for time in times]


def bag_of(folder, *topics):
    return write_messages(folder / "lap", ROS, [message for topic in topics for message in topic])


@pytest.mark.parametrize("through", ["odometry", "tf"])
@pytest.mark.parametrize("mounting", MOUNTINGS.values(), ids=MOUNTINGS)
def test_the_pose_is_the_base_s_however_the_sensor_is_mounted(tmp_path, mounting, through):
    def pose_at(time):
        if through == "odometry":
            return ROS.sensor_odometry(mounting, time)
        return ROS.transforms(time, (mounting.world, mounting.sensor, ROS.sensor_pose(mounting, time)))

    assert_is_one_drive_with_its_frames(
        bag_of(tmp_path, CAMERA, on("/pose", pose_at), [(0, "/tf_static", ROS.mounts(mounting))])
    )


def test_a_twist_is_the_base_s_too(tmp_path):
    mounting = MOUNTINGS["upside down and sideways"]
    turning, to_sensor = np.array([0, 0, SPEED / RADIUS]), mounting.on_base[:3, :3].T
    moving = np.array([SPEED, 0, 0]) + np.cross(turning, mounting.on_base[:3, 3])
    twist = ROS.new(
        "geometry_msgs/Twist", *(ROS.new("geometry_msgs/Vector3", *to_sensor @ v) for v in (moving, turning))
    )
    twists = on("/twist", lambda time: ROS.new("geometry_msgs/TwistStamped", ROS.header(time, "lidar"), twist))
    assert_is_the_left_circle(kept.read_clips(bag_of(tmp_path, twists, [(0, "/tf_static", ROS.mounts(mounting))])))


def test_fixes_are_moved_from_the_antenna_to_the_base(tmp_path):
    mounting = MOUNTINGS["ahead of the axle"]

    def fix_at(time):
        longitude, latitude = (base_at(time) @ mounting.on_base)[:2, 3] / METRES_A_DEGREE + [11, 48]
        place = {"latitude": latitude, "longitude": longitude, "header": ROS.header(time, mounting.sensor)}
        return replace(ROS.motion("NavSatFix", time), **place)

    clips = kept.read_clips(bag_of(tmp_path, on("/fix", fix_at), [(0, "/tf_static", ROS.mounts(mounting))]))
    assert_is_the_left_circle(kept.read_clips(clips[4:5]), within=0.1)


def test_a_robot_that_moves_sideways_keeps_its_recorded_heading(tmp_path):
    odometry = on("/odom", lambda time: ROS.odometry(time, placed((0, time, 0), yaw=0.01 * time)))
    assert kept.read_clips(bag_of(tmp_path, odometry))[0].future[-1, :2] == pytest.approx([0, 3], abs=0.01)


def _pose_in_the_map(time):
    return ROS.motion("PoseStamped", time)


TF = on("/tf", lambda time: ROS.transforms(time, ("map", "odom", placed()), ("odom", "base_link", base_at(time))))
ODOMETRY = on("/odom", lambda time: ROS.odometry(time, base_at(time)))


@pytest.mark.parametrize(
    "topics",
    [
        [TF, on("/goal_pose", _pose_in_the_map, [0.0, 8.0])],
        [TF, on("/goal", lambda time: replace(_pose_in_the_map(8.0), header=ROS.header(time)))],
        [ODOMETRY, on("/amcl_pose", _pose_in_the_map, TIMES[::10]), on("/initialpose", _pose_in_the_map, [0.0])],
        [ODOMETRY, on("/odometry/filtered", lambda time: ROS.odometry(time, base_at(time)))],
    ],
    ids=["clicked goals", "a goal that is repeated", "a localizer", "a filter"],
)
def test_a_track_is_chosen_by_what_it_holds(tmp_path, topics):
    assert_is_one_drive_with_its_frames(bag_of(tmp_path, CAMERA, *topics))


@pytest.mark.parametrize(("pace", "child"), [(0.5, "base_link"), (1.0, "other/base_link")])
def test_two_robots_are_a_real_choice(tmp_path, pace, child):
    other = on("/other/odom", lambda time: ROS.odometry(time, base_at(pace * time), child=child))
    with pytest.raises(kept.InputError, match=r"several topics fit: /odom .*, /other/odom"):
        kept.read_clips(bag_of(tmp_path, ODOMETRY, other))


def _beside_the_circle(time):
    return placed((0, 1.5, 0)) @ base_at(time)


def test_two_publishers_that_a_ros_2_bag_cannot_tell_apart_are_refused(tmp_path):
    other = on("/odom", lambda time: ROS.odometry(time, _beside_the_circle(time)), TIMES[::2] + 0.03)
    with pytest.raises(kept.InputError, match="two publishers send odom -> base_link"):
        kept.read_clips(bag_of(tmp_path, ODOMETRY, other))


def test_of_ros_1_publishers_the_fullest_is_read_with_the_one_that_took_over_from_it(tmp_path):
    ros1 = Messages(is_ros1=True)
    publishers = {"/wheels": (TIMES[:50], base_at), "/wheels_again": (TIMES[50:], base_at)}
    publishers["/filter"] = TIMES[::2] + 0.03, _beside_the_circle
    with rosbag1.Writer(tmp_path / "lap.bag") as writer:
        for name, (times, pose_at) in publishers.items():
            connection = writer.add_connection("/odom", "nav_msgs/msg/Odometry", typestore=ros1.store, callerid=name)
            for time in times:
                data = ros1.store.serialize_ros1(ros1.odometry(time, pose_at(time)), connection.msgtype)
                writer.write(connection, round((1_700_000_000 + time) * 1e9), data)
    clips = kept.read_clips(tmp_path)
    assert_is_the_left_circle(clips)
    assert (len(clips), clips.skipped["message of a second publisher on /odom, /filter"]) == (11, 41)


@pytest.mark.parametrize(
    ("topics", "read"),
    [
        (["/cam/image_raw", "/cam/image_raw/compressed", "/cam/image_rect_color"], "/cam/image_raw"),
        (["/oak/left/image_raw", "/oak/rgb/image_raw/compressed"], "/oak/rgb/image_raw/compressed"),
        (["/front/image_raw", "/rear/image_raw"], None),
    ],
)
def test_it_asks_for_a_camera_only_where_there_are_two(tmp_path, topics, read):
    bag_of(tmp_path, MOTION, *(on(topic, lambda time: ROS.image("jpeg", time)) for topic in topics))
    if read is None:
        with pytest.raises(kept.InputError, match="Choose one with `image_topic`"):
            kept.read_clips(tmp_path)
    else:
        assert kept.inspect(tmp_path)["drives"][0]["frames"]["source"] == read


@pytest.mark.parametrize("mode", ["NONE", "FILE", "MESSAGE"])
@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("metadata", ["reindexed", "empty"])
def test_storage_is_judged_by_the_data_file(tmp_path, storage, mode, metadata):
    writer = rosbag2.Writer(tmp_path / "lap", version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if mode != "NONE":
        writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for messages in (MOTION, CAMERA):
            kind = messages[0][2].__msgtype__
            connection = writer.add_connection(messages[0][1], kind, typestore=ROS.store)
            for time, _, message in messages:
                writer.write(connection, round((1_700_000_000 + time) * 1e9), ROS.store.serialize_cdr(message, kind))
    file = tmp_path / "lap" / "metadata.yaml"
    blanked = re.sub(r"(storage_identifier|compression_\w+): .*", r"\1: ''", file.read_text())
    file.write_text(blanked if metadata == "reindexed" else "")
    assert_is_one_drive_with_its_frames(tmp_path)


@pytest.mark.parametrize(("form", "name"), [("ros1", "lap_1.bag.active"), ("ros2", "lap/lap_1.mcap")])
def test_a_last_part_that_was_never_closed_is_counted_and_alone_is_refused(tmp_path, form, name):
    write_bag(tmp_path, form)
    (tmp_path / name).write_bytes(b"#ROSBAG V2.0\n" if form == "ros1" else b"\x89MCAP0\r\n" + bytes(99))
    clips = kept.read_clips(tmp_path)
    assert (len(clips), clips.skipped[f"{name.split('/')[-1]} is not whole"]) == (11, 1)
    with pytest.raises(kept.InputError, match="is not a whole ROS bag"):
        kept.read_clips(tmp_path / name)


@pytest.mark.parametrize(
    ("bag", "topic", "metres"),
    [
        ("neato-reverses.bag", None, 1.99),
        ("neato-square", None, 3.97),
        ("two-tf-types.bag", None, 2.76),
        ("two-tf-types.bag", "/tf", 2.76),
    ],
)
def test_a_real_robot_s_bag_goes_as_far_as_its_odometry_messages_add_up_to(recorded, bag, topic, metres):
    (drive,) = kept.inspect(recorded / "recorders" / "robots" / bag, pose_topic=topic)["drives"]
    assert drive["distance_m"] == pytest.approx(metres, abs=0.06)


def test_a_real_robot_that_backs_up_plans_backwards(recorded):
    clips = kept.read_clips(recorded / "recorders" / "robots" / "neato-reverses.bag").with_future()
    assert min(clip.future[1, 0] for clip in clips) == pytest.approx(-0.28, abs=0.05)  # after 1 s
