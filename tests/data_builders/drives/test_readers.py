import json
import math

import numpy as np
import pytest

from data_builders.drives.boxes import CATEGORIES, Column, boxes_in_frame, project_boxes
from data_builders.drives.formats import ReaderOptions
from data_builders.drives.readers import nuscenes_tables
from data_builders.drives.readers.nuscenes_splits import in_split
from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.reading.clips import read_clips
from tests import builders


def numbers_of(frames):
    return [round(decode(frame).getpixel((30, 15))[0] / 4) for frame in frames]


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (builders.write_circle, "drive-csv"),
        (lambda folder: builders.write_circle(folder, yaw=False), "drive-csv"),
        (lambda folder: builders.write_circle(folder, rate=7), "drive-csv"),
        (builders.write_circle_motion, "drive-csv"),
        (builders.write_nuscenes, "nuscenes"),
        (builders.write_kitti_raw, "kitti-raw"),
        (builders.write_kitti_odometry, "kitti-odometry"),
        (builders.write_udacity, "udacity"),
        (builders.write_authors_json, "kept-json"),
    ],
)
def test_left_circle_has_positive_y_in_every_reader(tmp_path, write, name):
    reading = read_clips([write(tmp_path)]).with_future()
    clip = reading.clips[0]
    x, y = builders.CIRCLE_END
    assert reading.formats == (name,)
    assert clip.future[-1] == pytest.approx([x, y, 5.0], abs=0.03)
    assert clip.history[0] == pytest.approx([-x, y, 5.0], abs=0.03)
    assert clip.history[-2, :2] == pytest.approx(builders.circle([-0.5])[0, :2], abs=0.03)


@pytest.mark.parametrize(("rate", "count", "expected"), [(2, 17, range(7)), (6, 49, range(0, 19, 3))])
def test_video_frames_follow_the_rows_times(tmp_path, rate, count, expected):
    builders.write_circle(tmp_path)
    builders.write_video(tmp_path / "front.mp4", count, rate)
    frames = read_clips([tmp_path]).clips[0].frames
    assert numbers_of(frames) == list(expected)
    assert numbers_of(frames[::-1]) == list(expected)[::-1]


def test_rows_beyond_the_end_of_a_video_have_no_frame(tmp_path):
    builders.write_circle(tmp_path)
    builders.write_video(tmp_path / "front.mp4", 41, 10)
    reading = read_clips([tmp_path]).with_whole_frames()
    assert (len(reading.clips), reading.skipped["missing image"]) == (3, 8)


def test_a_file_that_is_no_video_is_named(tmp_path):
    (builders.write_circle(tmp_path) / "front.mp4").write_text("not a video")
    with pytest.raises(InputError, match=r"front\.mp4: is not a readable video"):
        read_clips([tmp_path])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c | {"yaw": np.degrees(c["yaw"])}, "yaw looks like degrees"),
        (lambda c: c | {"yaw": np.pi / 2 - c["yaw"]}, "does not point along the path"),
        (lambda c: c | {"x": 8.4 + c["x"] / 7e4, "y": 49 + c["y"] / 1e5}, "latitude and longitude"),
        (lambda c: c | {"time": c["time"] % 5}, "line 12: time goes back from 4.5 to 0.0"),
        (lambda c: c | {"time": c["time"] * 1000}, "milliseconds"),
        (lambda c: c | {"x": ["fast"] * 17}, "line 2: x is 'fast'"),
        (lambda c: {"time": c["time"], "x": c["x"]}, "needs x and y, or speed and yaw_rate"),
        (lambda c: {"time": c["time"], "speed": [5] * 17, "yaw_rate": [14.3] * 17}, "degrees a second"),
    ],
)
def test_an_ambiguous_drive_csv_names_its_cause(tmp_path, change, message):
    time = np.arange(17) / 2
    columns = {"time": time} | dict(zip(("x", "y", "yaw"), builders.circle(time, 1.0).T, strict=True))
    with pytest.raises(InputError, match=f"drive.csv.*{message}"):
        read_clips([builders.write_csv(tmp_path, change(columns))])


def test_a_parked_car_is_not_mistaken_for_degrees(tmp_path):
    x, y = np.random.default_rng(0).normal([[12.3], [45.6]], 1e-4, (2, 17))
    assert len(read_clips([builders.write_csv(tmp_path, {"time": np.arange(17) / 2, "x": x, "y": y})]).clips) == 11


