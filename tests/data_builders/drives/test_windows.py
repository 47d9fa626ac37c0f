import json
import shutil

import numpy as np
import pytest

from data_builders.drives.formats import READERS, ReaderOptions, find_recordings
from data_builders.drives.readers.donkey import read_donkey_tub
from data_builders.drives.windows import circuit_of, window_samples
from data_builders.files.frames import decode
from data_builders.knowledge.store import save_dataset
from data_builders.reading.windows import read_windows
from tests import builders
from tests.saved_forms import TABLE_FORMS, TEXT_FORMS


def write_own(folder):
    names = [f"images/né {index}.png" for index in range(81)]
    for index, name in enumerate(names):
        builders.save_shade(folder / name, index)
    return builders.write_csv(
        folder, {"time": np.arange(81) / 10, "speed": [5.0] * 81, "yaw_rate": [0.25] * 81, "image": names}
    )


FILES = {
    write_own: "drive.csv",
    builders.write_udacity: "driving_log.csv",
    builders.write_jderobot: "data.csv",
    builders.write_old_jderobot: "data.json",
    builders.write_donkey_v1: "record_9.json",
    builders.write_donkey_v2: "catalog_0.catalog",
}


def shown(window):
    return [decode(frame).getpixel((0, 0))[0] // 4 for frame in window.frames]


def contents(folder):
    return [(w.id, w.target, [frame.read() for frame in w.frames]) for w in read_windows([folder]).windows]


@pytest.mark.parametrize("write", FILES)
def test_a_window_is_three_frames_four_apart_and_a_left_turn_has_positive_w(tmp_path, write):
    windows = read_windows([write(tmp_path / "run")]).windows
    assert (len(windows), windows[3].id, shown(windows[3])) == (73, "run/11", [3, 7, 11])
    assert windows[3].target == pytest.approx((5.0, 0.25))


@pytest.mark.parametrize(
    ("write", "left", "right"),
    [
        (write_own, ",0.25", ",-0.25"),
        (builders.write_udacity, ", -0.3", ", 0.3"),
        (builders.write_jderobot, ",0.25", ",-0.25"),
        (builders.write_old_jderobot, " 0.25", " -0.25"),
        (builders.write_donkey_v1, "-0.025", "0.025"),
        (builders.write_donkey_v2, "-0.025", "0.025"),
    ],
)
def test_a_right_turn_has_negative_w_in_every_reader(tmp_path, write, left, right):
    path = write(tmp_path) / FILES[write]
    path.write_text(path.read_text().replace(left, right))
    assert read_windows([tmp_path]).windows[1].target[1] == pytest.approx(-0.25)


@pytest.mark.parametrize("write", FILES)
def test_labels_read_the_same_however_they_were_saved(tmp_path, write):
    path = write(tmp_path) / FILES[write]
    text, clean = path.read_text(), contents(tmp_path)
    if write is builders.write_udacity:
        text = "center,left,right,steering,throttle,brake,speed\n" + text
    for name, form in (TABLE_FORMS if path.suffix == ".csv" else TEXT_FORMS).items():
        path.write_bytes(form(text))
        assert contents(tmp_path) == clean, name


def test_images_named_by_another_machines_path_are_found(tmp_path):
    path = write_own(tmp_path) / "drive.csv"
    clean = contents(tmp_path)
    path.write_text(path.read_text().replace("images/", "C:\\Users\\me\\run\\images\\"))
    assert contents(tmp_path) == clean


def test_no_window_crosses_a_deleted_record_a_torn_line_or_a_gap_in_time(tmp_path):
    path = builders.write_donkey_v2(tmp_path, deleted=[20]) / "catalog_0.catalog"
    lines = path.read_text().splitlines()
    lines[40] = lines[40][:30]
    lines[60:] = [line.replace("16031016", "16031017") for line in lines[60:]]
    path.write_text("\n".join(lines))
    reading = read_windows([tmp_path])
    expected = [*range(8, 20), *range(29, 40), *range(49, 60), *range(68, 81)]
    assert [window.frames[-1].path.name for window in reading.windows] == [f"{n}_cam.png" for n in expected]
    assert (reading.skipped["deleted record"], reading.skipped["torn line"]) == (1, 1)


def test_parts_share_no_frame_and_recordings_stay_apart(tmp_path):
    builders.write_jderobot(tmp_path / "curves/monaco_1")
    builders.write_jderobot(tmp_path / "difficult/monaco_1")
    early, late = (read_windows([tmp_path], part).windows for part in ((0, 0.49), (0.51, 1)))
    assert {window.drive for window in early} == {"curves/monaco_1", "difficult/monaco_1"}
    assert (len(early), len(late)) == (64, 64)
    assert not {f for w in early for f in w.frames} & {f for w in late for f in w.frames}


def test_prepared_windows_outlive_their_source(tmp_path):
    before = contents(builders.write_jderobot(tmp_path / "run"))
    save_dataset(window_samples(read_windows([tmp_path / "run"]).windows), tmp_path / "prepared")
    shutil.rmtree(tmp_path / "run")
    assert contents(tmp_path / "prepared") == before


def test_recorded_folder_names_give_the_papers_circuits(recorded):
    names = (recorded / "label-samples/jderobot_folder_names.txt").read_text().split()
    circuits = {
        "many-curves",
        "monaco",
        "nurburgring",
        "extended-simple-circuit",
        "simple-circuit",
        "montmelo",
        "montreal",
    }
    assert set(map(circuit_of, names)) == circuits


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("jderobot_data.csv", 10),
        ("jderobot_legacy_data.json", 8),
        ("jderobot_legacy_unquoted_data.json", 4),
        ("donkey_v1", 10),
    ],
)
def test_every_recorded_label_file_parses(recorded, name, rows):
    ((kind, path),) = find_recordings(recorded / "label-samples" / name)
    (drive,) = READERS[kind](path, ReaderOptions(), None)
    assert (np.isfinite(drive.speed).sum(), drive.skipped) == (rows, {})


def test_the_recorded_tub_has_its_known_counts(recorded):
    drive = read_donkey_tub(recorded / "drives/donkey-tub", 1, 1, 20)
    assert (np.isfinite(drive.speed).sum(), drive.skipped) == (3765, {"deleted record": 6806 - 3765, "torn line": 2})
    reading = read_windows([recorded / "drives/donkey-tub"])
    assert reading.skipped["missing image"] > 2000
    assert all(int(window.frames[-1].path.name.split("_")[0]) < 1000 for window in reading.windows)


def test_version_1_tubs_honour_their_exclusions(tmp_path):
    (builders.write_donkey_v1(tmp_path) / "exclude.json").write_text(json.dumps([0, 1]))
    assert shown(read_windows([tmp_path]).windows[0]) == [2, 6, 10]
