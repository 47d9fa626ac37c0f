"""Drives as people really record them. Each is read right, or refused with its cause."""

import json
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import kept
import memdccp
from data_builders.files import tables
from data_builders.files.frames import decode
from tests import builders, recordings
from tests.recordings import assert_is_the_left_circle, seconds_of, write_bag, write_clock_video, write_gpx
from tests.saved_forms import TEXT_FORMS, survives_damage

FIRST_FRAMES = pytest.approx(np.arange(7) / 2, abs=0.1)
TEXTS = {
    "track.gpx": write_gpx,
    "gps.nmea": recordings.write_nmea,
    "Location.csv": recordings.write_phone_log,
    "poses.txt": recordings.write_tum,
}


def straight(folder, time, x, **more):
    return builders.write_csv(folder, {"time": time, "x": x, "y": np.zeros(len(x)), **more})


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (write_gpx, "gpx"),
        (recordings.write_nmea, "nmea"),
        (partial(recordings.write_nmea, kind="GGA"), "nmea"),
        (recordings.write_phone_log, "drive-csv"),
        (recordings.write_tum, "tum"),
        (partial(recordings.write_tum, camera=True), "tum"),
    ],
)
def test_the_left_circle_and_its_video_through_every_kind_of_track(tmp_path, write, name):
    write_clock_video(write(tmp_path) / "front.mp4", np.arange(81) / 10)
    clips = kept.read_clips(tmp_path)
    assert (clips.formats, clips[0].drive) == ((name,), tmp_path.name)
    assert_is_the_left_circle(clips)
    assert seconds_of(clips[0].frames) == FIRST_FRAMES


@pytest.mark.parametrize("form", ["ros1", "ros2", "mcap"])
@pytest.mark.parametrize(
    ("motion", "image"), [("Odometry", "jpeg"), ("PoseStamped", "rgb8"), ("NavSatFix", "jpeg"), ("Twist", "rgb8")]
)
def test_the_left_circle_through_every_kind_of_bag(tmp_path, form, motion, image):
    clips = kept.read_clips(write_bag(tmp_path, form, [motion], [image]))
    assert (clips.formats, clips[0].id) == (("rosbag",), "lap/75")
    assert_is_the_left_circle(clips)
    assert seconds_of(clips[0].frames) == FIRST_FRAMES
    window = memdccp.read_windows(tmp_path)[5]
    assert (window.target, np.diff(seconds_of(window.frames))) == (
        pytest.approx((5, 0.25), abs=0.1),
        pytest.approx(0.4, abs=0.06),
    )


def test_a_bag_with_several_fitting_topics_lists_them_and_names_the_flag(kept_cli, tmp_path):
    write_bag(tmp_path, motions=["Odometry", "NavSatFix", "Twist"], images=["jpeg", "bgr8", "16UC1"])
    assert (
        "/NavSatFix (NavSatFix), /Odometry (Odometry). Choose one with --pose-topic"
        in kept_cli("inspect", tmp_path).error
    )
    error = kept_cli("inspect", tmp_path, "--pose-topic", "/Twist").error
    assert "/camera_bgr8 (Image), /camera_jpeg (CompressedImage). Choose one with --image-topic" in error
    clips = kept.read_clips(tmp_path, pose_topic="Odometry", image_topic="/camera_bgr8")
    assert decode(clips[0].frames[-1]).getpixel((9, 9)) == pytest.approx((60, 60, 0), abs=3)
    assert {"unused topic /Twist", "unused topic /camera_16UC1"} < clips.skipped.keys()


@pytest.mark.parametrize("name", TEXTS)
def test_a_track_reads_the_same_however_it_was_saved_and_survives_damage(tmp_path, name):
    path = TEXTS[name](tmp_path) / name
    text = path.read_text()
    for form in TEXT_FORMS.values():
        path.write_bytes(form(text))
        assert_is_the_left_circle(kept.read_clips(tmp_path))

    def check():
        assert all(abs(clip.history).max() < 1000 for clip in kept.read_clips(path))

    path.write_text(text)
    survives_damage(path, check)


