"""A retrieved clip with the evidence for it, and the numbers that the memory gate reads of it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from data_builders.drives.clip import FUTURE_TIMES, Clip, future_from_positions
from data_builders.drives.manoeuvres import command_of
from data_builders.geometry import FloatArray, rotation
from data_builders.places.descriptors import unit_rows
from data_builders.places.localizer import Fix
from prompts.messages import Hint

EVIDENCE_SIZE = 13
PATH_POINTS = 13
BELIEVED = 0.2
"""The belief from which an exemplar is one to go by."""
SMALLEST_SHARE = 0.002
"""A result names every exemplar with this share in its plan."""
SHIFT_GAIN = 0.6  # part of a shifted view is a sideways offset, and no turn
_SPEED_KEPT = 0.5  # of the difference from an exemplar's speed, after each step
_PRESENT = 6  # its place among them
_MOST_LAG = 2
_LONGER = PATH_POINTS + 2 * _MOST_LAG
_SPLINE = make_interp_spline(np.arange(_LONGER), np.eye(_LONGER), bc_type="natural")
"""Gives the weights of a path's points for a moment between them."""


def _later_by(recorded: FloatArray, steps: float) -> FloatArray:
    """The positions that many steps later. Beyond its ends, a path goes on at the speed that it had there."""
    first, last = recorded[1] - recorded[0], recorded[-1] - recorded[-2]
    longer = np.concatenate([recorded[0] - [[2], [1]] * first, recorded, recorded[-1] + [[1], [2]] * last])
    return _SPLINE(np.arange(PATH_POINTS) + _MOST_LAG + steps) @ longer


class Onward(NamedTuple):
    """What followed a clip in its drive."""

    positions: FloatArray
    """(n, 2) after its future, in its frame."""
    views: FloatArray
    """The unit descriptors of the frames after its present."""
    seconds: FloatArray
    """How long after its present each of those was."""


@dataclass(frozen=True, eq=False, slots=True)
class Exemplar:
    clip: Clip
    similarity: float
    """The cosine similarity of its key and the query's."""
    entries: int = 1
    """The size of its memory. The more there are, the closer the best match by chance."""
    recognition: float | None = None
    """How alike the two places look, if both clips have frames and the keys are place keys."""
    query_pose: FloatArray | None = None
    """Where the query is in this clip's frame, if it was found by position."""
    probability: float | None = None
    """That the query is at this clip's present, if the localizer found it."""
    on_map: float = 0.0
    """That the query is at the likeliest place of this clip's memory."""
    ahead: float = 0.0
    """The metres by which the localizer puts the query past this clip's present."""
    yaw: float | None = None
    """How far left of this clip the query looks, if the shift between their views was measured."""
    familiarity: float = 0.0
    """About 1 if the query's camera and surroundings are like this memory's, wherever it is, and else less."""
    onward: Callable[[], Onward] | None = None
    """Looks up how its drive went on."""

    def recorded(self) -> FloatArray:
        """(13, 2): its past and future positions."""
        assert self.clip.future is not None
        return np.concatenate([self.clip.history[:, :2], self.clip.future[:, :2]])

    def _level(self, recorded: FloatArray) -> tuple[float, float]:
        """After how many steps it was level with the query, and how far it had turned by then."""
        before, after = np.diff(recorded[_PRESENT - 1 : _PRESENT + 2], axis=0).tolist()
        velocity = np.add(before, after) / 2
        if self.query_pose is None:
            lag = self.ahead / (math.hypot(*velocity) + 0.01)
        else:
            lag = self.query_pose[:2] @ velocity / (velocity @ velocity + 1e-4)
        lag = min(max(float(lag), -_MOST_LAG), _MOST_LAG)
        cross, dot = before[0] * after[1] - before[1] * after[0], before[0] * after[0] + before[1] * after[1]
        return lag, lag * math.atan2(cross, dot + 1e-3)

    def misalignment(self) -> float:
        """How far left the query heads of where this clip headed at the same place, as far as that is known."""
        yaw = self.yaw if self.query_pose is None else float(self.query_pose[2])
        return 0.0 if yaw is None else yaw - self._level(self.recorded())[1]

    def path(self) -> FloatArray:
        """`recorded`, from the moment at which it was level with the query, and in the query's heading."""
        recorded = self.recorded()
        if self.probability is None and self.query_pose is None:
            return recorded
        lag, turned = self._level(recorded)
        shifted = _later_by(recorded, lag)
        return (shifted - shifted[_PRESENT]) @ rotation(turned + self.misalignment())

    def road(self) -> FloatArray:
        """The future of `path`, and where its drive went after that. A pass that waited shows little in 3 s."""
        if self.onward is None or not len(onward := self.onward().positions):
            return self.path()[_PRESENT + 1 :]
        recorded = self.recorded()
        lag, turned = self._level(recorded)
        ahead = np.vstack([recorded[_PRESENT + 1 + math.ceil(lag) :], onward])
        return (ahead - _later_by(recorded, lag)[_PRESENT]) @ rotation(turned + self.misalignment())

    def belief(self) -> float | None:
        """That the query is at its place: the localizer's probability, by how alike the two are."""
        if self.probability is None:
            return None
        return self.on_map * (1.0 if self.recognition is None else min(max(self.similarity, 0.0), 1.0))

    def hint(self, history: FloatArray) -> Hint:
        """Its future, driven again by a vehicle with that `history`, whose own speed gives way to its."""
        path = self.path() @ rotation((SHIFT_GAIN - 1) * self.misalignment())
        past, future = np.split(np.diff(path, axis=0), [_PRESENT])
        own = np.diff(history[:, :2], axis=0)
        faster = np.linalg.norm(own[-1]) - np.linalg.norm(past[-1])
        lengths = np.linalg.norm(future, axis=1) + faster * _SPEED_KEPT ** np.arange(1, len(FUTURE_TIMES) + 1)
        positions = (unit_rows(future + np.array([1e-6, 0])) * lengths.clip(0)[:, None]).cumsum(axis=0)
        pace = np.linalg.norm(np.vstack([own, past]), axis=1).mean() + 0.01
        mismatch = float(np.linalg.norm(own[-1] - past[-1]) / pace)
        return Hint(future_from_positions(positions), self.belief(), self.similarity, mismatch)

    def evidence(self) -> list[float]:
        """`EVIDENCE_SIZE` numbers of about 1 or less. Only the last changes, in sign, when left and right are swapped.

        Trained weights depend on this layout: changing it needs a new model format version.
        """
        appearance = (
            [0.0, 0.0, 0.0] if self.recognition is None else [1.0, self.recognition, math.log10(self.entries) / 4]
        )
        position = [0.0, 0.0, 0.0, 0.0]
        if self.query_pose is not None:
            along, across, yaw = abs(self.query_pose).tolist()
            reach = float(reach_of(self.recorded()))
            position = [1.0, min(along / reach, 2.0), min(across / reach, 2.0), yaw]
        belief = [0.0, 0.0] if self.probability is None else [1.0, 1 + math.log(self.probability + 1e-5) / 6]
        familiar = min(max(3 * self.familiarity - 2, -1.0), 1.2)
        return [*appearance, *position, *belief, self.on_map, familiar, self.yaw is not None, self.misalignment()]


