"""A forecast, and what makes one: the model or a baseline."""

from dataclasses import dataclass
from typing import Any, Protocol

from data_builders.geometry import FloatArray
from data_builders.runtime.sharding import map_sharded
from data_builders.scenarios.samples import AgentSamples


@dataclass(frozen=True)
class AgentForecast:
    trajectories: FloatArray
    """(modes, steps, 2) in the world, the likeliest first."""
    probabilities: FloatArray
    exemplars: tuple[dict[str, Any], ...] = ()
    """The `id`, `similarity` and gate `weight` of each experience that was used, the weightiest first."""
    by_position: bool = False
    """Whether the knowledge base was searched by position."""
    fallback: str | None = None
    """Why its remembered traffic was not used."""

    def to_json(self) -> dict[str, Any]:
        return {
            "trajectories": self.trajectories.round(4).tolist(),
            "probabilities": self.probabilities.tolist(),
            "exemplars": list(self.exemplars),
        } | ({"fallback": self.fallback} if self.by_position else {})


class Forecaster(Protocol):
    def forecast(self, samples: AgentSamples) -> list[AgentForecast]: ...

    def settings(self) -> dict[str, Any]: ...


def forecast_all(forecaster: Forecaster, samples: AgentSamples, batch_size: int = 256) -> list[AgentForecast]:
    """Shared out among the processes of `accelerate launch`."""
    rows = range(len(samples))
    return map_sharded(lambda batch: forecaster.forecast(samples.take(list(batch))), rows, batch_size, "Forecasting")
