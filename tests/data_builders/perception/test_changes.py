"""What is new since a taught walk through `sim:rooms0`, in which a box of 0.4 m can stand at (3, 3)."""

import math

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from transformers import Dinov2Config, Dinov2Model

from data_builders.files.frames import encode
from data_builders.places import PlaceMap
from data_builders.simulator.rooms import Rooms
from kept.folders import BUNDLED

ROOMS, FOCAL = Rooms(0), 64 / math.tan(math.radians(36))
STEPS = np.arange(0.0, 2.0, 0.05)


def walk(box=False, light=1.0, aside=0.0, steps=STEPS):
    """The frames on the way through the door, with the robot at y = `steps`."""
    rng = np.random.default_rng(round(100 * light))
    return [ROOMS.render(np.array([3.0 + aside, y, np.pi / 2]), light, rng, box) for y in steps]


def changes_on(taught, today):
    watch = taught.change_detector()
    return [watch(frame) for frame in today]


@pytest.fixture(scope="module")
def taught():
    return PlaceMap.from_frames({"monday": walk()})


def test_a_new_box_is_found_where_the_camera_shows_it(taught):
    for y, changes in list(zip(STEPS, changes_on(taught, walk(box=True, light=0.7)), strict=True))[20:36]:
        left, _, right, bottom = changes[0].box
        depth = 3.0 - 0.25 - 0.15 - y  # from the camera to the box's nearest corner
        assert left < 64 - FOCAL * 0.15 / depth < 64 + FOCAL * 0.15 / depth < right < 64 + FOCAL * 0.5 / depth
        assert bottom == pytest.approx(48 + FOCAL * 0.45 / depth, abs=8)
        assert 0.5 < changes[0].score < 1


@pytest.mark.parametrize("today", [{"light": 0.5}, {"light": 1.1}, {"aside": 0.12}, {"aside": -0.12, "light": 0.7}])
def test_other_light_and_a_sideways_offset_are_no_change(taught, today):
    assert sum(map(bool, changes_on(taught, walk(**today, steps=STEPS + 0.02)))) <= 2


def test_something_that_has_gone_is_no_change():
    with_box = PlaceMap.from_frames({"monday": walk(box=True)})
    assert not any(changes_on(with_box, walk(light=0.8)))


def test_a_thin_coloured_line_that_jpeg_has_faded_is_no_change():
    def road(step):
        frame = Image.fromarray(walk(steps=STEPS[step : step + 1])[0])
        draw = ImageDraw.Draw(frame)
        draw.rectangle((0, 40, 128, 96), (150, 150, 150))
        draw.line((70, 40, 30, 96), (160, 140, 0), 2)
        return frame

    today = [road(step) for step in range(len(STEPS))]
    taught = PlaceMap.from_frames({"monday": [encode(frame, "JPEG", quality=90) for frame in today]})
    assert not any(changes_on(taught, today))


def test_it_finds_nothing_where_it_is_lost_and_starts_again_after_a_reset(taught):
    watch, elsewhere = taught.change_detector(), Rooms(2)
    for y in STEPS[:8]:
        assert watch(elsewhere.render(np.array([0.0, 4 + y, 0.0]), 1.0, np.random.default_rng(0), True)) == []
    watch.reset()
    assert watch.place is None
    assert [watch(frame) for frame in walk(box=True, steps=STEPS[20:30])][-1]


def test_boxes_are_in_the_pixels_of_the_frame_that_was_given(taught):
    frames = walk(box=True, steps=STEPS[20:30])
    larger = [Image.fromarray(frame).resize((512, 384)) for frame in frames]
    small, large = (np.array(changes_on(taught, each)[-1][0].box) for each in (frames, larger))
    assert large == pytest.approx(4 * small, abs=20)


@pytest.mark.parametrize("frames", [walk(steps=STEPS[:1]), [np.zeros((96, 128, 3), np.uint8)] * 3])
def test_a_map_of_one_frame_or_of_black_ones_can_be_watched(frames):
    assert changes_on(PlaceMap.from_frames({"short": frames}), frames * 2) == [[]] * (2 * len(frames))


def test_one_pass_of_the_backbone_both_localizes_a_frame_and_finds_its_changes(tmp_path):
    torch.manual_seed(0)
    config = Dinov2Config(hidden_size=24, num_hidden_layers=1, num_attention_heads=2, mlp_ratio=1)
    Dinov2Model(config).save_pretrained(tmp_path)
    places, passes = PlaceMap.from_frames({"monday": walk()}, backbone=str(tmp_path)), []
    watch, today = places.change_detector(), walk(box=True, steps=STEPS[20:34])
    places.descriptor._backbone.model.register_forward_hook(lambda *_: passes.append(1))
    left, top, right, bottom = [watch(frame) for frame in today][-1][0].box
    assert left < 64 < right
    assert top < 70 < bottom
    assert len(passes) == len(today)


@pytest.fixture
def rounds(tmp_path):
    """Two folders of pictures, whose numbers are not padded."""
    for name, frames in (("monday", walk()), ("<b>tuesday", walk(box=True, light=0.7))):
        (tmp_path / name).mkdir()
        for number, frame in enumerate(frames):
            Image.fromarray(frame).save(tmp_path / name / f"{number}.PNG")
    return tmp_path / "monday", tmp_path / "<b>tuesday"


def test_the_command_tells_of_each_new_thing_once(kept_cli, rounds):
    monday, tuesday = rounds
    result = kept_cli("changes", tuesday, "--kb", monday, "--json").json
    (change,) = result["changes"]
    assert (change["drive"], change["name"], change["place"]["drive"]) == ("<b>tuesday", None, "monday")
    assert change["place"]["time"] == pytest.approx(change["time"], abs=0.3)
    assert change["box"][0] < 64 < change["box"][2]
    assert result["frames"] == 20
    assert "Nothing new was found" in kept_cli("changes", monday, "--kb", monday).out


@pytest.mark.slow
def test_the_report_shows_then_and_now_side_by_side(kept_cli, rounds, tmp_path, visit):
    assert kept_cli("changes", rounds[1], "--kb", rounds[0], "--report", tmp_path / "new.html", "--json").json
    page = visit(tmp_path / "new.html")
    assert "One new thing was found" in page.inner_text("#summary")
    assert "on <b>tuesday at" in page.inner_text("#name")
    then, now = (image.bounding_box() for image in page.locator(".pair img").all())
    assert then["y"] == now["y"]
    assert then["x"] + then["width"] <= now["x"]
    assert page.locator(".pair figure").last.locator("polyline").count() == 1


def test_bad_input_to_the_command_is_named(kept_cli, rounds, tmp_path):
    monday, tuesday = rounds
    assert "absent: no such file" in kept_cli("changes", tmp_path / "absent", "--kb", monday).error
    assert "is not a pretrained vision" in kept_cli("changes", tuesday, "--kb", monday, "--model", BUNDLED).error
    (tuesday / "8.PNG").write_text("no picture")
    assert "8.PNG: is not a readable image" in kept_cli("changes", tuesday, "--kb", monday).error
