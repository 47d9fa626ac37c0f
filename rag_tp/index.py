"""Appendix B.2: behavioural clusters, their representatives, and the IndexIVFFlat whose cells they are."""

from typing import Any

import numpy as np
from pydantic import PositiveInt

from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.faiss_search import index_file
from data_builders.progress import notices
from data_builders.training.recipes import Settings

_LEAST_CLUSTER = 100


class Clustering(Settings):
    clusters: PositiveInt = 64
    per_cluster: PositiveInt = 200
    representatives: bool = True
    """False draws as many entries by lot, for the ablation without clustering."""


def choose_entries(keys: FloatArray, scenes: FloatArray, settings: Clustering) -> tuple[IntArray, FloatArray]:
    """The rows nearest each centroid of [key; scene], and the centroids' history halves as unit vectors."""
    import faiss

    clusters = min(settings.clusters, max(1, len(keys) // _LEAST_CLUSTER))
    if clusters < settings.clusters:
        notices.info("%d samples are few for %d clusters, so there will be %d.", len(keys), settings.clusters, clusters)
    points = np.hstack([keys, scenes]).astype(np.float32)
    means = faiss.Kmeans(points.shape[1], clusters, niter=20, seed=0, min_points_per_centroid=1)
    means.train(points)
    distance, cluster = (column[:, 0] for column in means.index.search(points, 1))
    order = np.argsort(distance, kind="stable")
    rows = np.concatenate([order[cluster[order] == number][: settings.per_cluster] for number in range(clusters)])
    if not settings.representatives:
        rows = np.random.default_rng(0).permutation(len(keys))[: len(rows)]
    centroids = np.asarray(means.centroids)[:, : keys.shape[1]]
    return np.sort(rows), centroids / np.linalg.norm(centroids, axis=1, keepdims=True).clip(1e-12)


def empty_index(centroids: Any) -> Any:
    """Searches by cosine, since keys are unit vectors."""
    import faiss

    cells = np.asarray(centroids, np.float32)
    quantizer = faiss.IndexFlatIP(cells.shape[1])
    quantizer.add(cells)
    return faiss.IndexIVFFlat(quantizer, cells.shape[1], len(cells), faiss.METRIC_INNER_PRODUCT)


def index_files(keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
    return index_file(empty_index(settings["centroids"]), keys)
