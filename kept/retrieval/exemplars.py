"""A retrieved clip with the evidence for it, and the numbers that the memory gate reads of it."""

import math
from dataclasses import dataclass

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray, rotation

EVIDENCE_SIZE = 7
PATH_POINTS = 13
_PRESENT = 6  # its place among them


@dataclass(frozen=True, eq=False, slots=True)
class Exemplar:
    clip: Clip
    similarity: float
    """What it was ranked by."""
    entries: int = 1
    """The size of its memory. The more there are, the closer the best match by chance."""
    recognition: float | None = None
    """How alike the two places look, if both clips have frames and the keys are place keys."""
    query_pose: FloatArray | None = None
    """Where the query is in this clip's frame, if it was found by position."""
    foreign: bool = False
    """Whether the query looks unlike anything in its memory, so that it is only the best of the wrong ones."""

    def recorded(self) -> FloatArray:
        """(13, 2): its past and future positions."""
        assert self.clip.future is not None
        return np.concatenate([self.clip.history[:, :2], self.clip.future[:, :2]])

    def path(self) -> FloatArray:
        """`recorded`, from the moment at which it was level with the query, and in the query's heading, if known."""
        recorded = self.recorded()
        if self.query_pose is None:
            return recorded
        # Two steps more at each end, at the speed that it had there.
        first, last = recorded[1] - recorded[0], recorded[-1] - recorded[-2]
        before, after = recorded[0] - [[2], [1]] * first, recorded[-1] + [[1], [2]] * last
        longer = np.concatenate([before, recorded, after])
        velocity = (recorded[_PRESENT + 1] - recorded[_PRESENT - 1]) / 2
        lag = np.clip(self.query_pose[:2] @ velocity / (velocity @ velocity + 1e-4), -2, 2)
        places = np.arange(len(recorded)) + 2 + lag
        shifted = np.column_stack([np.interp(places, np.arange(len(longer)), axis) for axis in longer.T])
        return (shifted - shifted[_PRESENT]) @ rotation(self.query_pose[2])

    def evidence(self) -> list[float]:
        """`EVIDENCE_SIZE` numbers of about 1 or less, which do not change when left and right are swapped.

        Trained weights depend on this layout: changing it needs a new model format version.
        """
        look = [0.0, 0.0, 0.0] if self.recognition is None else [1.0, self.recognition, math.log10(self.entries) / 4]
        if self.query_pose is None:
            return [*look, 0.0, 0.0, 0.0, 0.0]
        along, across, yaw = abs(self.query_pose).tolist()
        reach = reach_of(self.recorded())
        return [*look, 1.0, min(along / reach, 2.0), min(across / reach, 2.0), yaw]


def _rank(exemplar: Exemplar) -> tuple[bool, bool, float]:
    return exemplar.query_pose is None, exemplar.foreign, -exemplar.similarity


def best_of(remembered: list[Exemplar], known: list[Exemplar], count: int) -> list[Exemplar]:
    """The best `count` from a stream's own memory and from a knowledge base, each once.

    Half of the places are the stream's, or a large knowledge base's chance matches would crowd out the last lap.
    """
    reserved = [exemplar for exemplar in remembered if not exemplar.foreign][: count // 2]
    best: dict[str, Exemplar] = {}
    for exemplar in reserved + sorted(remembered + known, key=_rank):
        best.setdefault(exemplar.clip.id, exemplar)
    return sorted(list(best.values())[:count], key=_rank)


def reach_of(paths: FloatArray) -> FloatArray:
    """How far from a clip's present is still the same place: what it drove in 0.75 s, on average over (..., 13, 2)."""
    return 1.5 * np.linalg.norm(np.diff(paths, axis=-2), axis=-1).mean(axis=-1) + 0.05
