"""Opening a model by name, on its device."""

from pathlib import Path

from data_builders.models.sharding import choose_device
from rag_tp.forecaster import RagTpForecaster
from rag_tp.modeling import RagTpModel
from rag_tp.retrieval import open_retriever


def load_model(name: str | None, device: str | None = None) -> RagTpModel:
    place = choose_device(device)
    return RagTpModel.from_pretrained(name or "bundled").to(place)


def load_forecaster(
    name: str | None, knowledge_base: str | Path | None = None, device: str | None = None, same_place: bool = False
) -> RagTpForecaster:
    model = load_model(name, device)
    return RagTpForecaster(model, open_retriever(model, knowledge_base), same_place)
