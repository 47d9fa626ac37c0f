"""What retrieval returns: remembered clips, each with the evidence that it shows the present place."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray
from data_builders.places.localizer import Fix


class RoadAhead(NamedTuple):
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
    road_ahead: Callable[[], RoadAhead] | None = None
    """Looks up how its drive went on."""

    @property
    def is_by_place(self) -> bool:
        """Whether the localizer found it. The others were found by their motion, or by a key that names no place."""
        return self.probability is not None

    def recorded(self) -> FloatArray:
        """Return its past and future positions (13, 2), in its own frame."""
        assert self.clip.future is not None
        return np.concatenate([self.clip.history[:, :2], self.clip.future[:, :2]])

    def belief(self) -> float | None:
        """Return the localizer's probability of its place, scaled by how alike the two clips are."""
        if self.probability is None:
            return None
        return self.on_map * (1.0 if self.recognition is None else min(max(self.similarity, 0.0), 1.0))


class Retrieved(list[Exemplar]):
    """A query's exemplars, the best first, and where the localizer puts the query.

    `certainty` is the localization's: 1 at a known place, and 0 where the vehicle is lost.
    """

    def __init__(self, exemplars: Iterable[Exemplar] = (), place: Fix | None = None, certainty: float = 0.0) -> None:
        super().__init__(exemplars)
        self.place = place
        self.certainty = certainty

    @property
    def probability(self) -> float:
        return 0.0 if self.place is None else self.place.probability

    @property
    def is_known(self) -> bool:
        return self.certainty == 1

    def only(self, exemplars: Iterable[Exemplar]) -> "Retrieved":
        """Return other exemplars for the same query at the same place."""
        return Retrieved(exemplars, self.place, self.certainty)


def place_count(count: int) -> int:
    """Return how many of `count` exemplars are found by place. The rest show how this vehicle moves anywhere."""
    return count - count // 3


def reach_of(paths: FloatArray) -> FloatArray:
    """How far from a clip's present is still the same place: what it drove in 0.75 s, on average over (..., 13, 2)."""
    return 1.5 * np.linalg.norm(np.diff(paths, axis=-2), axis=-1).mean(axis=-1) + 0.05
