"""How much of the model's change to the draft stands at a known place, and how much the exemplars count elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from data_builders.drives.clip import future_from_positions
from data_builders.geometry import FloatArray
from kept.retrieval.draft import Draft
from kept.trajectories.paths import distances_along, points_along

_SHARES = np.arange(6) / 5
_LEAST_GAIN = 0.05  # on cameras that the bundled model cannot read, its frames change its error by up to 2% by chance
_FULL_WEIGHT = 0.5  # from this share of the draft on, exemplars of other places count whole
_FAMILIARITIES = 0.6, 0.85  # other roads through the memory's own camera score from 0.7 to 1.1


@dataclass(frozen=True)
class Trust:
    """Each is from 0, which keeps the draft, to 1, which takes the model's answer."""

    along: float = 1.0
    """For the pace, which signals and traffic change."""
    across: float = 1.0
    """For the path."""

    def at(self, certainty: float, elsewhere: "Trust | None" = None) -> "Trust":
        """Return the trust at a place of that certainty. Where the memory is lost it is `elsewhere`, or else whole."""
        lost = elsewhere or Trust()
        along, across = lost.along - self.along, lost.across - self.across
        return Trust(lost.along - certainty * along, lost.across - certainty * across)

    def weights_between(self, drafted: FloatArray, answered: FloatArray) -> FloatArray:
        """Return the exemplars' shares in the blend. `answered` may be padded."""
        if not drafted.any():
            return drafted
        return drafted + (self.along + self.across) / 2 * (answered[: len(drafted)] - drafted)

    def blend(self, draft: FloatArray, answer: FloatArray) -> FloatArray:
        """Return the trajectory (6, 3) that lies this far from `draft` towards `answer`."""
        if self.along == self.across == 1:
            return answer
        drafted, answered = draft[:, :2], answer[:, :2]
        reached = (1 - self.along) * distances_along(drafted) + self.along * distances_along(answered)
        on_draft, on_answer = points_along(drafted, reached), points_along(answered, reached)
        return future_from_positions(on_draft + self.across * (on_answer - on_draft))


def relevance_of(draft: Draft, knows_places: bool) -> float:
    """Return from 0 to 1 how much of the exemplars' effect on the model stands. At a known place it is all.

    A model has learnt from memories of its own kind of vehicle, and follows any other too. So elsewhere, exemplars
    count as far as their motion is like the query's, and their camera too if the keys can tell (`knows_places`).
    """
    exemplars = draft.aligned.exemplars
    if not exemplars:
        return 0.0
    same_camera = 1.0
    if knows_places and exemplars[0].clip.frames:
        same_camera = float(np.interp(max(each.familiarity for each in exemplars), _FAMILIARITIES, (0, 1)))
    return max(draft.certainty, same_camera * min(1.0, float(draft.weights.sum()) / _FULL_WEIGHT))


def _error(plans: Sequence[FloatArray], driven: Sequence[FloatArray]) -> float:
    return float(np.linalg.norm((np.array(plans) - np.array(driven))[..., :2], axis=2).mean())


def trust_against_drafts(
    drafts: Sequence[FloatArray], answers: Sequence[FloatArray], driven: Sequence[FloatArray]
) -> Trust:
    """Return the trust under which the plans of places that were passed more than once come nearest to the truth."""

    def error(trust: Trust) -> float:
        return _error([trust.blend(*pair) for pair in zip(drafts, answers, strict=True)], driven)

    return min((Trust(*pair) for pair in product(_SHARES.tolist(), repeat=2)), key=error)


def trust_in_camera(
    seeing: Sequence[FloatArray], without: Sequence[Sequence[FloatArray]], driven: Sequence[FloatArray]
) -> Trust:
    """Return full trust if the model, with frames and no memory, beats each way to plan `without` them, and else none.

    A model that cannot read its camera has nothing to add to the draft of a known place. One that can is trusted whole,
    or it would only half stop. This test needs no second visit, which a route that was driven once does not have.
    """
    best_blind = min(_error(plans, driven) for plans in without)
    return Trust() if _error(seeing, driven) < (1 - _LEAST_GAIN) * best_blind else Trust(0.0, 0.0)
