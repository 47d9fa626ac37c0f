from dataclasses import replace

import numpy as np
import pytest

from data_builders.files.frames import decode
from kept.retrieval.keys import PlaceKeys
from kept.training.distractors import DistractorFrame
from kept.training.memories import RetrievalCounts, drafts_from_practice
from kept.training.recipe import load_recipe
from tests.builders import straight_clip

CLIPS = [
    straight_clip(5 + time, f"road{road}/{number}/{time}", drive=f"road{road}/{number}", time=time)
    for road in range(6)
    for number in range(3)
    for time in range(4)
]


def practised(recipe):
    counts = RetrievalCounts(100, 100)
    return drafts_from_practice(CLIPS, CLIPS, PlaceKeys().keys, PlaceKeys(), counts, recipe, recipe.c.practice)


def test_a_vehicle_with_no_camera_practises_on_other_routes_alone():
    recipe = load_recipe("bundled", ["c.practice.same_route=1", "c.without_frames=1"])
    for clip, draft in zip(CLIPS, practised(recipe), strict=True):
        assert draft.is_blind
        assert not any(exemplar.clip.drive[:5] == clip.drive[:5] for exemplar in draft.aligned.exemplars)


@pytest.mark.parametrize("same_route", [0, 1])
def test_a_practice_memory_holds_other_passes_as_asked_and_never_the_drive_itself(same_route):
    recipe = load_recipe("bundled", [f"c.practice.same_route={same_route}", "c.without_frames=0"])
    for clip, draft in zip(CLIPS, practised(recipe), strict=True):
        drives = {exemplar.clip.drive for exemplar in draft.aligned.exemplars}
        assert clip.drive not in drives
        assert any(drive[:5] == clip.drive[:5] for drive in drives) == bool(same_route)


def test_a_decoy_is_another_picture_and_the_same_one_every_time(sim_clips):
    decoy = DistractorFrame(sim_clips[0].frames[0], 1)
    assert decoy.read() == decoy.read() != replace(decoy, seed=2).read()
    shown = decode(decoy)
    assert abs(np.asarray(shown, float) - np.asarray(decode(decoy.frame).resize(shown.size))).mean() > 10
