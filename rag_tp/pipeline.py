"""`pipeline("motion-forecasting")`."""

from typing import Any

from data_builders.hub.pipelines import BatchPipeline
from data_builders.live_knowledge import up_to_date
from data_builders.scenarios.samples import AgentSamples
from data_builders.sources import PathName
from rag_tp.configuration import STUB
from rag_tp.forecaster import RagTpForecaster
from rag_tp.forecasts import AgentForecast
from rag_tp.inputs import sample_from_input
from rag_tp.modeling import BUNDLED, RagTpModel
from rag_tp.retrieval import open_retriever


class MotionForecastingPipeline(BatchPipeline):
    """This pipeline forecasts from `{"history": (x, y) rows at 10 Hz, "lanes": polylines}`, in the input's frame.

    A row that was not seen is None or NaN. `heading` matters for an agent that stood still, and `place` with
    `same_place=True` or a knowledge base that is searched by position. `knowledge_base` replaces the model's own.
    """

    options = ("same_place",)
    input_keys = ("history", "lanes", "heading", "place", "id", "scenario", "track", "future")
    unused_columns = ("origin", "pose", "key", "value", "size")

    def __init__(self, model: RagTpModel, knowledge_base: PathName | None = None, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        self.retriever = open_retriever(model, knowledge_base)

    def preprocess(self, item: Any) -> AgentSamples:
        return sample_from_input(item, self.model.config.sample_shape)

    def _forward(self, samples: list[AgentSamples], same_place: bool = False) -> list[AgentForecast]:
        self.retriever = up_to_date(self.retriever, lambda base: open_retriever(self.model, base))
        return RagTpForecaster(self.model, self.retriever, same_place).forecast(AgentSamples.joined(samples))


def register() -> None:
    """Make `pipeline("motion-forecasting")` and `AutoModel` know RAG-TP."""
    MotionForecastingPipeline.register(STUB.task, RagTpModel, BUNDLED)
