"""Finding a sample's candidates among stored experiences. It never gets one from its own track."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.faiss_search import NO_ROW, attach_index, search_allowed
from data_builders.scenarios.samples import AGENT_SAMPLES, AgentSamples
from data_builders.sources import PathName
from rag_tp.index import empty_index
from rag_tp.modeling import RagTpModel
from rag_tp.traffic_search import TrafficMemory


class TrackRetriever:
    """`names` gives the `scenario`, `track` and `place` of each row of the FAISS `index`."""

    def __init__(self, index: Any, keys: FloatArray, values: FloatArray, names: Any) -> None:
        self.index, self.keys, self.values = index, keys, values
        owners = list(zip(names["scenario"], names["track"], strict=True))
        self._entries_of = Counter(owners)
        self._numbers = {owner: number for number, owner in enumerate(self._entries_of)}
        self._owners = np.array([self._numbers[owner] for owner in owners])
        self._places = np.array(names["place"], dtype=object)
        self._local: dict[str, tuple[IntArray, Any]] = {}

    def _of_place(self, place: str) -> tuple[IntArray, Any]:
        import faiss

        if place not in self._local:
            rows, index = np.flatnonzero(self._places == place), faiss.IndexFlatIP(self.keys.shape[1])
            index.add(self.keys[rows])
            self._local[place] = rows, index
        return self._local[place]

    def _search(self, queries: FloatArray, owners: Sequence[Any], count: int, probes: int, place: str) -> IntArray:
        import faiss

        rows, index = self._of_place(place) if place else (np.empty(0, int), None)
        parameters = None
        if not len(rows):  # a place that is new to the knowledge base draws on all of it
            rows, index = np.arange(len(self.keys)), self.index
            if hasattr(index, "nprobe"):
                parameters = faiss.SearchParametersIVF()
                parameters.nprobe = probes
        own = np.array([[self._numbers.get(owner, -1)] for owner in owners])
        most = max(self._entries_of[owner] for owner in owners)
        found, _ = search_allowed(index, queries, count, lambda got: self._owners[rows[got]] == own, most, parameters)
        return np.where(found == NO_ROW, NO_ROW, rows[found])

    def search(self, queries: FloatArray, names: Any, count: int, probes: int, same_place: Any = False) -> IntArray:
        """Rows (queries, count), best first. Where `same_place` holds, they are from the query's own place."""
        owners = list(zip(names["scenario"], names["track"], strict=True))
        places = np.where(same_place, names["place"], "")
        rows = np.empty((len(queries), count), int)
        for place in set(places):
            group = np.flatnonzero(places == place)
            rows[group] = self._search(queries[group], [owners[row] for row in group], count, probes, place)
        return rows

    def candidates(self, rows: IntArray, device: torch.device) -> dict[str, Tensor]:
        """The `keys`, `values` and `found` that the model takes."""
        arrays = {"keys": self.keys[rows], "values": self.values[rows], "found": rows != NO_ROW}
        return {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}


class StoredRetriever(TrackRetriever):
    def __init__(self, base: KnowledgeBase, model: RagTpModel) -> None:
        base.require(AGENT_SAMPLES)
        base.require_encoder(model.fingerprint(), "rag-tp")
        self.base, self._shape, width = base, model.config.sample_shape, model.config.hidden_size
        try:
            index = empty_index(np.reshape(base.manifest.index_settings["centroids"], (-1, width)))
            keys, values = base.vectors("key", width), base.vectors("value", 2 * width)
            names = {name: base.column(name).to_pylist() for name in ("scenario", "track", "place")}
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{base.folder}: is damaged ({error}). Build it again.") from error
        super().__init__(attach_index(base, index) if len(base) else index, keys, values, names)
        self.traffic = None
        """The same entries by where they were, if the knowledge base is searched by position."""
        if base.manifest.keys.get("by_position") is True:
            self.traffic = TrafficMemory(self._without_lanes())

    def _without_lanes(self) -> AgentSamples:
        shape = replace(self._shape, lanes=0)
        try:
            return AgentSamples.joined(
                AgentSamples.from_table(rows, shape) for rows in self.base.table.to_batches(4096)
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.base.folder}: is damaged ({error}). Build it again.") from error

    def entries(self, rows: Any = None) -> AgentSamples:
        return AgentSamples.from_table(self.base.table if rows is None else self.base.table.take(rows), self._shape)


def open_retriever(model: RagTpModel, knowledge_base: PathName | None) -> StoredRetriever | None:
    """The given knowledge base, or else the model's own. None for a model that does not retrieve."""
    if not model.config.uses_retrieval:
        if knowledge_base is not None:
            raise InputError(f"{model.name_or_path}: was trained without retrieval. Leave out the knowledge base.")
        return None
    base = model.knowledge_base(knowledge_base)
    if base is None:
        raise InputError(f"{model.name_or_path}: has no knowledge base of its own. Give one.")
    if not len(base):
        raise InputError(f"{base.folder}: the knowledge base is empty. Add tracks to it.")
    return StoredRetriever(base, model)
