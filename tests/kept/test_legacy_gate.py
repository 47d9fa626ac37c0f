"""The arithmetic of the memory gate, through which models of format versions 2 to 4 plan."""

import numpy as np
import pytest
import torch

from kept.legacy.gate import MemoryGate
from kept.legacy.inputs import EVIDENCE_SIZE
from tests import builders


def gate_inputs(exemplar_scale=1.0):
    """A car that plans straight on at 5 m/s, and two exemplars that drove the left circle at that speed."""
    clip = builders.straight_clip(5.0)
    circle = builders.circle(np.arange(-6, 7) / 2)[:, :2] * exemplar_scale
    arrays = clip.future[None], np.ones((1, 8)), clip.history[None, :, :2], np.tile(circle, (1, 2, 1, 1))
    return [*(torch.tensor(array).float() for array in arrays), torch.zeros(1, 2, EVIDENCE_SIZE)]


@torch.no_grad()
def test_a_weight_is_the_exemplars_share_in_the_plan():
    gate = MemoryGate(8)
    for weight in gate.last.parameters():
        weight.zero_()  # so it trusts all proposals alike
    plan, weights = gate(*gate_inputs(), torch.tensor([[True, True]]))
    assert weights.tolist() == [pytest.approx([1 / 3, 1 / 3])]
    assert plan[0, -1, :2].numpy() == pytest.approx(
        (np.array([15, 0]) + 2 * np.array(builders.CIRCLE_END)) / 3, abs=0.02
    )


@torch.no_grad()
def test_padding_counts_for_nothing():
    torch.manual_seed(0)
    gate, (own, hidden, history, paths, evidence) = MemoryGate(8), gate_inputs()
    padded, weights = gate(own, hidden, history, paths, evidence, torch.tensor([[True, False]]))
    alone, _ = gate(own, hidden, history, paths[:, :1], evidence[:, :1], torch.tensor([[True]]))
    torch.testing.assert_close(padded, alone)
    assert weights[0, 1] == 0


@pytest.mark.parametrize(("scale", "present"), [(1.0, False), (10.0, True)], ids=["no exemplar", "a far faster one"])
def test_with_nothing_to_weigh_the_plan_is_the_models_own_and_gradients_stay_finite(scale, present):
    gate, inputs = MemoryGate(8), gate_inputs(scale * present)
    plan, weights = gate(*inputs, torch.full((1, 2), present))
    plan.sum().backward()
    assert torch.equal(plan, inputs[0])
    assert not weights.any()
    assert all(torch.isfinite(weight.grad).all() for weight in gate.parameters())
