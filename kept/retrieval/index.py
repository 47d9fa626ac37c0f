"""An HNSW graph, or the paper's two-level search: k-means cells, with a graph in each."""

import hashlib
import io
import os
import tempfile
import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import hnswlib
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveInt
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.whitening import Whitening
from data_builders.progress import notices
from kept.retrieval.graph_files import labels_of
from kept.retrieval.key_space import MOTION_SIZE, fit_whitening, searchable

_FIT_ON = 20_000
_NO_TWINS = np.empty((0, 2), np.int64)


class IndexSettings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    clusters: PositiveInt = 1
    probes: PositiveInt = 3
    """How many of the nearest cells a query searches. The paper searches one."""
    m: int = Field(default=16, ge=2)
    ef_construction: PositiveInt = 200
    ef: PositiveInt = 32


class StoredIndexSettings(IndexSettings):
    place_size: NonNegativeInt = 0
    """How many of a key's first values describe a place, and are whitened."""


def _closeness(centroids: FloatArray, keys: FloatArray) -> FloatArray:
    """(..., cells): ranks cells as Euclidean distance does, nearest highest."""
    return keys @ centroids.T - (centroids**2).sum(axis=1) / 2


def _twins(keys: FloatArray) -> IntArray:
    """(twins, 2): each row whose key all but equals an earlier row's, with the first such row."""
    firsts: dict[bytes, int] = {}
    pairs = []
    for row, key in enumerate(keys):
        rounded = (key * 1000).round().astype(np.int16)
        first = firsts.setdefault(hashlib.blake2b(rounded.tobytes(), digest_size=12).digest(), row)
        if first != row:
            pairs.append((row, first))
    return np.array(pairs, np.int64).reshape(-1, 2)