def test_a_damaged_bag_gives_clips_or_our_own_error(tmp_path):
    def check():
        assert all(decode(clip.frames[-1]).size == (64, 32) for clip in kept.read_clips(tmp_path, stride=4))

    survives_damage(write_bag(tmp_path, "ros1", ["Twist"]) / "lap.bag", check)


@pytest.mark.parametrize(("longitude", "zone"), [(11.0, None), (11.99998, 32)], ids=["inside a zone", "on a border"])
def test_two_days_gps_tracks_share_a_world_frame(tmp_path, longitude, zone):
    memory = kept.build_knowledge_base(
        write_gpx(tmp_path / "a", longitude=longitude), tmp_path / "kb", by_position=True, utm_zone=zone
    )
    later = kept.read_clips(write_gpx(tmp_path / "b", np.arange(5, 46) / 5, longitude), utm_zone=zone)
    same_place = next(row for row in memory.to_dataset() if row["time"] == later[0].time)
    assert later[0].pose == pytest.approx(same_place["pose"], abs=0.01)
    assert kept.predict(later[0], knowledge_base=memory)[0]["exemplars"][0]["id"] == same_place["id"]


TIME = np.arange(121) / 10


@pytest.mark.parametrize(
    ("time", "x"),
    [
        (TIME, 20 * (TIME // 1)),
        (TIME, 20 * ((TIME + 0.6) // 1)),
        (TIME, np.where(np.arange(121) % 7 == 3, 20 * TIME - 2, 20 * TIME)),
        (TIME, ["" if row % 10 else 2 * row for row in range(121)]),
        (TIME.repeat(2), 20 * TIME.repeat(2)),
        (TIME // 1, 20 * TIME),
        (np.arange(120) // 5 / 2 + np.arange(120) % 5 * 1e-4, 20 * TIME[:120]),
    ],
    ids=["held", "held from mid-second", "now and then", "blank between", "repeated", "whole seconds", "bunched"],
)
def test_rows_that_are_held_repeated_or_bunched_give_the_true_speed(tmp_path, time, x):
    clips = kept.read_clips(straight(tmp_path, time, x)).with_future()
    assert len(clips) >= 5
    for clip in clips:
        assert (clip.history[:, 2], clip.future[-1, :2]) == (
            pytest.approx(20, abs=0.1),
            pytest.approx([60, 0], abs=0.1),
        )


def test_a_standstill_is_no_held_fix(tmp_path):
    clips = kept.read_clips(straight(tmp_path, TIME, (TIME - 5).clip(0) ** 2))
    assert [clip.time for clip in clips] == pytest.approx(np.arange(6, 25) / 2)
    assert abs(clips[4].history).max() == 0


@pytest.mark.parametrize("drift", [(-0.4, 0.0), (0.2, 0.9), (-1.5, -1.0)])
def test_noise_at_a_standstill_does_not_turn_the_car(tmp_path, drift):
    x, y = np.array([-18, -10, -4, -1, 0, 0, drift[0], 1, 4, 9, 16.0]), np.zeros(11)
    y[6] = drift[1]
    clip = kept.read_clips(builders.write_csv(tmp_path, {"time": np.arange(11), "x": x, "y": y}))[3]
    assert clip.future[-1, :2] == pytest.approx([9 - drift[0], -drift[1]])


@pytest.mark.parametrize(
    "header",
    [
        ("time [ms]", "speed [km/h]", "yaw_rate [deg/s]"),
        ("Timestamp (ms)", "Velocity (kph)", "Yaw Rate (°/s)"),
        ("t_ms", "speed_kmh", "yaw_rate_dps"),
    ],
)
def test_units_and_synonyms_in_a_header(tmp_path, header):
    columns = 1000 * TIME, [18] * 121, [np.degrees(0.25)] * 121
    clips = kept.read_clips(builders.write_csv(tmp_path, dict(zip(header, columns, strict=True)) | {"gear": [3] * 121}))
    assert_is_the_left_circle(clips)
    assert clips.skipped["unused column gear"] == 1


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": -TIME, "y": 0 * TIME, "z": 10 * TIME}, "moves along z"),
        ({"speed": [25] * 121, "yaw_rate": [2.86] * 121}, r"degrees a second.*\[deg/s\]"),
        ({"x": 1300 * TIME, "y": 0 * TIME}, "no vehicle does.*cm"),
        ({"speed [furlongs]": TIME, "yaw_rate": 0 * TIME}, "speed is in 'furlongs'"),
        ({"lat": 4807 + TIME, "lon": 1131 + TIME}, "decimal degrees"),
    ],
)
def test_motion_that_is_no_vehicle_s_is_refused(tmp_path, columns, message):
    with pytest.raises(kept.InputError, match=f"drive.csv.*{message}"):
        kept.read_clips(builders.write_csv(tmp_path, {"time": TIME} | columns))


@pytest.mark.parametrize(("name", "codec"), [("front.mp4", "mpeg4"), ("drive.ts", "mpeg2video")])
def test_frames_go_by_their_own_time_beside_a_slow_track(tmp_path, name, codec):
    write_clock_video(straight(tmp_path, np.arange(13), 10 * np.arange(13)) / name, np.arange(301) / 25, 25, codec)
    clips = kept.read_clips(tmp_path)
    assert seconds_of(clips[6].frames) == pytest.approx(6 + np.arange(7) / 2, abs=0.1)
    assert seconds_of(clips[0].frames[::-1])[::-1] == FIRST_FRAMES


def test_images_on_some_rows_of_a_faster_log(tmp_path):
    names = [f"{row}.png" if row % 7 == 0 else "" for row in range(601)]
    for row in range(0, 601, 7):
        recordings.clock(row / 100).save(tmp_path / names[row])
    clips = kept.read_clips(straight(tmp_path, np.arange(601) / 100, np.arange(601) / 10, image=names))
    assert (len(clips), seconds_of(clips[0].frames)) == (7, FIRST_FRAMES)


def test_a_video_that_starts_later_or_lies_about_its_rate(tmp_path, caplog):
    write_clock_video(straight(tmp_path / "late", TIME[::5], 10 * TIME[::5]) / "a.mp4", TIME[20:])
    assert seconds_of(kept.read_clips(tmp_path / "late", video_offset=2)[0].frames) == pytest.approx(
        2 + np.arange(7) / 2, abs=0.1
    )
    kept.read_clips(tmp_path / "late")
    assert "lasts 10.0 s, and its track 12.0 s" in caplog.text
    write_clock_video(straight(tmp_path / "fast", TIME, 10 * TIME) / "a.mp4", TIME[:-1], rate=30)
    with pytest.raises(kept.InputError, match=r"lasts 4\.0 s, and its track 12\.0 s"):
        kept.read_clips(tmp_path / "fast")


def test_a_nuscenes_set_at_another_rate_keeps_its_timestamps(tmp_path):
    table = builders.write_nuscenes(tmp_path) / "v1.0-mini/sample.json"
    slower = [s | {"timestamp": 10**15 + 10**6 * int(s["token"].split("-")[-1])} for s in json.loads(table.read_text())]
    table.write_text(json.dumps(slower))
    assert kept.read_clips(tmp_path)[0].history[:, 2] == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize(
    ("fields", "target"),
    [
        ({"user/mode": "local", "pilot/angle": -0.5, "pilot/throttle": 0.4}, (1.2, 1.2)),
        ({"user/mode": "local_angle", "pilot/angle": -0.5, "pilot/throttle": 0.4}, (5.0, 5.0)),
        ({"user/angle": None, "user/throttle": None, "steering": -0.5, "throttle": 0.4}, (1.2, 1.2)),
    ],
)
def test_a_tub_gives_the_commands_of_whoever_drove_from_the_catalogs_that_it_lists(tmp_path, fields, target):
    catalog = builders.write_donkey_v2(tmp_path) / "catalog_0.catalog"
    records = [json.loads(line) | fields for line in catalog.read_text().splitlines()]
    records[-1]["user/mode"] = "remote"
    catalog.rename(tmp_path / "catalog_7.catalog")
    catalog.write_text("\n".join(map(json.dumps, records)))
    (tmp_path / "manifest.json").write_text(json.dumps({"paths": [catalog.name], "deleted_indexes": []}))
    windows = memdccp.read_windows(tmp_path)
    assert [window.target for window in windows] == [pytest.approx(target)] * 72
    assert {"unknown driving mode remote", "catalog_7.catalog is not in the manifest"} < windows.skipped.keys()


def test_settings_list_frames_only_if_there_were_some(tmp_path):
    inputs = [
        kept.evaluate(builders.write_circle(tmp_path / str(images), images=images))["settings"]["inputs"]
        for images in (True, False)
    ]
    assert inputs == [["frames", "history"], ["history"]]


def test_the_authors_evaluation_file_is_both_source_and_predictions(tmp_path):
    points = json.loads(builders.authors_record()["new_trajectories"])
    beside = json.dumps({time: point | {"y": point["y"] + 1} for time, point in points.items()})
    (file := tmp_path / "eval.json").write_text(json.dumps([builders.authors_record(predict_traj=[beside])]))
    assert kept.evaluate(file, predictions=file)["l2"]["temavg"]["avg"] == pytest.approx(1)


@pytest.mark.parametrize("marks", [True, False], ids=["today's", "an earlier release's"])
def test_two_days_in_folders_of_one_name_are_two_drives_in_a_memory(tmp_path, marks):
    days = [straight(tmp_path / f"2024-05-0{day}/drive", TIME, (9 + day) * TIME) for day in (1, 2)]
    memory = kept.build_knowledge_base(days[0], tmp_path / "kb")
    manifest = json.loads((tmp_path / "kb/manifest.json").read_text())
    assert "2024-05" not in json.dumps(manifest)
    if marks:
        assert len(kept.predict(days[1], knowledge_base=memory)[6]["exemplars"]) >= 2
    else:
        (tmp_path / "kb/manifest.json").write_text(json.dumps(manifest | {"drives": {}}))
    assert [memory.add(days[day])["added"] for day in (1, 1, 0)] == [13, 0, 0]
    assert set(memory.to_dataset()["drive"]) == {"drive", "2024-05-02/drive"}
    moved = days[1].parent.rename(tmp_path / "elsewhere") / "drive"
    recalled = kept.predict(moved, knowledge_base=memory, top_k=26)[6]["exemplars"]
    assert {exemplar["id"].rsplit("/", 1)[0] for exemplar in recalled} == {"drive"}


def test_inspect_says_what_it_understood_and_draws_it(kept_cli, tmp_path):
    write_clock_video(write_gpx(tmp_path / "<b>lap") / "front.mp4", np.arange(61) / 10)
    result = kept_cli("inspect", tmp_path, "--video-offset", "1", "--report", tmp_path / "read.html", "--json").json
    frames = {"source": "front.mp4", "count": 61, "rate_hz": 10, "from_s": 1, "to_s": 7}
    figures = {
        "duration_s": 8,
        "rows": 41,
        "pose_rate_hz": 5,
        "distance_m": 40,
        "median_speed_mps": 5,
        "top_speed_mps": 5,
    }
    assert result["drives"] == [{"name": "<b>lap", **figures, "frames": frames}]
    page = (tmp_path / "read.html").read_text()
    assert (page.count('"frame": null'), "<b>" in page) == (8, False)  # a second at each end, in quarters


@pytest.mark.slow
def test_a_table_is_read_in_a_few_times_its_size_and_a_huge_one_is_refused_at_once(tmp_path):
    rows = np.arange(400_000) / 100
    np.savetxt(
        tmp_path / "drive.csv",
        np.column_stack([rows, *builders.circle(rows).T]),
        "%.5f",
        ",",
        header="time,x,y,yaw",
        comments="",
    )
    program = f"""
import pathlib, psutil
from data_builders.files.tables import read_table
def read(path):
    table = read_table(pathlib.Path(path), ["time"])
    return [table.numbers(name) for name in table.cells]
read({str(builders.write_circle(tmp_path / "small") / "drive.csv")!r})
before = psutil.Process().memory_info().rss
columns = read({str(tmp_path / "drive.csv")!r})
print(psutil.Process().memory_info().rss - before)
"""
    grown = int(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)
    assert grown < 5 * (tmp_path / "drive.csv").stat().st_size
    with (tmp_path / "drive.csv").open("r+b") as file:
        file.truncate(tables.MAX_TABLE_BYTES + 2**20)
    with pytest.raises(kept.InputError, match="has 1025 MB, and the limit is 1024"):
        kept.read_clips(tmp_path / "drive.csv")
