"""How many visual tokens a frame keeps. The `fast` layout pools each frame but the present one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

LAYOUTS = ("paper", "fast")
_POOLED = (2, 2)


def shown_shape(layout: str, shape: Sequence[int], step: int) -> tuple[int, int]:
    """The rows and columns of tokens in the prompt, for a frame of `shape` tokens that is `step` half seconds old."""
    rows, columns = shape
    if layout == "paper" or step == 0:
        return rows, columns
    return min(rows, _POOLED[0]), min(columns, _POOLED[1])


def pooled(tokens: Tensor, shape: Sequence[int], shown: tuple[int, int]) -> Tensor:
    """A frame's tokens (rows x columns, width), averaged down to the rows and columns of `shown`."""
    if tuple(shape) == shown:
        return tokens
    # By slices, since on MPS adaptive pooling refuses a size that is no multiple of the output's.
    grid, (rows, columns) = tokens.unflatten(0, tuple(shape)), map(_cells, shape, shown)
    return torch.stack([grid[row, column].mean(dim=(0, 1)) for row in rows for column in columns])


def _cells(size: int, count: int) -> list[slice]:
    return [slice(cell * size // count, math.ceil((cell + 1) * size / count)) for cell in range(count)]
