"""KEPT's index against the alternatives."""

import faiss
import numpy as np

from benchmarks.measuring import Row, in_turn, peak_gb
from data_builders.reading.clips import read_clips
from kept.retrieval.index import ClusteredIndex, IndexSettings
from kept.retrieval.key_space import fit_whitening, searchable


def _exact(keys, query):
    similarity = keys @ query
    best = np.argpartition(similarity, -2)[-2:]
    return best[np.argsort(-similarity[best])]


def _searcher(keys, **settings):
    index = ClusteredIndex.build(keys, IndexSettings(**settings))
    return lambda query: [row for row, _ in index.search(query, 2)]


def _compare(work, keys, queries, searchers, rounds):
    """One query at a time. A row is found if it is as similar as the true second best."""
    ways = {"exact": lambda query: _exact(keys, query)} | searchers
    seconds, results = in_turn({name: lambda _, way=way: list(map(way, queries)) for name, way in ways.items()}, rounds)
    second = np.einsum("qd,qd->q", keys[np.array(results["exact"][0])[:, 1]], queries)[:, None]
    each = {name: [1000 * total / len(queries) for total in totals] for name, totals in seconds.items()}
    recall = {
        name: float((np.einsum("qkd,qd->qk", keys[np.array(results[name][0])], queries) >= second - 1e-6).mean())
        for name in ways
    }
    return [
        Row(
            f"{work}: {name}",
            each["exact"],
            each[name],
            name != "ours" or recall[name] >= 0.95,
            {"recall": recall[name]},
            "ms",
        )
        for name in searchers
    ]


def embeddings():
    from kept.retrieval.keys import PlaceKeys  # here, or PyTorch would count in the memory of `million`

    maker = PlaceKeys()
    keys = maker.all_keys(read_clips(["sim:100-284"]).with_future().clips[:9062])
    queries = maker.all_keys(read_clips(["sim:0-19"]).with_future().clips)
    whitening = fit_whitening(keys, maker.place_size)
    keys, queries = searchable(keys, whitening), searchable(queries, whitening)
    flat, centroids = faiss.IndexFlatIP(keys.shape[1]), faiss.IndexFlatL2(keys.shape[1])
    cells = faiss.IndexIVFFlat(centroids, keys.shape[1], 10)
    cells.train(keys)
    for index in (flat, cells):
        index.add(keys)
    searchers = {
        "ours": _searcher(keys),
        "ten cells, one probe, as in the paper": _searcher(keys, clusters=10, probes=1, ef=50),
        "ten cells, three probes": _searcher(keys, clusters=10, probes=3, ef=50),
        "k-means only": lambda query: cells.search(query[None], 2)[1][0],
        "FAISS flat": lambda query: flat.search(query[None], 2)[1][0],
    }
    return _compare(f"top-2 of {len(keys):,} place keys", keys, queries, searchers, 21)


def million():
    """Unit vectors of 128 that lie near a curved surface of 12 dimensions, as learnt embeddings do."""
    rng = np.random.default_rng(0)
    mixing, vectors = rng.standard_normal((12, 128), np.float32) / 4, np.empty((1_000_100, 128), np.float32)
    for block in np.array_split(vectors, 100):
        block[:] = np.tanh(rng.standard_normal((len(block), 12), np.float32) @ mixing)
        block += 0.02 * rng.standard_normal(block.shape, np.float32)
        block /= np.linalg.norm(block, axis=1, keepdims=True)
    before = peak_gb()
    searcher = _searcher(vectors[100:], clusters=32, probes=6, ef_construction=40, ef=50)
    (row,) = _compare("top-2 of 1,000,000 vectors", vectors[100:], vectors[:100], {"ours": searcher}, 5)
    row.notes["process_gb_before_the_index"] = before
    return [row]
