"""Lets `trust_remote_code=True` find the installed kept-driving package. The code lives there."""

from memdccp import configuration, modeling, pipeline


class MemDCCPConfig(configuration.MemDCCPConfig):
    pass


class MemDCCPModel(modeling.MemDCCPModel):
    config_class = MemDCCPConfig


class DrivingControlPipeline(pipeline.DrivingControlPipeline):
    pass
