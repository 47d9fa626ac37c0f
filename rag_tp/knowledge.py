"""Building and growing RAG-TP's knowledge base."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from data_builders.geometry import FloatArray
from data_builders.hub.embedding import Entries, add_entries, ids_of_groups, not_yet_in, sole_writer, write_entries
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples
from data_builders.runtime.sharding import map_sharded
from data_builders.scenarios.samples import AGENT_SAMPLES, SCHEMA, AgentSamples
from rag_tp.batching import futures_of, tensors_of
from rag_tp.index import Clustering, choose_entries, index_files
from rag_tp.modeling import RagTpModel

_BATCH = 256


class _Numbered(NamedTuple):
    row: int
    id: str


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


def _with_values(model: RagTpModel, samples: AgentSamples, scenes: FloatArray) -> Samples:
    values = np.hstack([scenes, embed(model, samples, "future")])
    samples_only = Samples(AGENT_SAMPLES, SCHEMA, lambda _: (batch.to_table() for batch in samples.batches(_BATCH)))
    return samples_only.with_vectors("value", values)


def build_knowledge_base(
    model: RagTpModel, samples: AgentSamples, folder: Path, settings: Clustering, by_position: bool = False
) -> KnowledgeBase:
    """Keep the representatives of `samples`: each one's history as its key, and its scene and future as its value.

    `by_position` keeps every sample, since each is the memory of a spot.
    """

    def representatives() -> Entries:
        keys, scenes = embed(model, samples, "history"), embed(model, samples, "scene")
        rows, centroids = choose_entries(keys, scenes, settings)
        if by_position:
            rows = np.arange(len(samples))
        cells = {"clusters": len(centroids), "centroids": centroids.astype(float).round(4).tolist()}
        return Entries(_with_values(model, samples.take(rows), scenes[rows]), keys[rows], settings.model_dump() | cells)

    return write_entries(
        folder, representatives, model.fingerprint(), index_files, {"by_position": True} if by_position else None
    )


def add_to_knowledge_base(
    model: RagTpModel, base: KnowledgeBase, samples: AgentSamples, replace: bool = False
) -> KnowledgeBase:
    """Add every sample that `base` does not hold yet to the cell nearest its key. Returns the new state.

    With `replace`, the entries of the samples' scenarios go first.
    """

    def differs(sample: _Numbered) -> bool:
        if sample.id not in base.rows:
            return False
        stored = np.array(base.table["history"][base.rows[sample.id]].as_py())
        return bool(abs(stored - samples["history"][sample.row]).max() > 1e-3)

    with sole_writer(base) as base:
        base.require(AGENT_SAMPLES)
        base.require_encoder(model.fingerprint(), "rag-tp")
        numbered = [_Numbered(row, name) for row, name in enumerate(samples["id"])]
        fresh = samples if replace else samples.take([s.row for s in not_yet_in(base, numbered, differs, "sample")])
        if not len(fresh):
            return add_entries(base, None, index_files)
        replaced = ids_of_groups(base, "scenario", set(samples["scenario"])) if replace else []
        entries = Entries(_with_values(model, fresh, embed(model, fresh, "scene")), embed(model, fresh, "history"))
        return add_entries(base, entries, index_files, reindex=True, replacing=replaced)