def test_nuscenes_gives_tokens_frames_boxes_and_calibration(tmp_path):
    clip = read_clips([builders.write_nuscenes(tmp_path)]).clips[0]
    (truck,) = boxes_in_frame(clip.boxes[0], clip.pose)
    assert clip.id == "scene-0001-6"
    assert numbers_of(clip.frames) == list(range(7))
    assert truck[: Column.TRACK] == pytest.approx([20, 0, 1.5, 0, 8, 2, 3, CATEGORIES.index("truck")], abs=1e-9)
    # The truck's back is 16 m away, 2 m wide and 3 m high; the focal length is 1000 pixels.
    outline = project_boxes(clip.boxes[0], clip.views["front"].projection)[0] * [1600, 900, 1600, 900]
    assert outline == pytest.approx([800 - 62.5, 450 - 93.75, 800 + 62.5, 450 + 93.75])


def test_nuscenes_status_is_the_last_can_message_before_the_key_frame(tmp_path):
    builders.write_nuscenes(tmp_path)
    (tmp_path / "can_bus").mkdir()
    messages = [
        {"utime": 1_600_000_003_000_000 + shift, "vel": [v, 0, 0], "accel": [0.4, 1.1, 9.8], "rotation_rate": [0, 0, 0]}
        for shift, v in ((-10_000, 5.2), (5_000, 9.9))
    ]
    (tmp_path / "can_bus" / "scene-0001_pose.json").write_text(json.dumps(messages))
    with_message, without = read_clips([tmp_path]).clips[:2]
    assert with_message.status == pytest.approx([5.2, 0.4, 1.1, 1.75])
    assert without.status[:3] == pytest.approx([5.0, 0.0, 1.25], abs=0.01)


def test_nuscenes_split_selects_scenes(tmp_path):
    builders.write_nuscenes(tmp_path, ["scene-0001", "scene-0003"])
    assert {clip.drive for clip in read_clips([tmp_path], options=ReaderOptions("val")).clips} == {"scene-0003"}
    with pytest.raises(InputError, match="splits are train, val"):
        read_clips([tmp_path], options=ReaderOptions("validation"))


def test_nuscenes_splits_are_the_devkits():
    official = pytest.importorskip("nuscenes.utils.splits").create_splits_scenes()
    scenes = official["train"] + official["val"] + official["test"]
    for split in ("train", "val", "test", "mini_train", "mini_val"):
        assert {scene for scene in scenes if in_split(scene, split)} == set(official[split])


@pytest.mark.parametrize("content", [None, "[]", "{}", '[{"token": 1}]', "[{"])
def test_a_damaged_nuscenes_table_is_named(tmp_path, content):
    table = builders.write_nuscenes(tmp_path) / "v1.0-mini" / "ego_pose.json"
    table.unlink() if content is None else table.write_text(content)
    with pytest.raises(InputError, match=r"v1\.0-mini"):
        read_clips([tmp_path])


def test_authors_records_are_converted_from_kmh_and_found_under_the_image_root(tmp_path):
    builders.write_authors_json(tmp_path / "images")
    file = (tmp_path / "images" / "scenes.json").rename(tmp_path / "scenes.json")
    assert read_clips([file]).with_whole_frames().skipped == {"missing image": 2}
    first, second = read_clips([file], options=ReaderOptions(image_root=tmp_path / "images")).clips
    assert numbers_of(second.frames) == list(range(1, 8))
    assert first.status == pytest.approx([5.0, 0.1, 1.2, 0.4])
    assert first.waypoint == pytest.approx([19.9, 18.6])
    assert (second.drive, second.time - first.time) == (first.drive, 0.5)


@pytest.mark.parametrize(
    "change", [{"images": ["one.png"]}, {"history_trajectories": "{}"}, {"new_trajectories": "no"}, {"navi": 3}]
)
def test_a_malformed_authors_record_is_named(tmp_path, change):
    (tmp_path / "scenes.json").write_text(json.dumps([builders.authors_record(), builders.authors_record(1, **change)]))
    with pytest.raises(InputError, match=r"scenes\.json, record 1"):
        read_clips([tmp_path / "scenes.json"])


