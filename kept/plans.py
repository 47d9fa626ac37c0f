"""What every planner returns, and the interface that the model and the baselines share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray


@dataclass(frozen=True, eq=False)
class Plan:
    trajectory: FloatArray
    """(6, 3): x, y and speed at 0.5 ... 3 s."""
    exemplars: tuple[tuple[str, float], ...] = ()
    """The id and similarity of each retrieved clip."""
    fallback: str | None = None
    """Why the planner's own answer was not used."""
    answer: str | None = None
    """The model's words, in text decoding."""

    def to_json(self) -> dict[str, Any]:
        return {
            "trajectory": (self.trajectory.astype(float).round(4) + 0.0).tolist(),
            "exemplars": [{"id": name, "similarity": round(similarity, 4)} for name, similarity in self.exemplars],
            "fallback": self.fallback,
            **({} if self.answer is None else {"answer": self.answer}),
        }


class Planner(Protocol):
    def plan(self, clips: Sequence[Clip]) -> list[Plan]: ...

    def settings(self) -> dict[str, Any]:
        """All that decides the plans, with `inputs` naming what the planner may see."""
