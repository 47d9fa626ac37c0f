"""The draft: the weighted mean of the exemplars' aligned futures. It needs no model, and the model starts from it."""

from dataclasses import dataclass

import numpy as np

from data_builders.control.legs import LEGS
from data_builders.drives.clip import STEP_S, constant_velocity, future_from_positions
from data_builders.geometry import FloatArray
from kept.retrieval.alignment import AlignedExemplars, align
from kept.retrieval.exemplars import Retrieved

CANDIDATES = 24
"""How many clips are retrieved for a draft, unless a model or a caller says otherwise."""


@dataclass(frozen=True)
class DraftSettings:
    """The terms of a weight's logarithm. They were chosen on splits of recorded laps and on simulated courses."""

    recognition: float = 6.0
    """For the cosine similarity of the two views."""
    probability: float = 0.125
    """For the logarithm of the localizer's probability."""
    last_step: float = -3.0
    """For the mismatch of the last steps."""
    like_motion: float = 0.6
    """The mean mismatch of the two pasts beyond which an exemplar of another place soon counts for nothing."""
    constant_velocity: float = -1.0
    """The whole logarithm for constant velocity, which competes with the exemplars of other places."""
    least_weight: float = 0.005
    """An exemplar with a smaller weight is left out of the draft and the prompt, unless it is among the `top_k`."""
    most: int = 12
    """How many of the heaviest exemplars make the draft. Further ones lengthen the prompt, and gain under 1%."""


DRAFT = DraftSettings()


@dataclass(frozen=True, eq=False)
class Draft:
    aligned: AlignedExemplars
    """The exemplars, the heaviest first."""
    weights: FloatArray
    """Their shares. Constant velocity has what is left of 1."""
    trajectory: FloatArray
    """(6, 3): x, y and speed."""
    certainty: float = 0.0
    """1 at a known place, and 0 where the vehicle is lost."""
    is_blind: bool = False
    """Whether the query's frames were withheld from the search, as training does."""

    def mirrored(self) -> "Draft":
        return Draft(self.aligned.mirrored(), self.weights, self.trajectory * [1, -1, 1], self.certainty)

    def manoeuvre_headings(self) -> FloatArray | None:
        """Return the yaws (6,) that were recorded at a known place, if the path alone cannot tell them.

        That is where the heaviest exemplar turned on the spot or reversed.
        """
        clip = self.aligned.exemplars[0].clip if len(self.aligned) and self.certainty == 1 else None
        if clip is None or clip.headings is None or clip.future is None:
            return None
        turns, metres = abs(np.diff(clip.headings, prepend=0.0)), clip.future[:, 2] * STEP_S
        is_manoeuvre = (metres < 0) | ((turns > LEGS.least_turn) & (metres < LEGS.tightest_arc * turns))
        return clip.headings - self.aligned.misalignments[0] if is_manoeuvre.any() else None


def _softmax(scores: FloatArray) -> FloatArray:
    weights = np.exp(scores - scores.max(initial=-np.inf))
    return weights / weights.sum()


def _weights(aligned: AlignedExemplars, certainty: float) -> FloatArray:
    """Return each exemplar's weight, and last that of constant velocity. The place's exemplars share `certainty`."""
    by_place = np.array([exemplar.is_by_place for exemplar in aligned.exemplars], bool)
    scores = DRAFT.last_step * aligned.mismatches[:, -1]
    evidence = [
        DRAFT.recognition * (exemplar.recognition or 0.0) + DRAFT.probability * np.log(exemplar.probability + 1e-9)
        for exemplar in aligned.exemplars
        if exemplar.probability is not None
    ]
    unlike = (aligned.mismatches[~by_place].mean(axis=1) / DRAFT.like_motion) ** 4
    share = certainty if by_place.any() else 0.0
    weights = np.zeros(len(aligned) + 1)
    weights[:-1][by_place] = share * _softmax(scores[by_place] + evidence)
    others = np.append(scores[~by_place] - unlike, DRAFT.constant_velocity)
    weights[np.append(~by_place, True)] = (1 - share) * _softmax(others)
    return weights


def weigh(history: FloatArray, aligned: AlignedExemplars, certainty: float, at_least: int = 0) -> Draft:
    """Return the draft of the exemplars that have a real share, or else of the `at_least` heaviest."""
    weights = _weights(aligned, certainty)
    order = np.argsort(-weights[:-1], kind="stable")
    rows = order[: max(at_least, min(DRAFT.most, int((weights >= DRAFT.least_weight)[:-1].sum())))]
    shares = weights[rows] / (weights[rows].sum() + weights[-1])
    kept = aligned.take(rows)
    positions = np.tensordot(shares, kept.futures, 1) + (1 - shares.sum()) * constant_velocity(history)[:, :2]
    return Draft(kept, shares, future_from_positions(positions), certainty)


def draft_of(history: FloatArray, retrieved: Retrieved, at_least: int = 0) -> Draft:
    return weigh(history, align(history, retrieved), retrieved.certainty, at_least)


def without_draft(history: FloatArray, aligned: AlignedExemplars, certainty: float = 0.0) -> Draft:
    """Return constant velocity, beside exemplars that have no weight and so act through the prompt alone."""
    return Draft(aligned, np.zeros(len(aligned)), constant_velocity(history), certainty)
