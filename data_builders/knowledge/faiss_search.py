"""FAISS indexes over a knowledge base's keys. FAISS is imported only where one is made."""

from collections.abc import Callable
from typing import Any

import numpy as np

from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase

NO_ROW = -1


def index_file(empty_index: Any, keys: FloatArray) -> dict[str, bytes]:
    """What a knowledge base stores, for `Dataset.load_faiss_index` and other tools."""
    import faiss

    empty_index.add(np.ascontiguousarray(keys, np.float32))
    return {"faiss": faiss.serialize_index(empty_index).tobytes()}


def attach_index(base: KnowledgeBase, empty_index: Any) -> Any:
    """Fill the index and attach it to `base.dataset` as "key".

    The stored file is never parsed: filling takes milliseconds, and a FAISS file can name other files to open.
    """
    import datasets

    if not base.dataset.is_index_initialized("key"):
        was_quiet = datasets.utils.are_progress_bars_disabled()
        datasets.disable_progress_bars()
        try:
            base.dataset.add_faiss_index_from_external_arrays(base.keys, "key", custom_index=empty_index)
        finally:
            if not was_quiet:
                datasets.enable_progress_bars()
    return base.dataset.get_index("key").faiss_index


def search_allowed(
    index: Any,
    queries: FloatArray,
    count: int,
    forbidden: Callable[[IntArray], np.ndarray],
    most_forbidden: int,
    parameters: Any = None,
) -> tuple[IntArray, FloatArray]:
    """The `count` best rows (queries, count) and their scores, with `NO_ROW` where there are fewer.

    `forbidden` marks rows (queries, any) that their query may not have; no query has over `most_forbidden`.
    """
    scores, rows = index.search(np.ascontiguousarray(queries, np.float32), count + most_forbidden, params=parameters)
    if not most_forbidden:
        return rows, np.where(rows == NO_ROW, 0.0, scores)
    unwanted = (rows == NO_ROW) | forbidden(rows)
    order = np.argsort(unwanted, axis=1, kind="stable")[:, :count]
    unwanted, rows, scores = (np.take_along_axis(values, order, axis=1) for values in (unwanted, rows, scores))
    return np.where(unwanted, NO_ROW, rows), np.where(unwanted, 0.0, scores)
