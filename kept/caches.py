"""What lets work on a frame be done once: its identity, a bounded cache, and a check that the weights still stand."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import nn

from data_builders.files.frames import Frame
from data_builders.knowledge.manifest import digest
from data_builders.knowledge.shards import StoredFrame

Value = TypeVar("Value")

_SAMPLED = 8


def frame_id(frame: Frame) -> str:
    """By content, since a camera may write every frame to one path. It is also a stored frame's id."""
    return frame.id if isinstance(frame, StoredFrame) else digest(frame.read())


@torch.no_grad()
def weights_state(model: nn.Module) -> tuple[Any, ...]:
    """Changes when weights are trained, cast, replaced or merged, or adapters are switched. Takes milliseconds.

    PEFT merges through `.data`, which torch's count of edits misses, so a few values of each weight are read too.
    """
    weights = [weight for weight in model.parameters() if not weight.is_meta]
    samples = [weight.reshape(-1)[:: max(1, weight.numel() // _SAMPLED)].to(weights[0].device) for weight in weights]
    tuned = (module for module in model.modules() if hasattr(module, "merged_adapters"))
    return (
        torch.cat(samples).float().cpu().numpy().tobytes(),
        sum(weight._version for weight in weights if not weight.is_inference()),
        repr([[getattr(m, name, None) for name in ("active_adapters", "disable_adapters", "scaling")] for m in tuned]),
    )


class FrameCache(Generic[Value]):
    """Keeps the values of the `size` frames that were last asked for."""

    def __init__(self, size: int) -> None:
        self.size, self._state = size, None
        self._values: OrderedDict[str, Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._values)

    def get(self, frames: Sequence[Frame], make: Callable[[list[Frame]], Sequence[Value]], state: Any) -> list[Value]:
        """`make` is given the frames that are new. A `state` other than the last one empties the cache first."""
        if state != self._state:
            self._state, self._values = state, OrderedDict()
        ids = {frame: frame_id(frame) for frame in dict.fromkeys(frames)}
        if new := {name: frame for frame, name in ids.items() if name not in self._values}:
            self._values.update(zip(new, make(list(new.values())), strict=True))
        found = [self._values[ids[frame]] for frame in frames]
        for name in ids.values():
            self._values.move_to_end(name)
        while len(self._values) > self.size:
            self._values.popitem(last=False)
        return found
