"""Lets `trust_remote_code=True` find the installed kept-driving package. The code lives there."""

from rag_tp import configuration, modeling, pipeline


class RagTpConfig(configuration.RagTpConfig):
    pass


class RagTpModel(modeling.RagTpModel):
    config_class = RagTpConfig


class MotionForecastingPipeline(pipeline.MotionForecastingPipeline):
    pass
