"""The network with its memory."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_builders.drives.windows import SPACING, SPAN, Window
from data_builders.files.frames import as_frame
from data_builders.geometry import FloatArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.knowledge.live import up_to_date
from memdccp.batching import NetworkOutputs, read_pictures, resized
from memdccp.blending import Blending, blend, shares
from memdccp.modeling import MemDCCPModel
from memdccp.retrieval import WindowMemory


@dataclass(frozen=True)
class Control:
    corrected: FloatArray
    """v in m/s and w in rad/s."""
    base: FloatArray
    """The network's own."""
    exemplars: tuple[dict[str, Any], ...] = ()
    """The `id`, key `distance` and `weight` of each neighbour, the nearest first."""

    def to_json(self) -> dict[str, Any]:
        corrected, base = (dict(zip("vw", pair.tolist(), strict=True)) for pair in (self.corrected, self.base))
        return corrected | {"base": base, "exemplars": list(self.exemplars)}


class Controller:
    """With no memory, or k = 0, it is the network alone. `circuit` is where frames that name no drive are from."""

    def __init__(
        self, model: MemDCCPModel, memory: WindowMemory | None, circuit: str | None = None, **blending: Any
    ) -> None:
        self.circuit = str(circuit or "")
        self.model, self.memory, self.blending = model, memory, Blending.of(model.config.retrieval, **blending)

    def refresh(self) -> None:
        """Take up what `kb add` or `kb remove` has changed since the memory was opened."""
        self.memory = up_to_date(self.memory, lambda base: WindowMemory(base, self.model))

    def correct(self, readings: NetworkOutputs, windows: Sequence[Window | None] | None = None) -> list[Control]:
        physical, memory = self.model.config.physical, self.memory
        base = physical(readings.prediction)
        if memory is None or not self.blending.k:
            return [Control(own, own) for own in base]
        rows, distances = memory.search(readings, windows, self.blending, self.circuit)
        share = shares(distances, rows != NO_ROW, self.blending)
        mixed = blend(
            readings.prediction, memory.keys.prediction[rows], memory.targets[rows], share, self.blending.residual
        )
        evidence = np.stack([distances, share], axis=2).round(6).tolist()
        return [
            Control(
                corrected,
                own,
                tuple(
                    {"id": memory.base.ids[row], "distance": distance, "weight": weight}
                    for row, (distance, weight) in zip(found, pairs, strict=True)
                    if row != NO_ROW
                ),
            )
            for corrected, own, found, pairs in zip(physical(mixed), base, rows.tolist(), evidence, strict=True)
        ]

    def settings(self) -> dict[str, Any]:
        config = self.model.config
        return {
            "controller": config.network,
            "model": self.model.name_or_path,
            "knowledge_base": self.memory and str(self.memory.base.folder),
            "v_range": config.v_range,
            "w_range": config.w_range,
        } | self.blending.model_dump()


class ControlStream:
    """Is called with each camera frame in turn, and returns the control. Until nine have come, the first repeats."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._pictures: deque[np.ndarray] = deque(maxlen=SPAN + 1)

    def reset(self) -> None:
        """Forget the frames so far, as at the start of a new run."""
        self._pictures.clear()

    def __call__(self, frame: Any) -> dict[str, Any]:
        controller, picture = self._controller, resized(as_frame(frame), self._controller.model.config)
        self._pictures.extend([picture] * (1 if self._pictures else SPAN + 1))
        controller.refresh()
        window = np.array([list(self._pictures)[::SPACING]])
        return controller.correct(read_pictures(controller.model, window))[0].to_json()
