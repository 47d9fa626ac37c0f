"""The localizer, on views of a long wall whose true place and shift are known."""

import numpy as np
import pytest
from PIL import Image

from data_builders.errors import InputError
from data_builders.places import PlaceMap

WIDTH, STEP, FRAMES = 128, 16, 80


def wall(seed):
    blocks = np.random.default_rng(seed).integers(256, size=(8, (WIDTH + STEP * FRAMES) // 8 + 8), dtype=np.uint8)
    return np.asarray(
        Image.fromarray(blocks).resize((8 * blocks.shape[1], 64), Image.Resampling.BICUBIC).convert("RGB")
    )


def passing(picture, first=0, count=FRAMES, light=1.0):
    """Frames a metre apart. The first begins at that column."""
    return [(light * picture[:, first + STEP * n :][:, :WIDTH]).astype(np.uint8) for n in range(count)]


@pytest.fixture(scope="module")
def places():
    return PlaceMap.from_frames(
        {"monday": passing(wall(0)), "elsewhere": passing(wall(1))},
        travelled={"monday": [1.0] * FRAMES, "elsewhere": [1.0] * FRAMES},
    )


def followed(places, frames, travelled=1.0):
    localizer = places.localizer()
    return localizer, [localizer(frame, travelled) for frame in frames]


@pytest.mark.parametrize("travelled", [1.0, None])
def test_it_finds_its_place_from_anywhere_in_other_light(places, travelled):
    _, fixes = followed(places, passing(wall(0), 30 * STEP, 30, light=0.5), travelled)
    assert [(fix.drive, fix.frame) for fix in fixes[10:]] == [("monday", n) for n in range(40, 60)]
    assert min(fix.probability for fix in fixes[10:]) > 0.9


def test_it_makes_no_claim_on_a_road_that_it_does_not_hold(places):
    _, fixes = followed(places, passing(wall(2)))
    assert max(fix.probability for fix in fixes) < 0.9
    assert np.median([fix.probability for fix in fixes]) < 0.1


def test_things_that_stand_further_right_give_a_positive_shift(places):
    _, fixes = followed(places, passing(wall(0), 20 * STEP - 5, 20))
    assert (fixes[-1].frame, fixes[-1].shift) == (39, pytest.approx(5 / WIDTH, abs=0.01))


@pytest.mark.parametrize("fault", ["black", "noise", "frozen"])
def test_a_camera_that_fails_while_the_vehicle_moves_makes_it_lost(places, fault):
    frames, rng = passing(wall(0), count=30), np.random.default_rng(0)
    localizer, _ = followed(places, frames)
    for _ in range(20):
        noise = rng.integers(256, size=frames[0].shape, dtype=np.uint8)
        fix = localizer({"black": 0 * noise, "noise": noise, "frozen": frames[-1]}[fault], 1.0)
    assert fix.probability < 0.1


def test_standing_still_does_not_make_it_lost(places):
    frames = passing(wall(0), count=30)
    localizer, _ = followed(places, frames)
    fixes = [localizer(frames[-1], 0.0) for _ in range(50)]
    assert (fixes[-1].frame, fixes[-1].probability > 0.9) == (29, True)


def test_a_place_that_is_remembered_many_times_is_no_less_sure():
    laps = PlaceMap.from_frames({f"lap{n}": passing(wall(0), light=1 - n / 20) for n in range(6)})
    _, fixes = followed(laps, passing(wall(0), count=30, light=0.6), None)
    assert (fixes[-1].frame, fixes[-1].probability > 0.9) == (29, True)


def test_a_map_whose_frames_differ_by_noise_alone_is_rated_below_one_of_distinct_places(places):
    view, rng = wall(0)[:, :WIDTH] // 2, np.random.default_rng(0)
    tunnel = [view + rng.integers(20, size=view.shape, dtype=np.uint8) for _ in range(FRAMES)]
    assert PlaceMap.from_frames({"tunnel": tunnel}).distinctness() < 0.3 < 0.9 < places.distinctness()


@pytest.mark.parametrize(
    ("frames", "travelled", "message"),
    [
        ({}, None, "no frame"),
        ({"a": "frame.png"}, None, "a list of frames"),
        ({"a": passing(wall(0), count=3)}, {"a": [1.0]}, "3 frames and 1 distances"),
        ({"a": passing(wall(0), count=2)}, {"a": [0.0, -1.0]}, r"travelled\[1\]"),
        ({"a": passing(wall(0), count=2)}, {"b": [0.0, 1.0]}, "the drives that frames has"),
    ],
)
def test_bad_input_is_named(frames, travelled, message):
    with pytest.raises(InputError, match=message):
        PlaceMap.from_frames(frames, travelled)
