"""What a knowledge base remembers of how its recordings were read, and mistakes that people make with one."""

import os
import shutil
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image
from transformers import pipeline

import kept
import memdccp
import rag_tp
from data_builders.drives.readers.drive_csv import write_drive_csv
from data_builders.files.frames import decode
from memdccp.service import MemDCCPService
from tests.builders import as_of_an_earlier_release, shade, write_tub_of
from tests.vehicles.serving import TAUGHT, TODAY, expert_moments


def upside_down(frame):
    return np.asarray(frame)[::-1, ::-1]


@pytest.fixture(scope="module")
def hanging(tmp_path_factory):
    """A recording by a camera that hangs upside down."""
    folder = tmp_path_factory.mktemp("hanging") / "lap"
    write_drive_csv(kept.read_clips(TAUGHT).drives[0], folder)
    for file in (folder / "images").iterdir():
        Image.open(file).rotate(180).save(file, quality=95)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("package", [kept, memdccp])
def test_a_camera_that_hangs_upside_down_is_turned_once_and_for_all(package, hanging, tmp_path, caplog):
    memory = package.build_knowledge_base(hanging, tmp_path / "kb", rotate=180, part=(0, 0.5))
    assert "mirrored" not in caplog.text
    assert memory.add(hanging, part=(0, 0.7))["added"] > 0  # it would refuse other frames under the same ids
    copy = package.build_knowledge_base(memory.folder, tmp_path / "copy")
    driver, moments = package.Driver(copy, baseline="repeat"), expert_moments(TODAY, 61)
    commands = [driver.step(upside_down(frame), info["time"], info["pose"]) for frame, info in moments[:30]]
    assert commands[-1].place.probability > 0.9

    package.register()
    task, step = ("trajectory-planning", 5) if package is kept else ("driving-control", 4)
    given = {"frames": [upside_down(frame) for frame, _ in moments[30::step]][: 7 if package is kept else 3]}
    given |= {"history": kept.read_clips(TODAY)[6].history} if package is kept else {}
    place = pipeline(task, knowledge_base=memory)(given)["place"]
    upright = package.build_knowledge_base(TAUGHT, tmp_path / "upright", part=(0, 0.7))
    expected = pipeline(task, knowledge_base=upright)(given | {"frames": list(map(upside_down, given["frames"]))})
    assert place["probability"] == pytest.approx(expected["place"]["probability"], abs=0.15)


def test_frames_are_turned_clockwise(tmp_path):
    picture = np.zeros((32, 64, 3), np.uint8)
    picture[:8, :8] = 255
    tub = write_tub_of(tmp_path / "tub", [(picture, number / 10, 0.0, 0.5) for number in range(12)])
    turned = decode(memdccp.read_windows(tub, rotate=90)[0].frames[0])
    assert (turned.size, turned.getpixel((28, 3))) == ((32, 64), pytest.approx((255,) * 3, abs=20))
    with pytest.raises(memdccp.InputError, match="Give 90, 180 or 270"):
        memdccp.read_windows(tub, rotate=45)


def _tub(folder, throttle):
    return write_tub_of(folder, [(shade(number), number / 10, -0.5, throttle) for number in range(12)])


@pytest.mark.parametrize("throttle", [0.2, 0.4, -0.2])
def test_a_tub_s_angle_is_where_the_wheels_point(tmp_path, throttle):
    speed, yaw_rate = memdccp.read_windows(_tub(tmp_path / "tub", throttle), angle_scale=2.0)[0].target
    assert (speed, yaw_rate / speed) == pytest.approx((3 * throttle, 1.0))


def test_a_knowledge_base_of_an_earlier_release_goes_on_reading_tubs_as_that_did(tmp_path):
    built = memdccp.build_knowledge_base(_tub(tmp_path / "monday", 0.2), tmp_path / "kb", steering="yaw-rate")
    memory = memdccp.open_knowledge_base(as_of_an_earlier_release(built.folder))
    memory.add(_tub(tmp_path / "tuesday", 0.4))
    assert [window.target[1] for window in memdccp.read_windows(memory.folder)] == pytest.approx([1.0] * 8)
    assert MemDCCPService(memory.folder).conventions().steering == "yaw-rate"


def test_a_folder_whose_name_is_not_utf_8_is_built_from(tmp_path):
    tub = _tub(tmp_path / os.fsdecode(b"caf\xe9"), 0.2)
    assert memdccp.build_knowledge_base(tub, tmp_path / "kb").info()["drives"][0]["name"] == "caf%E9"


def test_another_model_s_knowledge_base_is_named_as_that(tmp_path):
    memory = memdccp.build_knowledge_base(_tub(tmp_path / "tub", 0.2), tmp_path / "kb")
    with pytest.raises(kept.InputError, match="It is memDCCP's"):
        kept.Driver(memory)


def test_the_other_model_s_option_is_refused_with_this_one_s(tmp_path):
    with pytest.raises(memdccp.InputError, match="thins its windows with `every`"):
        memdccp.build_knowledge_base("sim:0", tmp_path / "kb", stride=0.5)
    with pytest.raises(kept.InputError, match="The options for reading are split"):
        kept.predict("sim:0", topk=2)


def test_a_full_disk_under_rag_tp_s_samples_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", Mock(side_effect=OSError(28, "No space left on device")))
    with pytest.raises(rag_tp.InputError, match=r"No space left.*TMPDIR"):
        rag_tp.build_knowledge_base("sim:0", tmp_path / "kb")


@pytest.mark.parametrize("package", [kept, memdccp])
def test_an_exact_copy_of_a_drive_is_named_and_pruned(package, hanging, tmp_path):
    again = shutil.copytree(hanging, tmp_path / "lap-again")
    memory = package.build_knowledge_base([hanging, again], tmp_path / "kb", part=(0, 0.5), rotate=180)
    assert [drive["problems"] for drive in memory.check()["drives"]] == [[], ["it is a copy of lap"]]
    assert memory.prune()["removed_drives"] == ["lap-again"]


def test_a_sound_lap_with_no_distant_scenery_has_no_problem(tmp_path):
    assert memdccp.build_knowledge_base("sim:3", tmp_path / "kb").check()["drives"][0]["problems"] == []
