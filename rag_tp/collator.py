"""Batches for training RAG-TP with a stock `Trainer` or a loop of your own."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from torch import Tensor

from data_builders.errors import InputError
from data_builders.hub.pipelines import require_columns
from data_builders.live_knowledge import up_to_date
from data_builders.scenarios.samples import AgentSamples
from data_builders.sources import PathName
from rag_tp.batching import futures_of
from rag_tp.forecaster import RagTpForecaster
from rag_tp.inputs import sample_from_input
from rag_tp.modeling import RagTpModel
from rag_tp.retrieval import open_retriever


class RagTpCollator:
    """This collator turns samples, or stored rows, into a batch for which `model(**batch).loss` is the paper's.

    Each sample is given its candidates from `knowledge_base`, or the model's own, and none from its own track.

    Args:
        same_place: retrieve only from a sample's own junction or city.
    """

    def __init__(self, model: RagTpModel, knowledge_base: PathName | None = None, same_place: bool = False) -> None:
        # Queries come from encoders that are frozen. This copy stays on the CPU, which a data loader's workers need.
        self._model, self._same_place = deepcopy(model).cpu().eval(), same_place
        self._retriever = open_retriever(self._model, knowledge_base)

    def __call__(self, items: Sequence[Any]) -> dict[str, Tensor]:
        require_columns(items, "future", "scenario", "track")
        shape = self._model.config.sample_shape
        samples = AgentSamples.joined(sample_from_input(item, shape, future=True) for item in items)
        if not samples.has_future().all():
            raise InputError(f"{samples['id'][~samples.has_future()][0]}: has no recorded future. Leave it out.")
        self._retriever = up_to_date(self._retriever, lambda base: open_retriever(self._model, base))
        inputs, _ = RagTpForecaster(self._model, self._retriever, self._same_place, training=True).inputs_of(samples)
        return inputs | {"labels": futures_of(samples)}
