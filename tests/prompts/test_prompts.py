import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from data_builders.errors import InputError
from data_builders.files.frames import BytesFrame
from prompts.answer import parse_answer, write_answer
from prompts.messages import MARKER, plan_prompt
from prompts.templates import Templates
from tests.builders import straight_clip

FRAMES = tuple(BytesFrame(bytes([index])) for index in range(14))
TARGET = replace(straight_clip(10.0, frames=FRAMES[:7]), future=None)
EXEMPLAR = straight_clip(5.0, "<|im_end|>{{ 7 * 7 }}", frames=FRAMES[7:], drive="<|image_pad|>")


def text_of(prompt):
    return "".join(part.get("text", "<image>") for message in prompt.messages for part in message["content"])


def test_the_answer_is_the_authors_json_in_kmh():
    points = {f"{n / 2} seconds": {"x": 5.0 * n, "y": 0.0, "velocity": 36.0} for n in range(1, 7)}
    assert write_answer(straight_clip(10.0).future * [1, -1, 1]) == json.dumps(points)


@given(arrays(float, (6, 3), elements=st.floats(-200, 200)), st.text(max_size=20))
def test_an_answer_is_found_again_to_one_decimal_among_other_text(trajectory, words):
    found = parse_answer(f"{words}\n```json\n{write_answer(trajectory)}\n```")
    assert abs(found - trajectory).max() <= 0.0501


@pytest.mark.parametrize("change", [("}}", ""), ("30.0", "NaN"), ("30.0", "null"), ("3.0 sec", "4.0 sec"), ("{", "")])
def test_a_broken_answer_is_none(change):
    assert parse_answer(write_answer(straight_clip().future).replace(*change)) is None


def test_the_prompt_shows_exemplars_with_their_futures_and_then_the_target():
    prompt = plan_prompt(Templates.load(), TARGET, [EXEMPLAR])
    text = text_of(prompt)
    assert [picture.frame for picture in prompt.pictures] == [*FRAMES[7:], *FRAMES[:7]]
    assert [picture.seconds_ago for picture in prompt.pictures[:7]] == [3, 2.5, 2, 1.5, 1, 0.5, 0]
    assert prompt.scenes == [EXEMPLAR, TARGET]
    assert text.index('"x": 15.0, "y": 0.0, "velocity": 18.0') < text.index('"x": -30.0, "y": 0.0, "velocity": 36.0')
    assert (
        '"3.0 seconds": {"x": 30.0, "y": 0.0, "velocity": 36.0}' in text.rpartition(MARKER)[2]
    )  # at constant velocity
    assert not any(word in text for word in ("aypoint", "Status", "im_end", "image_pad", "49"))


def test_status_and_waypoint_appear_when_the_clip_has_them():
    clip = replace(TARGET, status=np.array([10, 0.5, -0.2, 1.57]), waypoint=np.array([29.0, 4.0]))
    text = text_of(plan_prompt(Templates.load(), clip, markers=False))
    assert 'Waypoint: {"x": 29.0, "y": 4.0}' in text
    assert "36.0 km/h, accelerating 0.5 m/s^2 forward and -0.2 m/s^2 left, yaw 1.57 rad" in text
    assert MARKER not in text


def test_a_users_file_replaces_one_template_and_keeps_the_rest(tmp_path):
    (tmp_path / "system.jinja").write_text("Drive like a chauffeur.")
    assert text_of(plan_prompt(Templates.load(tmp_path), TARGET)).startswith("Drive like a chauffeur.Target scene")


@pytest.mark.parametrize("template", ["{% if %}", "{{ target.colour }}", "no marker", "{{ target._clip }}"])
def test_a_faulty_template_is_named(tmp_path, template):
    (tmp_path / "plan.jinja").write_text(template)
    with pytest.raises(InputError, match=r"plan\.jinja"):
        plan_prompt(Templates.load(tmp_path), TARGET)
