"""Building and growing RAG-TP's knowledge base."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples, require_replaceable
from data_builders.models.sharding import map_sharded, on_main_process
from data_builders.scenarios.samples import AGENT_SAMPLES, SCHEMA, AgentSamples
from rag_tp.batching import futures_of, tensors_of
from rag_tp.index import Clustering, choose_entries, index_files
from rag_tp.modeling import RagTpModel

_BATCH = 256


def embed(model: RagTpModel, samples: AgentSamples, part: str) -> FloatArray:
    """Unit vectors (samples, hidden) of the `history`, `scene` or `future`."""
    ways: dict[str, Callable[[AgentSamples, dict[str, Tensor]], Tensor]] = {
        "history": lambda batch, inputs: model.embed_history(inputs["history"]),
        "scene": lambda batch, inputs: model.embed_scene(inputs["lanes"], inputs["is_lane"]),
        "future": lambda batch, inputs: model.embed_future(inputs["history"], futures_of(batch, model.device)),
    }

    def work(rows: range) -> list[FloatArray]:
        batch = samples.take(slice(rows.start, rows.stop))
        return [ways[part](batch, tensors_of(batch, model.device)).cpu().numpy()]

    return np.concatenate(map_sharded(work, range(len(samples)), _BATCH, "Embedding"))  # type: ignore[arg-type]


def _entries(model: RagTpModel, samples: AgentSamples, scenes: FloatArray) -> Samples:
    values = np.hstack([scenes, embed(model, samples, "future")])
    samples_only = Samples(AGENT_SAMPLES, SCHEMA, lambda _: (batch.to_table() for batch in samples.batches(_BATCH)))
    return samples_only.with_vectors("value", values)


def build_knowledge_base(model: RagTpModel, samples: AgentSamples, folder: Path, settings: Clustering) -> KnowledgeBase:
    """Keep the representatives of `samples`: each one's history as its key, and its scene and future as its value."""
    require_replaceable(folder, "knowledge base")  # before the long part
    keys, scenes = embed(model, samples, "history"), embed(model, samples, "scene")
    rows, centroids = choose_entries(keys, scenes, settings)
    entries = _entries(model, samples.take(rows), scenes[rows])
    index = settings.model_dump() | {"clusters": len(centroids), "centroids": centroids.astype(float).round(4).tolist()}
    on_main_process(lambda: KnowledgeBase.build(folder, entries, keys[rows], model.fingerprint(), index, index_files))
    return KnowledgeBase(folder)


def add_to_knowledge_base(model: RagTpModel, base: KnowledgeBase, samples: AgentSamples) -> KnowledgeBase:
    """Add every sample that `base` does not hold yet to the cell nearest its key. Returns the new state."""
    base.require(AGENT_SAMPLES)
    base.require_encoder(model.fingerprint(), "rag-tp")
    places: IntArray = np.array([base.rows.get(name, -1) for name in samples["id"]])
    if (known := places >= 0).any():
        stored = AgentSamples.from_table(base.table.take(places[known]), samples.shape)
        differences = abs(stored["history"] - samples["history"][known]).max(axis=(1, 2))
        for name in samples["id"][known][differences > 1e-3][:1]:
            raise InputError(f"{base.folder}: holds a different sample called {name}. Rename the new file.")
    if len(fresh := samples.take(~known)):
        entries, keys = _entries(model, fresh, embed(model, fresh, "scene")), embed(model, fresh, "history")
        on_main_process(lambda: base.add(entries, keys, index_files))
    return KnowledgeBase(base.folder)
