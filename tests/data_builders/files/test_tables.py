import pytest

from data_builders.errors import InputError
from data_builders.files.tables import read_table
from data_builders.reading.clips import read_clips
from tests import builders
from tests.saved_forms import survives_damage

CLEAN = "time,x,image\n0.5,1.25,café.png\n1.0,-2.5,b.png\n"


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode(),
        CLEAN.replace("\n", "\n\n,,\n").encode(),
        ("Run 3, time of day: noon\n\n" + CLEAN).encode(),
        "time;x;image\n0,5;1,25;café.png\n1,0;-2,5;b.png".encode(),
        ' Image , X ,note,"TIME"\ncafé.png, 1.25,"a, b",0.5\nb.png,-2.5,,1.0\n'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    table = read_table(tmp_path / "t.csv", ["time", "x"])
    assert (table.seconds("time").tolist(), table.numbers("x").tolist()) == ([0.5, 1.0], [1.25, -2.5])
    assert table.texts("image") == ["café.png", "b.png"]


@pytest.mark.parametrize(
    "times",
    [
        ("1700000000", "1700000000.5"),
        ("1700000000000", "1700000000500"),
        ("1700000000000000", "1700000000500000"),
        ("1700000000000000000", "1700000000500000000"),
        ("2023-11-14T22:13:20Z", "2023-11-14 23:13:20.5+01:00"),
    ],
)
def test_time_is_read_as_seconds_in_any_unit(tmp_path, times):
    builders.write_csv(tmp_path, {"time": times, "x": [0, 1]})
    seconds = read_table(tmp_path / "drive.csv", ["time"]).seconds("time")
    assert seconds == pytest.approx([1_700_000_000, 1_700_000_000.5], abs=1e-5)


def test_decimal_commas_between_commas_are_refused(tmp_path):
    (tmp_path / "t.csv").write_text("time,x\n0,5,1,25\n")
    with pytest.raises(InputError, match="line 2: has 4 cells"):
        read_table(tmp_path / "t.csv", ["time"])


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (builders.write_circle, "drive.csv"),
        (builders.write_udacity, "driving_log.csv"),
        (builders.write_authors_json, "scenes.json"),
        (builders.write_jderobot, "data.csv"),
        (builders.write_old_jderobot, "data.json"),
        (builders.write_donkey_v1, "record_40.json"),
        (builders.write_donkey_v2, "catalog_0.catalog"),
        (builders.write_donkey_v2, "manifest.json"),
        (builders.write_kitti_odometry, "poses/00.txt"),
        (builders.write_kitti_raw, "2011_09_26_drive_0001_sync/oxts/timestamps.txt"),
        (builders.write_nuscenes, "v1.0-mini/calibrated_sensor.json"),
    ],
)
def test_a_damaged_file_gives_finite_clips_or_our_own_error(tmp_path, write, name):
    def check():
        assert all(abs(clip.history).max() < 1000 for clip in read_clips([tmp_path]).clips)

    survives_damage(write(tmp_path) / name, check)


def test_a_comment_is_passed_over_but_a_spreadsheet_error_is_not(tmp_path):
    (tmp_path / "t.csv").write_text("time,x\n# a note\n0,1\n#REF!,2\n")
    with pytest.raises(InputError, match="line 4: time is '#REF!'"):
        read_table(tmp_path / "t.csv", ["time"]).seconds("time")
