"""Finding the remembered frames that are most like a query: exactly in a small map, by HNSW in a large one."""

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


def hnsw_search(keys: FloatArray) -> Search:
    import hnswlib

    # Equal keys, as a parked car gives, would link only to one another and trap a search.
    _, rows = np.unique(keys[:, :16].round(3), axis=0, return_index=True)
    graph = hnswlib.Index("ip", keys.shape[1])
    graph.init_index(len(rows), M=16, ef_construction=64)
    graph.add_items(keys[np.sort(rows)], np.sort(rows), num_threads=1)  # one thread gives the same graph every time

    def search(query: FloatArray, count: int) -> IntArray:
        try:
            return graph.knn_query(query, min(count, len(rows)), num_threads=1)[0][0].astype(int)
        except RuntimeError:  # part of the graph cannot be reached
            return top_rows(keys @ query, count)

    return search
