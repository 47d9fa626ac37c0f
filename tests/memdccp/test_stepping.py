from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from memdccp import MemDCCPConfig, MemDCCPModel
from memdccp.batching import read_pictures
from memdccp.modeling import to_pixel_values
from memdccp.networks import GATES
from memdccp.stepping import stepper_of


def random_model(**settings):
    torch.manual_seed(0)
    model = MemDCCPModel(MemDCCPConfig(**settings)).eval()
    for values in (*model.norm.parameters(), model.norm.running_mean, model.norm.running_var):
        nn.init.uniform_(values, 0.5, 1.5)
    for name, values in model.network.named_parameters():
        if name.endswith("bias"):
            nn.init.normal_(values, std=0.3)
    return model


def stepped_as_plainly(model, seed=0):
    size = model.config.image_height, model.config.image_width
    pictures = np.random.default_rng(seed).integers(0, 256, (1, 3, *size, 3), np.uint8)
    ours = read_pictures(model, pictures)
    with torch.no_grad():
        plain = model(to_pixel_values(torch.from_numpy(pictures)))
    assert ours.features == pytest.approx(plain.features.numpy(), abs=1e-5)
    assert ours.prediction == pytest.approx(plain.controls.numpy(), abs=1e-5)
    return ours.prediction


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("size", [{}, {"image_height": 17, "image_width": 30, "grid": [4, 32, 6]}])
def test_a_single_step_is_the_networks(gate, size):
    model = random_model(gate=gate, **size)
    assert stepper_of(model) is stepper_of(model) is not None
    assert abs(stepped_as_plainly(model) - stepped_as_plainly(model, seed=1)).max() > 1e-4


def test_a_step_of_pilotnet_is_that_networks():
    model = random_model(network="pilotnet", image_height=66, image_width=200)
    assert stepper_of(model) is not None
    assert abs(stepped_as_plainly(model) - stepped_as_plainly(model, seed=1)).max() > 1e-5


def test_a_step_follows_every_change_of_the_weights():
    model = random_model()
    with torch.inference_mode():
        steps = [stepped_as_plainly(model)]
    steps.append(stepped_as_plainly(model, seed=1))
    for change in (
        lambda: model.network.convolutions[1].weight.data.mul_(-1),
        lambda: model.norm.running_mean.add_(1),
        lambda: setattr(model.network, "dense", nn.Linear(model.network.dense.in_features, 50)),
        lambda: model.load_state_dict(random_model().state_dict(), assign=True),
    ):
        change()
        steps.append(stepped_as_plainly(model))
    assert abs(np.diff(steps, axis=0)).max(axis=(1, 2)).min() > 1e-4


def test_other_models_take_the_plain_path():
    stepped = [random_model() for _ in range(3)]
    assert all(map(stepper_of, stepped))
    for model in (stepped[0].train(), stepped[1].bfloat16(), stepped[2].to("meta")):
        assert stepper_of(model) is None


def test_threads_can_share_a_model():
    model = random_model()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda seed: stepped_as_plainly(model, seed), range(16)))
    assert together[3] == pytest.approx(stepped_as_plainly(model, 3))
