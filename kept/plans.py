"""The interface that the model and the baselines share: options in, plans out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.places.localizer import Fix
from kept.kinematics import as_shown


@dataclass(frozen=True)
class PlanOptions:
    top_k: int | None = None
    """Exemplars for each plan. None takes the model's own numbers: its `top_k`, and its gate's `candidates`."""
    decoding: str | None = None
    """`head` or `text`. None takes the head if it has been trained."""
    frames: bool = True
    ego_status: bool = False
    waypoint: bool = False
    reasoning_tokens: int = 0
    random_exemplars: bool = False
    int8: bool = False
    """Multiply in 8-bit integers in the language model, on an x86 CPU."""

    def inputs(self, position: bool = False) -> list[str]:
        chosen = {"frames": self.frames, "history": True, "ego_status": self.ego_status, "waypoint": self.waypoint}
        return [name for name, used in (chosen | {"position": position}).items() if used]

    def shown(self, clip: Clip, position: bool = False) -> Clip:
        """What a planner may see of `clip`. Its pose only with `position`, for a memory that is searched by that."""
        for name, wanted, value in (
            ("status", self.ego_status, clip.status),
            ("waypoint", self.waypoint, clip.waypoint),
        ):
            if wanted and value is None:
                raise InputError(f"{clip.id}: has no {name}. Supply one, or plan without it.")
        frames = len(clip.frames) if self.frames else 0
        return as_shown(clip, status=self.ego_status, waypoint=self.waypoint, frames=frames, position=position)


class Evidence(NamedTuple):
    """A retrieved clip, as a result names it."""

    id: str
    similarity: float
    weight: float
    """Its share in the plan, from 0 to 1."""


@dataclass(frozen=True, eq=False)
class Plan:
    trajectory: FloatArray
    """(6, 3): x, y and speed at 0.5 ... 3 s."""
    exemplars: tuple[Evidence, ...] = ()
    fallback: str | None = None
    """Why the planner's own answer was not used."""
    answer: str | None = None
    """The model's words, in text decoding."""
    memory_weight: float = 0.0
    """The share of all retrieved clips in the plan."""
    place: Fix | None = None
    """Where on a remembered drive the vehicle most likely is."""

    def to_json(self) -> dict[str, Any]:
        return {
            "trajectory": (self.trajectory.astype(float).round(4) + 0.0).tolist(),
            "exemplars": [
                {"id": name, "similarity": round(similarity, 4), "weight": round(weight, 4)}
                for name, similarity, weight in self.exemplars
            ],
            "memory_weight": round(self.memory_weight, 4),
            "place": None if self.place is None else self.place.to_json(),
            "fallback": self.fallback,
            **({} if self.answer is None else {"answer": self.answer}),
        }


class Planner(Protocol):
    def plan(self, clips: Sequence[Clip]) -> list[Plan]: ...

    def settings(self) -> dict[str, Any]:
        """All that decides the plans, with `inputs` naming what the planner may see."""
