"""JdeRobot's memDCCP, and PilotNet. Each takes frames (batch, 3, channels, height, width) to 50 features."""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from memdccp.configuration import MemDCCPConfig
from memdccp.controls import FEATURES

GATES: dict[str, Callable[[Tensor], Tensor]] = {
    "hard_sigmoid_keras2": lambda x: functional.hardsigmoid(1.2 * x),  # clip(0.2 x + 0.5, 0, 1)
    "hard_sigmoid_keras3": functional.hardsigmoid,
    "sigmoid": torch.sigmoid,
}
CONVOLUTIONS = ((24, 5, 2), (36, 5, 2), (48, 5, 2), (64, 3, 1), (64, 3, 1))
"""Filters, kernel and stride, in both networks."""
LSTM_FILTERS, LSTM_KERNEL, LSTM_LAYERS = 8, 5, 4


def same_padding(size: int, kernel: int, stride: int) -> int:
    """How many pixels Keras' "same" padding adds to a side. The odd one goes at the end."""
    return max((math.ceil(size / stride) - 1) * stride + kernel - size, 0)


def _convolve(values: Tensor, weight: Tensor, bias: Tensor, stride: int) -> Tensor:
    rows, columns = (same_padding(size, weight.shape[-1], stride) for size in values.shape[2:])
    if rows % 2 or columns % 2:
        values = functional.pad(values, (0, columns % 2, 0, rows % 2))
    return functional.conv2d(values, weight, bias, stride, (rows // 2, columns // 2))


class ConvLSTM(nn.Module):
    """Keras' ConvLSTM2D on a sequence of length one. From a zero state, the recurrent kernel and the forget gate
    have no effect. They are kept so that an imported model stays whole."""

    def __init__(self, channels: int, gate: str) -> None:
        super().__init__()
        self.gate = gate
        self.input = nn.Conv2d(channels, 4 * LSTM_FILTERS, LSTM_KERNEL)
        self.register_buffer("recurrent", torch.zeros(4 * LSTM_FILTERS, LSTM_FILTERS, LSTM_KERNEL, LSTM_KERNEL))

    def used(self) -> tuple[Tensor, Tensor]:
        """The weight and bias of the input gate, the candidate and the output gate."""
        assert self.input.bias is not None
        weight, bias = (
            torch.cat([part[:LSTM_FILTERS], part[2 * LSTM_FILTERS :]]) for part in (self.input.weight, self.input.bias)
        )
        return weight, bias

    def forward(self, values: Tensor) -> Tensor:
        entry, candidate, output = _convolve(values, *self.used(), 1).chunk(3, dim=1)
        return GATES[self.gate](output) * torch.tanh(GATES[self.gate](entry) * torch.tanh(candidate))


class MemDCCP(nn.Module):
    """Holds the weights of the 3D network, and computes it exactly with 2D convolutions."""

    def __init__(self, config: MemDCCPConfig) -> None:
        super().__init__()
        self.grid, widths = config.grid, [3, *(filters for filters, _, _ in CONVOLUTIONS)]
        self.convolutions = nn.ModuleList(
            nn.Conv3d(inputs, filters, kernel)
            for inputs, (filters, kernel, _) in zip(widths, CONVOLUTIONS, strict=False)
        )
        self.lstms = nn.Sequential(
            *(ConvLSTM(LSTM_FILTERS if n else self.grid[2], config.gate) for n in range(LSTM_LAYERS))
        )
        self.dense = nn.Linear(self.grid[0] * self.grid[1] * LSTM_FILTERS, FEATURES)

    def folded(self) -> list[tuple[Tensor, Tensor]]:
        """2D kernels on frames that are stacked as channels. Every other tap in time meets only padding."""
        (first, first_bias), (second, second_bias), *later = (tuple(layer.parameters()) for layer in self.convolutions)

        def stacked(taps: Tensor) -> Tensor:
            return taps.transpose(1, 2).flatten(1, 2)

        return [
            # Three frames become two, centred on the first and the last; those two become one.
            (torch.cat([stacked(first[:, :, 2:]), stacked(first[:, :, :3])]), first_bias.repeat(2)),
            (stacked(second[:, :, 1:3]), second_bias),
            *((weight[:, :, weight.shape[2] // 2], bias) for weight, bias in later),
        ]

    def forward(self, frames: Tensor) -> Tensor:
        values = frames.flatten(1, 2).contiguous(memory_format=torch.channels_last)
        for (weight, bias), (_, _, stride) in zip(self.folded(), CONVOLUTIONS, strict=True):
            values = _convolve(values, weight, bias, stride).relu()
        # A reshape of channels-last values, not a transpose: the original scrambles columns and channels so.
        values = values.permute(0, 2, 3, 1).reshape(-1, *self.grid).permute(0, 3, 1, 2)
        return self.dense(self.lstms(values).permute(0, 2, 3, 1).flatten(1)).relu()


class PilotNet(nn.Module):
    """Sees the last frame alone. Its own size is 66 x 200."""

    def __init__(self, config: MemDCCPConfig) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        channels, size = 3, [config.image_height, config.image_width]
        for filters, kernel, stride in CONVOLUTIONS:
            layers += [nn.Conv2d(channels, filters, kernel, stride), nn.ReLU()]
            channels, size = filters, [(side - kernel) // stride + 1 for side in size]
        layers.append(nn.Flatten())
        for inputs, outputs in pairwise([channels * math.prod(size), 100, FEATURES]):
            layers += [nn.Linear(inputs, outputs), nn.ReLU()]
        self.layers = nn.Sequential(*layers)

    def forward(self, frames: Tensor) -> Tensor:
        return self.layers(frames[:, -1].contiguous(memory_format=torch.channels_last))
