"""The network on one window at a time on a CPU, where OpenVINO takes a third of PyTorch's time."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from data_builders.drives.windows import FRAMES
from data_builders.geometry import FloatArray
from data_builders.runtime.compiled import can_compile, compile_network
from data_builders.runtime.weights import WeightWatch
from memdccp.modeling import MemDCCPModel, to_pixel_values


class Stepper:
    """Computes with one state of a model's weights."""

    def __init__(self, model: MemDCCPModel) -> None:
        self._watch = WeightWatch()
        self._state = self._watch.state(model)

        def run(window: Tensor) -> tuple[Tensor, Tensor]:
            output = model(to_pixel_values(window[None].float()))
            return output["controls"][0], output["features"][0]

        example = torch.zeros(FRAMES, model.config.image_height, model.config.image_width, 3, dtype=torch.uint8)
        self.network = compile_network(run, model, [example], (model.config.gate, model.config.grid))

    def is_for(self, model: MemDCCPModel) -> bool:
        return self._watch.state(model) == self._state

    def __call__(self, window: np.ndarray) -> tuple[FloatArray, FloatArray]:
        """Return the prediction and the features, for bytes (3 frames, height, width, 3)."""
        assert self.network is not None
        prediction, features = self.network(torch.from_numpy(window))
        return prediction.numpy(), features.numpy()


_STEPPERS: WeakKeyDictionary[MemDCCPModel, Stepper] = WeakKeyDictionary()


def stepper_of(model: MemDCCPModel) -> Stepper | None:
    """Return one for the weights as they are now. None unless they are float32 on a CPU, and not in training."""
    if model.training:
        return None
    stepper = _STEPPERS.get(model)
    if stepper is None or not stepper.is_for(model):
        _STEPPERS.pop(model, None)
        if model.dtype != torch.float32 or not can_compile(model):
            return None
        stepper = _STEPPERS[model] = Stepper(model)
    return None if stepper.network is None else stepper
