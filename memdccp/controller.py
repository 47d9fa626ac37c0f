"""The network with its memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_builders.drives.windows import FRAMES, Window
from data_builders.geometry import FloatArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.knowledge.live import up_to_date
from data_builders.knowledge.places import OutlineDescriptor, PlaceDescriptor
from memdccp.batching import NetworkOutputs
from memdccp.blending import Blending, blend, shares
from memdccp.looks import describe_all
from memdccp.modeling import MemDCCPModel
from memdccp.place_memory import PlaceMemory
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

    @property
    def descriptor(self) -> PlaceDescriptor:
        """What describes a query's place: the same as did the memory's."""
        return OutlineDescriptor() if self.memory is None else self.memory.descriptor

    def _by_place(
        self, prediction: FloatArray, windows: Sequence[Window | None], looks: FloatArray, recent: PlaceMemory | None
    ) -> list[Control]:
        recalled, count = [], self.blending.k
        if self.memory is not None:
            recalled.append(self.memory.places.recall(looks, prediction, self.memory.moments_of(windows), count))
        if recent is not None:
            recalled.append(recent.recall(looks, prediction, np.full((len(looks), 2), -1), count))
        controls = []
        for row, own in enumerate(prediction):
            surest = max(recalled, key=lambda each: (each.shares[row].sum().round(6), each.similarities[row, 0]))
            share = self.blending.alpha * surest.shares[row]
            distances = np.sqrt((2 - 2 * surest.similarities[row]).clip(0))
            exemplars = tuple(
                {"id": name, "distance": round(float(distance), 6), "weight": round(float(weight), 6)}
                for name, distance, weight in zip(surest.ids[row], distances, share, strict=True)
                if name is not None
            )
            mixed, base = self.model.config.physical(np.array([own + share @ (surest.commands[row] - own), own]))
            controls.append(Control(mixed, base, exemplars))
        return controls

    def correct(
        self,
        readings: NetworkOutputs,
        windows: Sequence[Window | None] | None = None,
        looks: FloatArray | None = None,
        recent: PlaceMemory | None = None,
    ) -> list[Control]:
        """Place keys need the `looks` of the frames, or else `windows` with frames. `recent` is a stream's memory."""
        if self.blending.key == "place" and self.blending.k and (self.memory or recent):
            windows = windows or [None] * len(readings.prediction)
            if looks is None:
                frames = [frame for window in windows if window for frame in window.frames]
                looks = describe_all(self.descriptor, frames).reshape(len(windows), FRAMES, -1)
            return self._by_place(readings.prediction, windows, looks, recent)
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
