"""Searching: KEPT's index against the alternatives, and the share of RAG-TP's time that its search takes."""

import tempfile
from pathlib import Path

import faiss
import numpy as np
import torch

from benchmarks.measuring import Row, in_turn, peak_gb
from data_builders.drives.sources import read_clips
from data_builders.scenarios.cutting import Cut
from data_builders.scenarios.sources import read_samples
from kept.folders import BUNDLED, ENCODER
from kept.index import ClusteredIndex, IndexSettings
from kept.keys import KeyMaker
from rag_tp import RagTpConfig, RagTpModel
from rag_tp.forecaster import RagTpForecaster
from rag_tp.index import Clustering
from rag_tp.knowledge import build_knowledge_base
from rag_tp.retrieval import StoredRetriever


def _exact(keys, query):
    similarity = keys @ query
    best = np.argpartition(similarity, -2)[-2:]
    return best[np.argsort(-similarity[best])]


def _searcher(keys, **settings):
    index = ClusteredIndex.build(keys, IndexSettings(**settings))
    return lambda query: [row for row, _ in index.search(query, 2)]


def _compare(work, keys, queries, searchers):
    """One query at a time. A row is found if it is as similar as the true second best."""
    ways = {"exact": lambda query: _exact(keys, query)} | searchers
    seconds, results = in_turn({name: lambda _, way=way: list(map(way, queries)) for name, way in ways.items()}, 3)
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
    maker = KeyMaker.load(BUNDLED / ENCODER)
    keys = maker.all_keys(read_clips(["sim:100-284"]).with_future().clips[:9062])
    queries = maker.all_keys(read_clips(["sim:0-19"]).with_future().clips)
    flat, centroids = faiss.IndexFlatIP(keys.shape[1]), faiss.IndexFlatL2(keys.shape[1])
    cells = faiss.IndexIVFFlat(centroids, keys.shape[1], 10)
    cells.train(keys)
    for index in (flat, cells):
        index.add(keys)
    searchers = {
        "ours": _searcher(keys),
        "one probe, as in the paper": _searcher(keys, probes=1),
        "one HNSW graph": _searcher(keys, clusters=1),
        "one HNSW graph, ef 8": _searcher(keys, clusters=1, ef=8),
        "k-means only": lambda query: cells.search(query[None], 2)[1][0],
        "FAISS flat": lambda query: flat.search(query[None], 2)[1][0],
    }
    return _compare(f"top-2 of {len(keys):,} keys of the bundled encoder", keys, queries, searchers)


def million():
    """Unit vectors of 128 that lie near a curved surface of 12 dimensions, as learnt embeddings do."""
    rng = np.random.default_rng(0)
    mixing, vectors = rng.standard_normal((12, 128), np.float32) / 4, np.empty((1_000_100, 128), np.float32)
    for block in np.array_split(vectors, 100):
        block[:] = np.tanh(rng.standard_normal((len(block), 12), np.float32) @ mixing)
        block += 0.02 * rng.standard_normal(block.shape, np.float32)
        block /= np.linalg.norm(block, axis=1, keepdims=True)
    before = peak_gb()
    searcher = _searcher(vectors[100:], clusters=32, probes=6, ef_construction=40)
    (row,) = _compare("top-2 of 1,000,000 vectors", vectors[100:], vectors[:100], {"ours": searcher})
    row.notes["process_gb_before_the_index"] = before
    return [row]


def agents():
    torch.manual_seed(0)
    model = RagTpModel(RagTpConfig(uses_lanes=False)).eval()
    known = read_samples(["sim:100-169"], Cut(model.config.sample_shape, stride=1))
    scene = read_samples(["sim:0-29"], Cut(model.config.sample_shape)).take(slice(64))
    with tempfile.TemporaryDirectory() as name:
        known = known.take(np.arange(len(known)))
        known["lane_count"][:] = 1  # the values' maps do not change the time of a search
        retriever = StoredRetriever(build_knowledge_base(model, known, Path(name) / "kb", Clustering()), model)
    searching, ready = RagTpForecaster(model, retriever), RagTpForecaster(model, StoredRetriever(retriever.base, model))
    rows = searching.run(scene)[1]
    ready.retriever.search = lambda *arguments: rows
    seconds, results = in_turn(
        {"ready": lambda _: ready.forecast(scene), "searching": lambda _: searching.forecast(scene)}, 15
    )
    agrees = all(
        (a.trajectories == b.trajectories).all()
        for a, b in zip(results["ready"][0], results["searching"][0], strict=True)
    )
    added = np.median(seconds["searching"]) / np.median(seconds["ready"]) - 1
    notes = {"entries": len(retriever.base), "search_adds": round(float(added), 3)}
    return [Row("RAG-TP at the paper's size, map-free, 64 agents", *seconds.values(), agrees, notes)]