class Recalled(list[Exemplar]):
    """A query's exemplars, the best first, and where the localizer puts it."""

    def __init__(self, exemplars: Iterable[Exemplar] = (), place: Fix | None = None) -> None:
        super().__init__(exemplars)
        self.place = place

    @property
    def probability(self) -> float:
        return 0.0 if self.place is None else self.place.probability


def place_count(count: int) -> int:
    """How many of `count` exemplars are found by place. The rest show how this vehicle moves, wherever they were."""
    return count - count // 3


def fewer(exemplars: Sequence[Exemplar], count: int) -> list[Exemplar]:
    """About those that recalling only `count` would have given."""
    by_place = [exemplar for exemplar in exemplars if exemplar.probability is not None][: place_count(count)]
    return [*by_place, *(exemplar for exemplar in exemplars if exemplar.probability is None)][:count]


def obeying(exemplars: Sequence[Exemplar], command: str | None) -> list[Exemplar]:
    """Those that went the commanded way."""
    return [each for each in exemplars if command is None or command_of(each.path()[_PRESENT + 1 :]) == command]


def best_of(remembered: Recalled, known: Recalled, count: int) -> Recalled:
    """The exemplars of whichever knows the place better, a stream's own memory or a knowledge base.

    The other's follow, each once, as far as there is room.
    """
    first, second = (known, remembered) if known.probability > remembered.probability else (remembered, known)
    best: dict[str, Exemplar] = {}
    for exemplar in [*first, *second]:
        best.setdefault(exemplar.clip.id, exemplar)
    return Recalled(list(best.values())[:count], first.place or second.place)


def reach_of(paths: FloatArray) -> FloatArray:
    """How far from a clip's present is still the same place: what it drove in 0.75 s, on average over (..., 13, 2)."""
    return 1.5 * np.linalg.norm(np.diff(paths, axis=-2), axis=-1).mean(axis=-1) + 0.05
