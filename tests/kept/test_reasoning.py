"""Exemplars in the prompt, and the reasoning before a written answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from data_builders.drives.clip import future_from_positions
from data_builders.drives.manoeuvres import command_of, manoeuvre_of
from kept.planning.decoding import Continuation, Reach
from kept.planning.prompting import example_of
from kept.retrieval.draft import draft_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from prompts.reasoning import axis_to_follow, named_end, named_manoeuvre, write_reasoning
from prompts.templates import Templates
from tests.builders import circle, straight_clip

LEFT = future_from_positions(circle(np.arange(1, 7) / 2)[:, :2])


@pytest.mark.parametrize(("speed", "manoeuvre"), [(0, "stop"), (5, "slow down"), (10, "keep going"), (15, "speed up")])
def test_a_manoeuvre_goes_by_the_way_that_is_covered(speed, manoeuvre):
    clip = straight_clip(10.0, future_speed=speed)
    assert (manoeuvre_of(clip.history, clip.future), command_of(clip.future)) == (manoeuvre, "straight")


def test_reasoning_says_what_is_ahead_what_the_memory_did_and_what_is_chosen():
    clip = straight_clip(5.0)
    reasoning = write_reasoning(clip.history, LEFT, clip.future, obstacle=0)
    assert reasoning.splitlines() == [
        "Ahead: a left bend, and a car in the way.",
        "Memory: keep going.",
        "Plan: turn left, to x 13.6 y 5.4",
    ]
    assert named_manoeuvre(reasoning) == "turn left"
    assert named_end(reasoning) == (13.6, 5.4)
    begun = ("Ahead: y", "Plan: stop, to x", "Plan: stop, to x 0.", "Plan: stop, to x -0.2 y")
    assert [axis_to_follow(text) for text in begun] == [None, 0, None, 1]


@pytest.mark.parametrize("templates", ["brief", "fast", "default"])
def test_a_prompt_says_how_far_to_believe_an_exemplar_and_where_to_go(templates):
    past = straight_clip(5.0)
    exemplar = Exemplar(replace(past, future=LEFT), 0.75, recognition=0.7, probability=0.5, on_map=0.8)
    target = replace(past, future=None, command="right")
    prompt = example_of(
        Templates.load(templates), target, draft_of(past.history, Retrieved([exemplar], certainty=1)), 1
    ).prompt
    text = "".join(part.get("text", "") for message in prompt.messages for part in message["content"])
    assert "0.6" in text.split("elie")[-1][:80]
    assert "Ahead: a left bend.\nPlan: turn left, to x 13.6 y 5.4\n" in text
    assert "right" in text
    assert "13.6" in text


def test_a_written_point_stays_within_what_the_vehicle_can_reach():
    """At 10 m/s and 4 m/s^2, half a second ends within 1 m of 5 m."""
    reach = Reach(straight_clip().history, 4.0)
    forward = [float(number) for number in reach.numbers([])]
    assert (min(forward), max(forward)) == (4.1, 5.9)
    assert max(float(number) for number in reach.numbers([5.8])) == 0.5
    assert reach.numbers([5.0, 0.0]) == ["36.0"]


@pytest.mark.parametrize(
    ("belief", "median"),
    [
        ({"8.0": 0.3, "9.1": 0.1, "9.6": 0.15, "10.2": 0.25, "11.0": 0.2}, "9.6"),
        ({"9.9": 0.35, "10.0": 0.1, "10.4": 0.1, "12.3": 0.2, "12.4": 0.25}, "10.4"),
        ({"-1.5": 0.3, "-0.7": 0.1, "-0.2": 0.15, "0.4": 0.45}, "-0.2"),
    ],
)
def test_a_number_is_the_median_of_the_model_s_belief_and_not_its_likeliest_digits(belief, median):
    """A token is a character here."""

    def logits_of(_, allowed):
        starts = [bytes([*text.tokens, token]).decode() for token in allowed]
        return torch.tensor([sum(p for n, p in belief.items() if n.startswith(start)) for start in starts]).log()

    prefix = SimpleNamespace(
        model=SimpleNamespace(logits_of=logits_of), feed=lambda tokens, _: torch.zeros(len(tokens))
    )
    text, numbers = Continuation(prefix, torch.zeros(1)), {tuple(number.encode()): float(number) for number in belief}
    assert text.choose_median(numbers, 9.0, lambda _: iter(())) == float(median)
    assert bytes(text.tokens).decode() == median
