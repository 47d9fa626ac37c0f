"""`pipeline("motion-forecasting")`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.models.pipelines import BatchPipeline, numbers_of
from data_builders.scenarios.centring import MAX_SPEED_MPS, centre, filled, is_too_fast, lane_segments
from data_builders.scenarios.samples import AgentSamples
from rag_tp.configuration import STUB
from rag_tp.forecaster import RagTpForecaster
from rag_tp.forecasts import Forecast
from rag_tp.modeling import BUNDLED, RagTpModel
from rag_tp.retrieval import open_retriever


def _points(rows: Any, name: str) -> FloatArray:
    try:
        points = np.array([(np.nan, np.nan) if row is None else row for row in rows], dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"{name} must be rows of x, y in metres.")
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, np.nan)


def _history(item: Mapping[str, Any], steps: int) -> FloatArray:
    recent = _points(item.get("history"), "history")[-steps:]
    if np.isnan(recent[-1, 0]) or np.isfinite(recent[:, 0]).sum() < 2:
        raise InputError("history needs the present, in its last row, and at least one earlier position.")
    history = filled(np.vstack([np.full((steps - len(recent), 2), np.nan), recent]))
    if is_too_fast(history):
        raise InputError(f"history moves faster than {MAX_SPEED_MPS:.0f} m/s. Give metres, 0.1 s apart.")
    return history


class MotionForecastingPipeline(BatchPipeline):
    """Forecasts from `{"history": (x, y) rows at 10 Hz, "lanes": polylines}`, in the frame of the input.

    A row that was not seen is None or NaN. `heading` matters for an agent that stood still, and `place` with
    `same_place=True`. `knowledge_base` replaces the model's own.
    """

    options = ("same_place",)

    def __init__(self, model: RagTpModel, knowledge_base: str | Path | None = None, **kwargs: Any) -> None:
        super().__init__(model, **kwargs)
        self.retriever = open_retriever(model, knowledge_base)

    def preprocess(self, item: Any) -> AgentSamples:
        if not isinstance(item, Mapping):
            raise InputError(f'An input is a {type(item).__name__}. Give {{"history": ..., "lanes": ...}}.')
        shape, lanes = self.model.config.sample_shape, item.get("lanes")
        if lanes is not None and not hasattr(lanes, "__len__"):
            raise InputError("lanes must be a list of centre lines.")
        heading = 0.0 if "pose" in item else np.nan  # a row of a prepared dataset is in the agent's frame already
        if item.get("heading") is not None:
            heading = float(numbers_of(item, "heading", [()], "an angle in radians"))
        sample = AgentSamples.empty(shape, 1)
        sample.names[0] = tuple(str(item.get(name) or "") for name in ("id", "scenario", "track", "place", "origin"))
        segments = lane_segments(
            [] if lanes is None else [_points(lane, "Each lane") for lane in lanes if lane is not None]
        )
        centre(sample, 0, _history(item, shape.history), heading, segments)
        return sample

    def _forward(self, samples: list[AgentSamples], same_place: bool = False) -> list[Forecast]:
        if self.retriever is not None and self.retriever.base.is_outdated():
            self.retriever = open_retriever(self.model, self.retriever.base.folder)
        return RagTpForecaster(self.model, self.retriever, same_place).forecast(AgentSamples.joined(samples))


def register() -> None:
    """Make `pipeline("motion-forecasting")` and `AutoModel` know RAG-TP."""
    MotionForecastingPipeline.register(STUB.task, RagTpModel, BUNDLED)
