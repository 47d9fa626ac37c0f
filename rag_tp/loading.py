"""Opening a model by name, on its device."""

from data_builders.hub.pretrained import ModelName
from data_builders.sources import PathName
from rag_tp.forecaster import RagTpForecaster
from rag_tp.modeling import RagTpModel
from rag_tp.retrieval import open_retriever


def load_model(name: ModelName, device: str | None = None) -> RagTpModel:
    return RagTpModel.on_device(name, device)


def load_forecaster(
    name: ModelName, knowledge_base: PathName | None = None, device: str | None = None, same_place: bool = False
) -> RagTpForecaster:
    model = load_model(name, device)
    return RagTpForecaster(model, open_retriever(model, knowledge_base), same_place)
