import gzip
import struct
import zlib

import pytest

from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame, decode, encode
from data_builders.files.text import read_json
from data_builders.reading.clips import read_clips
from data_builders.simulator.road import read_road
from tests import builders
from tests.saved_forms import TABLE_FORMS, TEXT_FORMS, survives_damage


def test_a_huge_image_is_refused_by_its_header():
    png = encode(builders.shade(1), "PNG")
    header = b"IHDR" + struct.pack(">II", 9000, 8000) + png[24:29]
    with pytest.raises(InputError, match="9000 x 8000 is over 64 megapixels"):
        decode(BytesFrame(png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b" " * 2**20) * 10_000, "unzips to over"),
        (b"[" * 100_000, "nested too deeply"),
        (gzip.compress(b"[]")[:-4], "whole gzip"),
    ],
    ids=["bomb", "nesting", "cut short"],
)
def test_a_file_beyond_the_limits_is_refused(tmp_path, data, message):
    (tmp_path / "big.json").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_json(tmp_path / "big.json")


@pytest.mark.parametrize(
    ("write", "name"),
    [(builders.write_authors_json, "scenes.json"), (builders.write_nuscenes, "v1.0-mini/ego_pose.json")],
)
def test_json_reads_the_same_however_it_was_saved(tmp_path, write, name):
    path = write(tmp_path) / name
    text, clean = (
        path.read_text().replace("}, {", "},\n{"),
        [clip.history.tolist() for clip in read_clips([tmp_path]).clips],
    )
    for form_name, form in TEXT_FORMS.items():
        path.write_bytes(form(text))
        assert [clip.history.tolist() for clip in read_clips([tmp_path]).clips] == clean, form_name


def test_a_road_reads_the_same_however_it_was_saved_and_survives_damage(tmp_path):
    path, text = tmp_path / "road.csv", "x,y\n0.5,0\n30.5,0\n60.5,0\n"
    for name, form in TABLE_FORMS.items():
        path.write_bytes(form(text))
        assert read_road(path).length == pytest.approx(60, abs=0.5), name
    line = tmp_path / "road.geojson"
    line.write_text('{"type": "LineString", "coordinates": [[7.42, 43.73], [7.421, 43.73], [7.421, 43.731]]}')
    for file in (path, line):

        def check(file=file):
            assert 10 < read_road(file).length <= 1e6

        survives_damage(file, check)


@pytest.mark.parametrize("kind", ["PNG", "JPEG"])
def test_a_damaged_image_decodes_or_gives_our_own_error(tmp_path, kind):
    (path := tmp_path / "frame").write_bytes(encode(builders.shade(9), kind))

    def check():
        assert decode(BytesFrame(path.read_bytes())).mode == "RGB"

    survives_damage(path, check)
