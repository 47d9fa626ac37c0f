"""The interface that the model and the baselines share: options in, plans out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from kept.kinematics import as_shown


@dataclass(frozen=True)
class PlanOptions:
    top_k: int | None = None
    """Exemplars for each plan. None takes the model's own number, or 0 if there is no knowledge base."""
    decoding: str | None = None
    """`head` or `text`. None takes the head if it has been trained."""
    frames: bool = True
    ego_status: bool = False
    waypoint: bool = False
    reasoning_tokens: int = 0
    random_exemplars: bool = False
    int8: bool = False
    """Multiply in 8-bit integers in the language model, on an x86 CPU."""

    def inputs(self) -> list[str]:
        chosen = {"frames": self.frames, "history": True, "ego_status": self.ego_status, "waypoint": self.waypoint}
        return [name for name, used in chosen.items() if used]

    def shown(self, clip: Clip) -> Clip:
        """What a planner may see of `clip`."""
        for name, wanted, value in (
            ("status", self.ego_status, clip.status),
            ("waypoint", self.waypoint, clip.waypoint),
        ):
            if wanted and value is None:
                raise InputError(f"{clip.id}: has no {name}. Supply one, or plan without it.")
        return as_shown(clip, status=self.ego_status, waypoint=self.waypoint, frames=7 * self.frames)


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
