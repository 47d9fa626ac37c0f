"""Lets `trust_remote_code=True` find the installed kept-driving package. The code lives there."""

from kept import configuration, modeling, pipeline


class KeptConfig(configuration.KeptConfig):
    pass


class KeptModel(modeling.KeptModel):
    config_class = KeptConfig


class TrajectoryPlanningPipeline(pipeline.TrajectoryPlanningPipeline):
    pass
