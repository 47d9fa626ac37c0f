"""memDCCP on one window on a CPU, where a call costs as much as its arithmetic.

Weights are folded once, each convolution is one matrix product, and every buffer and view is made beforehand.
"""

import threading
from itertools import product
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from data_builders.drives.windows import FRAMES
from data_builders.geometry import FloatArray
from data_builders.runtime.weights import WeightWatch
from memdccp.modeling import MemDCCPModel, to_pixel_values
from memdccp.networks import CONVOLUTIONS, LSTM_FILTERS, LSTM_KERNEL, ConvLSTM, MemDCCP, same_padding

_HARD_SLOPES = {"hard_sigmoid_keras2": 1 / 5, "hard_sigmoid_keras3": 1 / 6}


class _Convolution:
    """With a ReLU, from `inputs` to `outputs`, which are (rows, columns, channels)."""

    def __init__(self, size: tuple[int, ...], weight: Tensor, bias: Tensor, stride: int) -> None:
        filters, channels, kernel, _ = weight.shape
        rows, columns = (same_padding(side, kernel, stride) for side in size[:2])
        padded = weight.new_zeros(size[0] + rows, size[1] + columns, channels)
        self.inputs = padded[rows // 2 :, columns // 2 :][: size[0], : size[1]].numpy()
        self._windows = padded.unfold(0, kernel, stride).unfold(1, kernel, stride).permute(0, 1, 3, 4, 2)
        self._patches = weight.new_empty(self._windows.shape)
        self._matrix = self._patches.view(-1, kernel * kernel * channels)
        self._weight, self._bias = weight.permute(2, 3, 1, 0).reshape(-1, filters).contiguous(), bias
        self._sums = weight.new_empty(len(self._matrix), filters)
        self.outputs = self._sums.numpy().reshape(*self._windows.shape[:2], filters)

    def run(self) -> None:
        self._patches.copy_(self._windows)
        torch.addmm(self._bias, self._matrix, self._weight, out=self._sums).relu_()


class _Lstm:
    """From `inputs`, which are (rows, channels, columns), to the same."""

    def __init__(self, rows: int, columns: int, layer: ConvLSTM) -> None:
        weight, bias = layer.used()
        channels, edge, self._is_hard = weight.shape[1], LSTM_KERNEL // 2, layer.gate in _HARD_SLOPES
        padded = weight.new_zeros(rows + 2 * edge, channels, columns + 2 * edge)
        self.inputs = padded[edge:-edge, :, edge:-edge].numpy()
        self._windows = padded.unfold(2, columns, 1).numpy()
        # Each row is kept at its five shifts, with a line of ones for the bias. Five rows in a run are then a matrix.
        shifted = weight.new_ones(len(padded), channels * LSTM_KERNEL + 1, columns)
        self._shifted = shifted[:, :-1].unflatten(1, (channels, -1)).numpy()
        self._matrices = shifted.as_strided((rows, LSTM_KERNEL * shifted.shape[1], columns), shifted.stride())

        weight = functional.pad(weight.transpose(1, 2).flatten(2), (0, 1)).flatten(1)
        weight[:, -1] = bias
        entry, candidate, output = weight.chunk(3)
        gates = torch.cat([entry, output])
        if self._is_hard:
            gates *= _HARD_SLOPES[layer.gate]
            gates[:, -1] += 0.5
        self._weight = torch.cat([gates, 2 * candidate]).expand(rows, -1, -1)
        self._sums, self._cell = (weight.new_empty(rows, count, columns) for count in (len(weight), LSTM_FILTERS))
        self._gates, self._twice_candidate = self._sums.split(len(gates), dim=1)
        self._arrays = self._cell.numpy(), *np.split(self._gates.numpy(), 2, axis=1)

    def run(self, outputs: np.ndarray) -> None:
        """tanh(x) is 2 (sigmoid(2 x) - 1/2), which takes a third of the time."""
        cell, entry, output = self._arrays
        self._shifted[...] = self._windows
        torch.bmm(self._weight, self._matrices, out=self._sums)
        if self._is_hard:
            self._gates.clamp_(0.0, 1.0)
        else:
            self._gates.sigmoid_()
        torch.sigmoid(self._twice_candidate, out=self._cell)
        cell -= 0.5
        cell *= entry
        cell *= 4
        self._cell.sigmoid_()
        cell -= 0.5
        cell *= output
        np.multiply(cell, 2, out=outputs)


class Stepper:
    """One state of a model's weights."""

    @torch.inference_mode(False)  # or the buffers could be written in inference mode alone
    @torch.no_grad()
    def __init__(self, model: MemDCCPModel) -> None:
        network, size = model.network, (model.config.image_height, model.config.image_width)
        assert isinstance(network, MemDCCP)
        self._lock, self._grid = threading.Lock(), tuple(network.grid)
        self._watch = WeightWatch()
        self._state = self._watch.state(model)

        levels = torch.tensor([0.0, 255.0]).view(2, 1, 1, 1, 1).expand(-1, -1, -1, -1, 3)
        black, white = model.norm(to_pixel_values(levels)[:, 0]).flatten(1).repeat(1, size[1] * FRAMES).numpy()
        self._scale, self._shift = (white - black) / 255, black
        self._convolutions: list[_Convolution] = []
        for (weight, bias), (_, _, stride) in zip(network.folded(), CONVOLUTIONS, strict=True):
            shape = self._convolutions[-1].outputs.shape if self._convolutions else size
            self._convolutions.append(_Convolution(shape, weight, bias.detach(), stride))
        rows, columns, _ = self._grid
        self._lstms = [_Lstm(rows, columns, cast(ConvLSTM, layer)) for layer in network.lstms]
        self._dense = network.dense.weight.unflatten(1, (rows, columns, -1)).transpose(2, 3).flatten(1)
        self._cells, self._sums = self._dense.new_empty(self._dense.shape[1]), self._dense.new_empty(len(self._dense))
        self._outputs = [*(lstm.inputs for lstm in self._lstms[1:]), self._cells.view(rows, -1, columns).numpy()]
        small = (network.dense.bias, *model.hidden.parameters(), *model.output.parameters())
        self._head = [values.detach().numpy() for values in small]

    def is_for(self, model: MemDCCPModel) -> bool:
        return self._watch.state(model) == self._state

    def __call__(self, window: np.ndarray) -> tuple[FloatArray, FloatArray]:
        """The prediction and the features, for bytes (3 frames, height, width, 3)."""
        with self._lock:
            values = np.empty(self._convolutions[0].inputs.shape, np.float32)
            for frame, colour in product(range(FRAMES), range(3)):  # long runs copy faster than one transpose
                values[..., 3 * frame + colour] = window[frame, ..., colour]
            rows = values.reshape(len(values), -1)
            rows *= self._scale
            rows += self._shift
            for convolution in self._convolutions:
                convolution.inputs[...] = values
                convolution.run()
                values = convolution.outputs
            self._lstms[0].inputs[...] = values.reshape(self._grid).transpose(0, 2, 1)
            for lstm, outputs in zip(self._lstms, self._outputs, strict=True):
                lstm.run(outputs)
            dense_bias, hidden, hidden_bias, output, output_bias = self._head
            features = np.maximum(torch.mv(self._dense, self._cells, out=self._sums).numpy() + dense_bias, 0)
        return output @ np.maximum(hidden @ features + hidden_bias, 0) + output_bias, features


_STEPPERS: WeakKeyDictionary[MemDCCPModel, Stepper] = WeakKeyDictionary()


def stepper_of(model: MemDCCPModel) -> Stepper | None:
    """For the weights as they are now. None unless the model is memDCCP in float32 on a CPU, and not in training."""
    if model.training:
        return None
    stepper = _STEPPERS.get(model)
    if stepper is None or not stepper.is_for(model):
        _STEPPERS.pop(model, None)
        if not isinstance(model.network, MemDCCP) or model.device.type != "cpu" or model.dtype != torch.float32:
            return None
        stepper = _STEPPERS[model] = Stepper(model)
    return stepper
