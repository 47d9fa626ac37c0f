"""The network with its memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from data_builders.drives.windows import SPACING, Window
from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.knowledge.manifest import Conventions
from data_builders.live_knowledge import up_to_date
from data_builders.places.descriptors import VIEW_SHIFTS, PlaceDescriptor
from data_builders.places.localizer import Belief, Fix
from data_builders.places.place_map import describe_frames
from data_builders.places.shift import edge_spectrum
from data_builders.runtime.sharding import map_sharded
from memdccp.batching import Network, NetworkOutputs, read_pictures, resized
from memdccp.blending import PAPER_ONLY, Blending, blend, shares
from memdccp.place_memory import PlaceMemory
from memdccp.retrieval import WindowMemory

_LOCALIZED_AT_ONCE = 128


@dataclass(frozen=True)
class Control:
    corrected: FloatArray
    """v in m/s and w in rad/s."""
    base: FloatArray
    """The network's own."""
    exemplars: tuple[dict[str, Any], ...] = ()
    """The `id`, key `distance` and `weight` of each neighbour, the nearest first."""
    place: Fix | None = None

    def to_json(self) -> dict[str, Any]:
        corrected, base = (dict(zip("vw", pair.tolist(), strict=True)) for pair in (self.corrected, self.base))
        place = None if self.place is None else self.place.to_json()
        return corrected | {"base": base, "exemplars": list(self.exemplars), "place": place}


class Located(NamedTuple):
    """What a localizer on `memory` made of the frames up to the one whose descriptor is `vector`."""

    memory: PlaceMemory
    belief: Belief
    fix: Fix | None
    vector: FloatArray

    @property
    def probability(self) -> float:
        return 0.0 if self.fix is None else self.fix.probability


class Controller:
    """With no memory, or k = 0, it is the network alone. `circuit` is where frames that name no drive are from."""

    def __init__(
        self, model: Network, memory: WindowMemory | None, circuit: str | None = None, **blending: Any
    ) -> None:
        self.circuit, stored = str(circuit or ""), model.config.retrieval
        is_told = stored or any(blending.get(name) for name in ("key", *PAPER_ONLY))
        if memory is not None and memory.base.manifest.keys.get("default") == "place" and not is_told:
            blending["key"] = "place"
        self.model: Any = model
        self.memory, self.blending = memory, Blending.of(stored, **blending)

    def refresh(self) -> None:
        """Take up what `kb add` or `kb remove` has changed since the memory was opened."""
        self.memory = up_to_date(self.memory, lambda base: WindowMemory(base, self.model))

    @property
    def descriptor(self) -> PlaceDescriptor:
        """What describes a query's place: the same as did the memory's."""
        return PlaceDescriptor() if self.memory is None else self.memory.descriptor

    @property
    def conventions(self) -> Conventions:
        return Conventions() if self.memory is None else self.memory.base.conventions

    def control(
        self, shown: Sequence[Sequence[Frame]], windows: Sequence[Window | None] | None = None
    ) -> list[Control]:
        """Return the control for each three frames."""
        pictures = np.array([[resized(frame, self.model.config) for frame in frames] for frames in shown])
        return self.correct(read_pictures(self.model, pictures), windows, shown)

    def at_place(self, prediction: FloatArray, located: Located, match: float = 1.0) -> Control:
        memory, alpha = located.memory, self.blending.alpha
        recalled = memory.recall(located.belief, located.probability, prediction, self.blending.k, match)
        similarities = memory.places.keys[recalled.keyframes] @ memory.places.whitening(located.vector)
        found = zip(np.sqrt((2 - 2 * similarities).clip(0)).tolist(), recalled.keyframes, recalled.shares, strict=True)
        exemplars = tuple(
            {"id": memory.windows[row].id, "distance": round(distance, 6), "weight": round(float(alpha * share), 6)}
            for distance, row, share in sorted(found)
        )
        mixed = (1 - alpha) * prediction + alpha * recalled.command
        corrected, base = self.model.config.physical(np.array([mixed, prediction]))
        return Control(corrected, base, exemplars, located.fix)

    def _by_place(self, queries: Sequence[tuple[FloatArray, Window | None, Sequence[Frame]]]) -> list[Control]:
        """Each window is a short run of a new localizer."""
        assert self.memory is not None
        memory, controls = self.memory.by_place, []
        frames = list(dict.fromkeys(frame for *_, shown in queries for frame in shown))
        views = dict(zip(frames, describe_frames(self.descriptor, frames, len(VIEW_SHIFTS)), strict=True))
        for prediction, window, shown in queries:
            localizer, excluded = memory.places.localizer(), memory.own_answer(*self.memory.moment_of(window))
            for frame in shown:
                localizer.update(views[frame], frames=SPACING, excluded=excluded)
            spectrum = edge_spectrum(decode(shown[-1]))
            located = Located(memory, localizer.belief, localizer.fix(spectrum), views[shown[-1]][0])
            match = memory.places.picture_match(round(localizer.place()[0]), spectrum) if located.fix else 0.0
            controls.append(self.at_place(prediction, located, match))
        return controls

    def correct(
        self,
        readings: NetworkOutputs,
        windows: Sequence[Window | None] | None = None,
        frames: Sequence[Sequence[Frame]] | None = None,
    ) -> list[Control]:
        """Place keys need each one's three `frames`, or else `windows` with frames."""
        physical, memory = self.model.config.physical, self.memory
        base = physical(readings.prediction)
        if memory is None or not self.blending.k:
            return [Control(own, own) for own in base]
        if self.blending.key == "place":
            windows = windows or [None] * len(base)
            shown = frames or [window.frames for window in windows if window]
            queries = list(zip(readings.prediction, windows, shown, strict=True))
            if frames is not None:  # a pipeline's batch, which is this process's own
                return self._by_place(queries)
            return map_sharded(self._by_place, queries, _LOCALIZED_AT_ONCE, "Localizing")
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
