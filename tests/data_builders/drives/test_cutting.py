import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from data_builders.drives.clip_rows import clip_samples
from data_builders.drives.cutting import Cut, cut_clips
from data_builders.drives.record import Drive
from data_builders.errors import InputError
from data_builders.knowledge.store import save_dataset
from data_builders.reading.clips import read_clips
from tests import builders


def straight(time):
    time = np.asarray(time, dtype=float)
    return Drive.from_poses("run", time, np.column_stack([10 * time, 0 * time]))


def test_one_clip_every_half_second_named_by_its_present_row():
    clips = cut_clips(straight(np.arange(71) / 10))
    assert [clip.id for clip in clips] == [f"run/{row}" for row in range(30, 71, 5)]
    assert [clip.future is not None for clip in clips] == [True] * 3 + [False] * 6


def test_no_clip_spans_a_gap():
    clips = cut_clips(straight([*np.arange(41) / 10, *(4.6 + np.arange(31) / 10)]))
    assert [clip.time for clip in clips] == pytest.approx([3.0, 3.5, 4.0, 7.6])
    assert all(clip.future is None for clip in clips)


def test_a_dropped_frame_is_no_gap():
    assert len(cut_clips(straight(np.delete(np.arange(15) / 2, 3)))) == 9


def test_parts_share_no_moment():
    drive = straight(np.arange(201) / 2)
    first, last = (cut_clips(drive, Cut(part=part)) for part in ((0, 0.8), (0.8, 1)))
    assert max(clip.time for clip in first if clip.future is not None) == 77.0
    assert last[0].time == 83.0


def test_part_of_a_prepared_dataset_equals_part_of_the_recording(tmp_path):
    drive = builders.write_circle(tmp_path / "run", seconds=30)
    save_dataset(clip_samples(read_clips([drive]).clips), tmp_path / "prepared")
    ours, theirs = (
        read_clips([source], Cut(part=(0.2, 0.7))).with_future() for source in (drive, tmp_path / "prepared")
    )
    assert [clip.id for clip in theirs.clips] == [clip.id for clip in ours.clips] == [f"run/{n}" for n in range(18, 37)]


@given(st.integers(0, 1000), st.booleans())
def test_changing_the_future_changes_no_input(seed, with_yaw):
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.uniform(0.05, 0.2, 80))
    poses = builders.circle(time)
    clips = cut_clips(Drive.from_poses("run", time, poses[:, :2], poses[:, 2] if with_yaw else None))
    clip = clips[rng.integers(len(clips))]
    poses[time > clip.time] += rng.normal(0, 1, 3)
    other = cut_clips(Drive.from_poses("run", time, poses[:, :2], poses[:, 2] if with_yaw else None))
    (changed,) = (each for each in other if each.id == clip.id)
    assert np.array_equal(changed.history, clip.history)
    assert np.array_equal(changed.status, clip.status)


@pytest.mark.parametrize("cell", ["nan", "inf", ""])
def test_a_non_finite_pose_skips_the_clips_that_need_it(tmp_path, cell):
    x = [*range(30)]
    x[14] = cell
    reading = read_clips([builders.write_csv(tmp_path, {"time": np.arange(30) / 2, "x": x, "y": [0] * 30})])
    assert reading.skipped == {"less than 3 s of past": 6, "non-finite pose": 7}
    assert [clip.time for clip in reading.with_future().clips] == [3.0, 3.5, 10.5, 11.0, 11.5]
    assert all(np.isfinite(clip.history).all() and np.isfinite(clip.status).all() for clip in reading.clips)


def test_a_missing_image_skips_the_seven_clips_that_show_it(tmp_path):
    (builders.write_circle(tmp_path, images=True) / "images" / "8.png").unlink()
    reading = read_clips([tmp_path])
    assert reading.with_whole_frames().skipped["missing image"] == 7
    assert len(reading.without_frames().clips) == 11


@pytest.mark.parametrize("seconds", [0, 2.5])
def test_a_drive_shorter_than_3_s_is_counted(tmp_path, seconds):
    with pytest.raises(InputError, match="drive shorter than 3 s: 1"):
        read_clips([builders.write_circle(tmp_path, seconds)]).require_clips()


def test_drives_with_one_folder_name_get_distinct_ids(tmp_path):
    for day in ("monday", "tuesday"):
        builders.write_circle(tmp_path / day / "run", seconds=3)
    assert [clip.id for clip in read_clips([tmp_path, tmp_path / "monday"]).clips] == ["monday/run/6", "tuesday/run/6"]


def test_a_prepared_dataset_stores_each_frame_once_and_needs_no_source(tmp_path):
    from datasets import load_dataset

    clips = read_clips([builders.write_nuscenes(tmp_path / "source")]).clips
    images = [[frame.read() for frame in clip.frames] for clip in clips]
    save_dataset(clip_samples(clips), tmp_path / "prepared")
    (tmp_path / "source").rename(tmp_path / "gone")

    stored = read_clips([tmp_path / "prepared"]).clips
    assert [[frame.read() for frame in clip.frames] for clip in stored] == images
    for before, after in zip(clips, stored, strict=True):
        for name in ("id", "drive", "time", "history", "future", "status", "waypoint", "boxes", "lidar_future"):
            assert np.array_equal(getattr(after, name), getattr(before, name))
        assert np.array_equal(after.views["front"].projection, before.views["front"].projection)
    options = {"split": "train", "cache_dir": tmp_path / "cache"}
    assert len(load_dataset(str(tmp_path / "prepared"), **options)) == 8
    frames = load_dataset(str(tmp_path / "prepared"), "frames", **options)
    assert (len(frames), frames[0]["image"].size) == (14, (64, 32))
