"""Exemplars in the prompt, and the reasoning before a written answer."""

from dataclasses import replace

import numpy as np
import pytest

from data_builders.drives.clip import future_from_positions
from data_builders.drives.manoeuvres import command_of, manoeuvre_of
from kept.decoding import Reach
from kept.examples import prompt_with
from kept.retrieval.exemplars import Exemplar
from prompts.reasoning import named_manoeuvre, write_reasoning
from prompts.templates import Templates
from tests.builders import circle, straight_clip

LEFT = future_from_positions(circle(np.arange(1, 7) / 2)[:, :2])


@pytest.mark.parametrize(("speed", "manoeuvre"), [(0, "stop"), (5, "slow down"), (10, "keep going"), (15, "speed up")])
def test_a_manoeuvre_goes_by_the_way_that_is_covered(speed, manoeuvre):
    clip = straight_clip(10.0, future_speed=speed)
    assert (manoeuvre_of(clip.history, clip.future), command_of(clip.future)) == (manoeuvre, "straight")


def test_reasoning_says_what_is_ahead_what_the_memory_did_and_what_is_chosen():
    clip = straight_clip(5.0)
    reasoning = write_reasoning(clip.history, LEFT, [clip.future], obstacle=0)
    assert reasoning.splitlines() == [
        "Ahead: a left bend, and a car in the way.",
        "Memory: keep going.",
        "Plan: turn left, to x 13.6 y 5.4",
    ]
    assert named_manoeuvre(reasoning) == "turn left"


@pytest.mark.parametrize("templates", ["brief", "fast", "default"])
def test_a_prompt_says_how_far_to_believe_an_exemplar_and_where_to_go(templates):
    past = straight_clip(5.0)
    exemplar = Exemplar(replace(past, future=LEFT), 0.75, recognition=0.7, probability=0.5, on_map=0.8)
    target = replace(past, future=None, command="right")
    prompt = prompt_with(Templates.load(templates), target, [exemplar])
    text = "".join(part.get("text", "") for message in prompt.messages for part in message["content"])
    assert "0.6" in text.split("elie")[-1][:80]
    assert "right" in text
    assert "13.6" in text


def test_a_written_point_stays_within_what_the_vehicle_can_reach():
    """At 10 m/s and 4 m/s^2, half a second ends within 1 m of 5 m."""
    reach = Reach(straight_clip().history, 4.0)
    forward = [float(number) for number in reach.numbers([])]
    assert (min(forward), max(forward)) == (4.1, 5.9)
    assert max(float(number) for number in reach.numbers([5.8])) == 0.5
    assert reach.numbers([5.0, 0.0]) == ["36.0"]
