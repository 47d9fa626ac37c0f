"""The interface that the model and the baselines share: options in, plans out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from data_builders.drives.clip import STEP_S, Clip, future_from_positions, with_signed_speeds
from data_builders.drives.obstacles import Obstacle, nearest_in_path
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.places.localizer import Fix
from kept.planning.trust import Trust
from kept.retrieval.exemplars import Exemplar
from kept.trajectories.kinematics import as_shown
from kept.trajectories.paths import continued, distances_along, headings_along, points_along


@dataclass(frozen=True)
class PlanOptions:
    top_k: int | None = None
    """Exemplars for each plan. None takes the model's own numbers: `top_k` worked examples, among its `candidates`."""
    decoding: str | None = None
    """`head` or `text`. None takes the head if it has been trained."""
    frames: bool = True
    ego_status: bool = False
    waypoint: bool = False
    reasoning_tokens: int = 0
    random_exemplars: bool = False
    int8: bool = False
    """On a CPU, run the heavy networks with 8-bit weights wherever that is faster."""
    gate: bool | None = None
    """Whether the plan starts from the draft. With False, the exemplars act through the prompt alone."""
    changes: bool = True
    """Whether to look for what is new since the knowledge base's drives, and to brake for it."""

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


def evidence_of(exemplars: Sequence[Exemplar], weights: FloatArray) -> tuple[Evidence, ...]:
    pairs = zip(exemplars, weights.tolist(), strict=True)
    return tuple(Evidence(exemplar.clip.id, exemplar.similarity, weight) for exemplar, weight in pairs)


@dataclass(frozen=True, eq=False)
class Answer:
    """What the model made of one prompt, before any check."""

    trajectory: FloatArray | None
    """None if its words hold none."""
    weights: FloatArray
    """Each exemplar's share in it."""
    own: FloatArray | None = None
    """The head's plan without the exemplars' paths."""
    text: str | None = None
    reasoning: str | None = None


class Candidate(NamedTuple):
    trajectory: FloatArray
    probability: float
    """That what is driven comes nearer to this one than to any other."""


class Conflict(NamedTuple):
    """A road user that a plan is likely to touch."""

    id: str
    time: float
    probability: float
    position: FloatArray
    """Its centre at that time."""
    is_behind: bool
    is_oncoming: bool = False

    def to_json(self) -> dict[str, Any]:
        rounded = {"time": round(self.time, 1), "probability": round(self.probability, 4)}
        return {"id": self.id} | rounded | {"position": _rounded(self.position)}


def _rounded(values: FloatArray) -> list[Any]:
    return (values.astype(float).round(4) + 0.0).tolist()


@dataclass(frozen=True, eq=False)
class Plan:
    trajectory: FloatArray
    """(6, 3): x, y and speed at 0.5 ... 3 s. `to_json` makes the speed negative in reverse."""
    exemplars: tuple[Evidence, ...] = ()
    fallback: str | None = None
    """Why the planner's own answer was not used."""
    answer: str | None = None
    """The model's words, in text decoding."""
    memory_weight: float = 0.0
    """The share of all retrieved clips in the plan."""
    place: Fix | None = None
    """Where on a remembered drive the vehicle most likely is."""
    reasoning: str | None = None
    candidates: tuple[Candidate, ...] = ()
    uncertainty: FloatArray | None = None
    """(6,): the radii that hold the driven points nine times in ten."""
    conflicts: tuple[Conflict, ...] | None = None
    """None if there were no forecasts to check it against."""
    avoided: tuple[Conflict, ...] = ()
    """Those that it would have had, had it not given way."""
    draft: FloatArray | None = None
    """(6, 3): the exemplars' weighted mean, which the model started from."""
    trust: Trust | None = None
    """How much of the model's change to the draft stands at a known place of this memory."""
    headings: FloatArray | None = None
    """(6,): the yaws, where the vehicle turns on the spot or reverses. Elsewhere they follow from the path."""
    obstacles: tuple[Obstacle, ...] | None = None
    """What the present frame shows, the strongest first. None for a planner that does not look."""

    @property
    def is_constant_velocity(self) -> bool:
        """Whether neither the model's answer nor the draft could be driven."""
        return self.fallback is not None and self.fallback.startswith("constant-velocity")

    def reaching(self, steps: int) -> "Plan":
        """With that many steps. The radii of those beyond 3 s grow with the square of the time."""
        if steps == len(self.trajectory):
            return self

        def longer(trajectory: FloatArray) -> FloatArray:
            path = continued(trajectory[:, :2], steps)
            if (ahead := nearest_in_path(self.obstacles or ())) is not None:
                room = ahead.room + ahead.speed * STEP_S * np.arange(1, steps + 1)
                path = points_along(path, np.minimum(distances_along(path), room))
            later = future_from_positions(path)[len(trajectory) :]
            return np.vstack([trajectory, later])[:steps]

        radii, known = self.uncertainty, len(self.trajectory)
        if radii is not None:
            radii = np.append(radii, radii[-1] * (np.arange(known + 1, steps + 1) / known) ** 2)[:steps]
        candidates = tuple(each._replace(trajectory=longer(each.trajectory)) for each in self.candidates)
        draft = None if self.draft is None else longer(self.draft)
        return replace(self, trajectory=longer(self.trajectory), candidates=candidates, uncertainty=radii, draft=draft)

    def _headings_of(self, trajectory: FloatArray) -> FloatArray:
        if self.headings is None:
            return headings_along(trajectory[:, :2])
        return self.headings[np.arange(len(trajectory)).clip(max=len(self.headings) - 1)]

    def _rows(self, trajectory: FloatArray) -> list[Any]:
        return _rounded(with_signed_speeds(trajectory, self._headings_of(trajectory), np.zeros(2)))

    def to_json(self) -> dict[str, Any]:
        result: dict[str, Any] = {
            "trajectory": self._rows(self.trajectory),
            "exemplars": [
                {"id": name, "similarity": round(similarity, 4), "weight": round(weight, 4)}
                for name, similarity, weight in self.exemplars
            ],
            "memory_weight": round(self.memory_weight, 4),
            "place": None if self.place is None else self.place.to_json(),
            "fallback": self.fallback,
        }
        if self.draft is not None:
            result |= {"draft": self._rows(self.draft), "headings": _rounded(self._headings_of(self.trajectory))}
        if self.obstacles is not None:
            result["obstacles"] = [obstacle.to_json() for obstacle in self.obstacles]
        if self.answer is not None:
            result |= {"answer": self.answer, "reasoning": self.reasoning}
        if self.uncertainty is not None:
            result["uncertainty"] = _rounded(self.uncertainty)
            result["candidates"] = [
                {"trajectory": self._rows(trajectory), "probability": round(probability, 7)}
                for trajectory, probability in self.candidates
            ]
            result["conflicts"] = [conflict.to_json() for conflict in self.conflicts or ()]
        if self.conflicts is not None:
            result["avoided"] = [conflict.to_json() for conflict in self.avoided]
        return result


class Planner(Protocol):
    def plan(self, clips: Sequence[Clip]) -> list[Plan]: ...

    def settings(self) -> dict[str, Any]:
        """All that decides the plans, with `inputs` naming what the planner may see."""
