"""Finding the remembered vectors that are most like a query."""

from collections import deque
from collections.abc import Callable

import numpy as np

from data_builders.geometry import FloatArray, IntArray

Search = Callable[[FloatArray, int], IntArray]
"""Gives up to that many rows for a unit vector."""

EXACT_UP_TO = 4096


def top_rows(scores: FloatArray, count: int) -> IntArray:
    """The rows of the `count` highest scores, the highest first, and of equal ones the earliest."""
    rows = np.arange(len(scores))
    if 0 < count < len(scores):
        rows = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
    return rows[np.argsort(-scores[rows], kind="stable")][:count]


class Graph:
    """An HNSW graph over unit vectors. It can gain rows, and lose its oldest.

    Equal vectors, as a parked car gives, would link only to one another and trap a search. So they share one node.
    """

    def __init__(self, size: int, capacity: int = 64) -> None:
        import hnswlib

        self._index = hnswlib.Index("ip", size)
        self._index.init_index(max(capacity, 1), M=16, ef_construction=64, allow_replace_deleted=True)
        self._index.set_ef(64)
        self._node_of: dict[bytes, int] = {}
        self._rows_at: dict[int, deque[int]] = {}
        self._added: deque[bytes] = deque()

    @classmethod
    def of(cls, vectors: FloatArray, rows: IntArray | None = None) -> "Graph":
        """Build the graph of those rows of `vectors`, or of all."""
        graph = cls(vectors.shape[1], len(vectors))
        for row in range(len(vectors)) if rows is None else rows.tolist():
            graph.add(row, vectors[row])
        return graph

    def __len__(self) -> int:
        return len(self._added)

    def add(self, row: int, vector: FloatArray) -> None:
        name = (vector * 1000).round().astype(np.int16).tobytes()
        if name not in self._node_of:
            if len(self._node_of) == self._index.max_elements:
                self._index.resize_index(2 * self._index.max_elements)
            self._index.add_items(vector[None], [row], num_threads=1, replace_deleted=True)
            self._node_of[name], self._rows_at[row] = row, deque()
        self._rows_at[self._node_of[name]].append(row)
        self._added.append(name)

    def drop_oldest(self) -> None:
        name = self._added.popleft()
        node = self._node_of[name]
        self._rows_at[node].popleft()
        if not self._rows_at[node]:
            del self._node_of[name], self._rows_at[node]
            self._index.mark_deleted(node)

    def search(self, query: FloatArray, count: int) -> IntArray:
        """Return about the `count` nearest rows, the nearest first."""
        try:
            nodes = self._index.knn_query(query, min(count, len(self._rows_at)), num_threads=1)[0][0]
        except RuntimeError:  # part of the graph cannot be reached
            nodes = np.array(list(self._rows_at))
            nodes = nodes[top_rows(self._index.get_items(nodes) @ query, count)]
        return np.array([row for node in nodes.tolist() for row in self._rows_at[node]][:count], int)
