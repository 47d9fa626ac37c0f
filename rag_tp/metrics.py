"""The Argoverse metrics. The best mode is the one with the least final error."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from data_builders.geometry import FloatArray
from data_builders.scenarios.samples import AgentSamples
from rag_tp.baselines import ConstantVelocityForecaster
from rag_tp.forecasts import AgentForecast

MISS_M = 2.0


def errors_of(forecast: AgentForecast, truth: FloatArray) -> dict[str, float]:
    distances = np.linalg.norm(forecast.trajectories - truth, axis=2)
    best = distances[:, -1].argmin()
    final = distances[best, -1]
    return {
        "min_ade": distances[best].mean(),
        "min_fde": final,
        "miss_rate": float(final > MISS_M),
        "brier_min_fde": final + (1 - forecast.probabilities[best]) ** 2,
        "independent_min_ade": distances.mean(axis=1).min(),
    }


def score(samples: AgentSamples, forecasts: Sequence[AgentForecast | None]) -> dict[str, Any]:
    """Mean errors in metres. A missing forecast is scored as constant velocity, and counted as `failed`."""
    errors = [
        errors_of(
            forecast or ConstantVelocityForecaster().forecast(samples.take([row]))[0], samples.in_world(row, future)
        )
        for row, (forecast, future) in enumerate(zip(forecasts, samples["future"], strict=True))
    ]
    counts = {"samples": len(samples), "failed": sum(forecast is None for forecast in forecasts)}
    if any(forecast and forecast.by_position for forecast in forecasts):
        counts["fallbacks"] = sum(bool(forecast and forecast.fallback) for forecast in forecasts)
    return counts | {name: float(np.mean([error[name] for error in errors])) for name in errors[0]}
