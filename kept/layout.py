"""How many visual tokens a frame keeps. The `fast` layout pools each frame but the present one."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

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
    return functional.adaptive_avg_pool2d(tokens.T.unflatten(1, tuple(shape)), shown).flatten(1).T
