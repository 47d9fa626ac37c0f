"""The share of RAG-TP's time that its search takes."""

import tempfile
from pathlib import Path

import numpy as np
import torch

from benchmarks.measuring import Row, in_turn
from data_builders.reading.tracks import read_samples
from data_builders.scenarios.cutting import TrackCut
from rag_tp import RagTpConfig, RagTpModel
from rag_tp.forecaster import RagTpForecaster
from rag_tp.index import Clustering
from rag_tp.knowledge import build_knowledge_base
from rag_tp.retrieval import StoredRetriever


def agents():
    torch.manual_seed(0)
    model = RagTpModel(RagTpConfig(uses_lanes=False)).eval()
    known = read_samples(["sim:100-169"], TrackCut(model.config.sample_shape, stride=1))
    scene = read_samples(["sim:0-29"], TrackCut(model.config.sample_shape)).take(slice(64))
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
