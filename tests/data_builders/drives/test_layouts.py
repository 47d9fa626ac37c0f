"""The left circle as phones, loggers and ROS's tools lay it out in tables and folders."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import kept
from tests.builders import circle
from tests.recordings import (
    START,
    TIMES,
    assert_is_the_left_circle,
    clock,
    degrees,
    seconds_of,
    write_clock_video,
    write_gpx,
    write_phone_log,
)

PHONE_EPOCH = 1_700_000_000
X, Y, YAW = circle(TIMES).T
QUATERNIONS = Rotation.from_rotvec(np.outer(YAW, [0, 0, 1])).as_quat()


def write_table(path, header, *columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows, ""]))


def write_pictures(folder, names, times=TIMES):
    folder.mkdir(parents=True)
    for name, seconds in zip(names, times, strict=True):
        clock(seconds).save(folder / name)


def assert_has_its_frames(folder):
    clips = kept.read_clips(folder)
    assert_is_the_left_circle(clips, within=0.1)
    assert seconds_of(clips[0].frames) == pytest.approx(np.arange(7) / 2, abs=0.16)
    return clips


@pytest.mark.parametrize(
    "header",
    [
        "%time,"
        + ",".join(
            f"field.pose.pose.{name}"
            for name in ("position.x", "position.y", "orientation.x", "orientation.y", "orientation.z", "orientation.w")
        ),
        "__time,/odom/pose/position/x,/odom/pose/position/y,/odom/pose/orientation/x,/odom/pose/orientation/y,"
        "/odom/pose/orientation/z,/odom/pose/orientation/w",
        "# timestamp, tx, ty, qx, qy, qz, qw",
        "Session,Monday\nTime,8:00 AM\n\nTime,x,y,quat_x,quat_y,quat_z,quat_w",
    ],
    ids=["rostopic", "PlotJuggler", "NumPy", "a time in the preamble"],
)
def test_a_table_of_poses_is_found_under_any_name(tmp_path, header):
    write_table(tmp_path / "export.csv", header, TIMES, X, Y, *QUATERNIONS.T)
    assert_is_the_left_circle(kept.read_clips(tmp_path))


def test_a_scanning_app_s_camera_poses_with_y_up(tmp_path):
    turns = Rotation.from_rotvec(np.outer(YAW, [0, 1, 0])) * Rotation.from_euler("x", np.pi)
    write_table(
        tmp_path / "odometry.csv", "timestamp, x, y, z, qx, qy, qz, qw", TIMES, -Y, 0 * X, -X, *turns.as_quat().T
    )
    write_clock_video(tmp_path / "rgb.mp4", TIMES, rate=5)
    assert_has_its_frames(tmp_path)


def test_a_spreadsheet_s_serial_dates_are_times(tmp_path):
    write_table(tmp_path / "drive.csv", "time,x,y,yaw", (45_717.375 + TIMES / 86_400).round(10), X, Y, YAW)
    clips = kept.read_clips(tmp_path)
    assert_is_the_left_circle(clips)
    assert clips[0].time == pytest.approx(1_740_819_603)  # 1 March 2025, 09:00:03


@pytest.mark.parametrize("name", ["Camera/1699999999000.mp4", "media/videos/front.mp4"])
def test_a_video_in_a_subfolder(tmp_path, name):
    early = 1.0 if "Camera" in name else 0.0
    write_clock_video(write_phone_log(tmp_path) / name, (np.arange(81 + 10 * early) / 10 - early).clip(0))
    assert_has_its_frames(tmp_path)


def test_pictures_that_are_named_by_their_time(tmp_path):
    names = [f"{round((PHONE_EPOCH + time) * 1000)}.png" for time in TIMES]
    for folder, times in (("Camera", TIMES), ("depth", 0 * TIMES)):
        write_pictures(write_phone_log(tmp_path) / folder, names, times)
    assert assert_has_its_frames(tmp_path).skipped["unused pictures in depth"] == 1


@pytest.mark.parametrize("column", ["frame", "filename"])
def test_frames_that_a_second_table_lists(tmp_path, column):
    nanoseconds, numbers = (73e12 + TIMES * 1e9).astype(int), np.arange(1, len(TIMES) + 1)
    names = [f"cam0_{number}_crop.png" for number in numbers]
    write_table(tmp_path / "sensors/gps.txt", "timestamp[ns],longitude,latitude", nanoseconds, *degrees())
    listed = numbers if column == "frame" else names
    write_table(tmp_path / "sensors/frames.txt", f"timestamp[ns],{column}", nanoseconds, listed)
    write_pictures(tmp_path / "images", names)
    assert_has_its_frames(tmp_path)


def test_what_does_not_fit_a_track_is_named_and_another_drive_s_video_is_left_to_that(tmp_path):
    write_clock_video(write_gpx(tmp_path / "a") / "holiday" / "beach.mp4", TIMES[:10])
    write_pictures(tmp_path / "a" / "photos", ["1.png", "2.png"], [0, 1])
    write_clock_video(write_gpx(tmp_path / "a" / "b", TIMES + 100) / "front.mp4", TIMES, rate=5)
    read = kept.inspect(tmp_path)
    assert {drive["name"]: bool(drive["frames"]) for drive in read["drives"]} == {"a": False, "b": True}
    assert {"unused video beach.mp4", "unused pictures in photos"} < read["skipped"].keys()


def test_a_folder_with_no_drive_names_its_files(tmp_path):
    write_table(tmp_path / "Accelerometer.csv", "time,x,y,z", TIMES, X, Y, YAW)
    with pytest.raises(kept.InputError, match=r"Its files are Accelerometer\.csv"):
        kept.read_clips(tmp_path)


def test_videos_that_were_joined_end_to_end_play_in_turn(tmp_path):
    for number, times in enumerate(np.split(np.arange(81) / 10, [12, 25])):
        write_clock_video(tmp_path / f"{number}.ts", times, codec="libx264")
    joined = b"".join((tmp_path / f"{number}.ts").read_bytes() for number in range(3))
    (write_gpx(tmp_path / "drive") / "front.ts").write_bytes(joined)
    assert_has_its_frames(tmp_path / "drive")


@pytest.mark.parametrize(("rate", "end"), [(1, 40), (10, 40), (1, 22)])
def test_a_fix_that_is_held_through_a_tunnel_is_no_stop(tmp_path, rate, end):
    time = np.arange(end * rate) / rate
    metres = 10 * np.where((time > 15) & (time < 22), 15, time)
    write_table(tmp_path / "drive.csv", "time,x,y", START.timestamp() + time, metres, 0 * time)
    ends = np.array([clip.future[-1] for clip in kept.read_clips(tmp_path).with_future()])
    assert len(ends) >= 9
    assert ends == pytest.approx(np.tile([30, 0, 10], (len(ends), 1)), abs=0.01)