class ClusteredIndex:
    """Finds the unit vectors among `keys` with the largest dot product. Rows after the indexed are searched exactly.

    A parked car gives hundreds of equal keys, which in a graph would link only to one another and trap a search. So
    only the first is in a graph, and its `twins` are found through it.
    """

    whitening: Whitening | None = None
    """What made `keys` out of a knowledge base's place keys, and must be applied to a query too."""

    def __init__(
        self,
        keys: FloatArray,
        settings: IndexSettings,
        centroids: FloatArray,
        graphs: list[Any],
        twins: IntArray = _NO_TWINS,
    ) -> None:
        self.keys, self.settings, self.centroids, self.graphs, self.twins = keys, settings, centroids, graphs, twins
        self._sizes = [graph.element_count for graph in graphs]
        self._unindexed = np.arange(sum(self._sizes) + len(twins), len(keys))
        self._twins_of: dict[int, list[int]] = {}
        for row, first in twins.tolist():
            self._twins_of.setdefault(first, []).append(row)
        self._half_squares = (centroids**2).sum(axis=1) / 2
        self._gaps = cdist(centroids, centroids, "sqeuclidean").tolist()
        for graph in graphs:
            graph.set_ef(settings.ef)

    @classmethod
    def build(cls, keys: FloatArray, settings: IndexSettings) -> "ClusteredIndex":
        rng = np.random.default_rng(0)
        distinct = np.unique(keys[rng.permutation(len(keys))[:_FIT_ON]].round(4), axis=0)
        with warnings.catch_warnings(action="ignore"):  # of empty cells, which are dropped below
            centroids, _ = kmeans2(distinct, min(settings.clusters, len(distinct)), iter=20, minit="++", rng=rng)
        blocks, twins = np.array_split(keys, -(-len(keys) // _FIT_ON)), _twins(keys)
        cells = np.concatenate([_closeness(centroids, block).argmax(axis=1) for block in blocks])
        cells[twins[:, 0]] = -1
        used = np.unique(cells[cells >= 0])

        def graph_of(cell: int) -> Any:
            members = np.flatnonzero(cells == cell)
            graph = hnswlib.Index("ip", keys.shape[1])
            graph.init_index(len(members), M=settings.m, ef_construction=settings.ef_construction)
            graph.add_items(keys[members], members, num_threads=1)  # one thread gives the same graph every time
            return graph

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            return cls(keys, settings, centroids[used], list(pool.map(graph_of, used)), twins)

    @classmethod
    def load(cls, keys: FloatArray, settings: IndexSettings, files: Mapping[str, Path]) -> "ClusteredIndex":
        centroids = np.load(files["centroids"], allow_pickle=False)
        labels = [labels_of(files[f"graph-{cell}"].read_bytes(), keys.shape[1]) for cell in range(len(centroids))]
        twins = np.load(files["twins"], allow_pickle=False) if "twins" in files else _NO_TWINS
        if twins.dtype != np.int64 or twins.shape[1:] != (2,) or not np.isin(twins[:, 1], np.concatenate(labels)).all():
            raise ValueError("twins of no row")
        rows = np.sort(np.concatenate([*labels, twins[:, 0]]))
        if centroids.shape[1:] != keys.shape[1:] or len(rows) > len(keys) or (rows != np.arange(len(rows))).any():
            raise ValueError("an index of other rows")
        graphs = [hnswlib.Index("ip", keys.shape[1]) for _ in centroids]
        for cell, graph in enumerate(graphs):
            graph.load_index(str(files[f"graph-{cell}"]))
        return cls(keys, settings, centroids, graphs, twins)

    def files(self) -> dict[str, bytes]:
        """The inverse of `load`."""
        files = {"centroids": _array_file(self.centroids)}
        if len(self.twins):
            files["twins"] = _array_file(self.twins)
        if self.whitening is not None:
            files["whitening"] = _array_file(np.column_stack([self.whitening.mean, self.whitening.axes]))
        with tempfile.TemporaryDirectory() as folder:
            for cell, graph in enumerate(self.graphs):
                graph.save_index(f"{folder}/graph")
                files[f"graph-{cell}"] = Path(folder, "graph").read_bytes()
        return files

    def search(
        self, query: FloatArray, count: int, excluded: Collection[int] = (), probes: int | None = None
    ) -> list[tuple[int, float]]:
        """Up to `count` (row, similarity), best first. Further cells are searched while too few are found."""
        if len(self.graphs) == 1 and not len(self._unindexed):
            found = self._in_cell(0, query, count + len(excluded))
        else:
            found = self._in_near_cells(query, count, excluded, probes or self.settings.probes)
        return [(row, 1 - distance) for distance, row in found if row not in excluded][:count]

    def _in_near_cells(
        self, query: FloatArray, count: int, excluded: Collection[int], probes: int
    ) -> list[tuple[float, int]]:
        closeness = (self.centroids.dot(query) - self._half_squares).tolist()
        cells = sorted(range(len(closeness)), key=closeness.__getitem__, reverse=True)
        found = self._exactly(self._unindexed, query, count + len(excluded)) if len(self._unindexed) else []
        found, own = [pair for pair in found if pair[1] not in excluded], cells[0]
        for probed, cell in enumerate(cells):
            if len(found) >= count:
                if not count or probed >= probes:
                    break
                # Nothing in a cell is nearer than its border with the query's own.
                if probed and (closeness[own] - closeness[cell]) ** 2 > 2 * found[count - 1][0] * self._gaps[own][cell]:
                    continue
            found += [pair for pair in self._in_cell(cell, query, count + len(excluded)) if pair[1] not in excluded]
            found.sort()
        return found

    def _in_cell(self, cell: int, query: FloatArray, count: int) -> list[tuple[float, int]]:
        """As `_exactly` gives them."""
        graph = self.graphs[cell]
        try:
            rows, distances = graph.knn_query(query, min(count, self._sizes[cell]), 1)
            found = list(zip(distances.tolist()[0], rows.tolist()[0], strict=False))
        except RuntimeError:  # part of the graph cannot be reached
            found = self._exactly(np.array(graph.get_ids_list()), query, count)
        twins = [twin for _, row in found for twin in self._twins_of.get(row, ())[:count]]
        return sorted(found + self._exactly(np.array(twins), query, count)) if twins else found

    def _exactly(self, rows: IntArray, query: FloatArray, count: int) -> list[tuple[float, int]]:
        """The nearest of `rows`, each after its distance as hnswlib gives it: 1 less the similarity."""
        distances = 1 - self.keys[rows] @ query
        best = np.argsort(distances, kind="stable")[:count]
        return list(zip(distances[best].tolist(), rows[best].tolist(), strict=True))

    def cells(self) -> list[int]:
        """The cell that each row is in, or will be in."""
        return _closeness(self.centroids, self.keys).argmax(axis=1).tolist()

    def recall(self, count: int = 2, queries: int = 200) -> float:
        """The share of each entry's true `count` nearest others that `search` finds, on a sample of entries."""
        hits: list[bool] = []
        for row in np.random.default_rng(0).permutation(len(self.keys))[:queries].tolist():
            exact = np.sort(np.delete(self.keys @ self.keys[row], row))[-count:]
            hits += [similarity >= exact[0] - 1e-6 for _, similarity in self.search(self.keys[row], count, {row})]
        return float(np.mean(hits)) if hits else 1.0


def _array_file(array: FloatArray | IntArray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def new_index(keys: FloatArray, settings: StoredIndexSettings) -> ClusteredIndex:
    whitening = fit_whitening(keys, settings.place_size)
    index = ClusteredIndex.build(searchable(keys, whitening), settings)
    index.whitening = whitening
    return index


def _stored_index(keys: FloatArray, settings: StoredIndexSettings, files: Mapping[str, Path]) -> ClusteredIndex:
    whitening = None
    if settings.place_size:
        columns = np.load(files["whitening"], allow_pickle=False).reshape(settings.place_size, -1)
        whitening = Whitening(columns[:, 0], columns[:, 1:])
    index = ClusteredIndex.load(searchable(keys, whitening), settings, files)
    index.whitening = whitening
    return index


def index_files(keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
    return new_index(keys, StoredIndexSettings(**settings)).files()


def index_settings_of(base: KnowledgeBase) -> StoredIndexSettings:
    try:
        return StoredIndexSettings(**base.manifest.index_settings)
    except ValueError as error:
        raise InputError(
            f"{base.folder}: its manifest's index settings are damaged. Restore it from a copy."
        ) from error


def open_index(base: KnowledgeBase) -> ClusteredIndex:
    """The stored index or, if that is missing or stale, one made afresh in memory."""
    settings = index_settings_of(base)
    if settings.place_size and base.keys.shape[1] != settings.place_size + MOTION_SIZE:
        raise InputError(f"{base.folder}: its keys are not of the size that its manifest says. Restore it from a copy.")
    if files := base.stored_index():
        with suppress(
            KeyError, TypeError, ValueError, EOFError, RuntimeError, OSError
        ):  # a writer may just have replaced it
            return _stored_index(base.keys, settings, files)
    if base.manifest.index:
        notices.warning("%s: the index is missing or altered, so it is rebuilt from the rows.", base.folder)
    return new_index(base.keys, settings)


def describe_index(base: KnowledgeBase) -> dict[str, Any]:
    """`recall` is how often the index finds the true top 2."""
    return {"recall": open_index(base).recall() if len(base) else None}