def test_udacity_counts_a_torn_line_and_takes_the_wheelbase(tmp_path):
    log = builders.write_udacity(tmp_path) / "driving_log.csv"
    log.write_text("center,left,right,steering,throttle,brake,speed\n" + log.read_text()[:-70])
    reading = read_clips([tmp_path], options=ReaderOptions(wheelbase=5.4))
    assert reading.skipped["unreadable line"] == 1
    assert reading.clips[0].future[-1, 1] == pytest.approx(40 * (1 - math.cos(15 / 40)), abs=0.01)


def test_udacity_follows_a_header_that_reorders_and_adds_columns(tmp_path):
    log = builders.write_udacity(tmp_path) / "driving_log.csv"
    rows = (",".join(["lap 1", *line.split(", ")[::-1]]) for line in log.read_text().splitlines())
    log.write_text("\n".join(["note,Speed,brake,throttle,steering,right,left,center", *rows]))
    assert read_clips([tmp_path]).clips[0].future[-1, :2] == pytest.approx(builders.CIRCLE_END, abs=0.01)


def test_udacity_reads_decimal_commas(tmp_path):
    log = builders.write_udacity(tmp_path) / "driving_log.csv"
    log.write_text(log.read_text().replace(".", ",").replace(",jpg", ".jpg"))
    assert read_clips([tmp_path]).clips[0].future[-1, :2] == pytest.approx(builders.CIRCLE_END, abs=0.01)


def test_every_recorded_udacity_label_file_parses(recorded):
    from data_builders.drives.readers.udacity import read_udacity

    files = sorted((recorded / "label-samples").glob("udacity_*.csv"))
    assert [len(read_udacity(file).time) for file in files] == [
        len(file.read_text().split(".jpg")) // 3 for file in files
    ]
    assert len(files) == 5


def test_recorded_kitti_raw_moves_as_its_own_speedometer_says(recorded):
    clips = read_clips([recorded / "drives/kitti-raw"]).with_whole_frames().clips
    assert len(clips) == 24
    assert [clip.history[-1, 2] for clip in clips] == pytest.approx([clip.status[0] for clip in clips], abs=0.6)
    # Far ahead on the road is near the principal point: (609.6, 172.9) of 1242 x 375.
    x, y, yaw = clips[0].pose
    u, v, depth = clips[0].views["front"].projection @ [x + 500 * math.cos(yaw), y + 500 * math.sin(yaw), 0, 1]
    assert (u / depth, v / depth) == pytest.approx((609.6 / 1242, 172.9 / 375), abs=0.03)


def test_recorded_kitti_odometry_comes_back_to_its_start(recorded):
    clips = read_clips([recorded / "drives/kitti-odometry"]).clips
    assert max(abs(clip.history[-2, 1]) for clip in clips) < 0.6  # a car does not move sideways
    assert np.linalg.norm(clips[-1].pose[:2]) < 15


@pytest.mark.parametrize("filename", ["a.png", 'a"}, {"b.png'])
def test_a_nuscenes_table_reads_the_same_in_pieces_whatever_its_strings_hold(tmp_path, monkeypatch, filename):
    tokens = {"is_key_frame": True, "sample_token": "s", "calibrated_sensor_token": "c", "filename": filename}
    (tmp_path / "table.json").write_text(json.dumps([tokens | {"ego_pose_token": str(n)} for n in range(50)]))
    monkeypatch.setattr(nuscenes_tables, "_PIECE_BYTES", 333)
    pieces = list(nuscenes_tables.read_records(tmp_path / "table.json", nuscenes_tables.SampleData))
    assert [(r.ego_pose_token, r.filename) for piece in pieces for r in piece] == [
        (str(n), filename) for n in range(50)
    ]
    assert len(pieces) > 10 or "}" in filename


def test_nuscenes_tables_behind_a_link_keep_their_images(tmp_path):
    root = builders.write_nuscenes(tmp_path / "root")
    (root / "v1.0-mini").rename(tmp_path / "on another disk")
    (root / "v1.0-mini").symlink_to(tmp_path / "on another disk")
    assert numbers_of(read_clips(root)[0].frames) == list(range(7))


def test_the_authors_predictions_keep_their_numbers_after_a_skipped_record(kept_cli, tmp_path):
    (builders.write_authors_json(tmp_path, count=3) / "samples/CAM_FRONT/0.png").unlink()
    assert kept_cli("predict", tmp_path / "scenes.json", "--out", tmp_path.parent / "plans.json", "--json").json
    assert [record["validation_id"] for record in json.loads((tmp_path.parent / "plans.json").read_text())] == [1, 2]
