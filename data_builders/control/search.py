"""Finding the route from a standstill: from one view, and by turning to look for another."""

import math
from dataclasses import dataclass

import numpy as np

from data_builders.control.observation import Observation
from data_builders.control.route import Route
from data_builders.geometry import FloatArray
from data_builders.places.localizer import KNOWN_FROM, Belief, FilterSettings, Localizer
from data_builders.places.place_map import SAME_PICTURE

SHARP = FilterSettings(most_evidence=10.0)
"""A standing vehicle's one view must be able to outweigh a large map. And steering needs to tell neighbouring keyframes
apart, also where all of them match well."""


@dataclass(frozen=True)
class SearchSettings:
    askew: tuple[float, ...] = (-0.4, -0.2, 0.2, 0.4)
    """The errors of heading that are tried, in radians. The descriptors' own shifts cover those in between."""
    checks: int = 8
    """How many of a view's matches are checked edge by edge."""
    checked: float = 0.95
    unlikely: float = 0.1
    """The probability of being on the map if any of them passes, and the most if none does."""
    patience_s: float = 1.0
    """For how long a vehicle stands and looks ahead, before it turns to look around."""
    glance: float = 0.8
    """The radians by which it first turns left, so that a small error to either side is soon found."""


SEARCH = SearchSettings()


def _checked(route: Route, sighting: Observation, expected: Belief, since: float) -> tuple[Belief, FloatArray]:
    """Return the likeliest places after that one view, and by how much each passes the check of the pictures."""
    probe, places = Localizer(route.places, SHARP), route.places
    probe.reset(expected)
    probe.update(sighting.views, since)
    belief, rows = probe.belief, list[int]()
    apart = abs(np.subtract.outer(*[route.axis.at(belief.positions)] * 2))
    for row in range(len(apart)):
        if len(rows) < SEARCH.checks and apart[row, rows].min(initial=np.inf) > route.axis.tolerance / 8:
            rows.append(row)
    probabilities = belief.on_map * ((apart[rows] <= route.axis.tolerance) @ belief.weights)
    # The best of a whole map's pictures may fit by chance, so a place that is likely anyway needs to fit less well.
    needed = SAME_PICTURE * np.interp(probabilities, [SEARCH.unlikely, KNOWN_FROM], [1.0, 0.5])
    margins = [places.picture_match(keyframe, sighting.spectrum) for keyframe in belief.keyframes[rows]] - needed
    if places.descriptor.backbone is not None:  # it knows a place in light that leaves no edge the same
        margins = np.where(probabilities >= KNOWN_FROM, margins.clip(min=1e-6), margins)
    return Belief(belief.positions[rows], belief.weights[rows], belief.on_map), margins


def search_one_view(route: Route, sighting: Observation, expected: Belief, since: float) -> tuple[Belief, Observation]:
    """Weigh one frame alone, since standing still shows no new view. The vehicle was `expected` `since` metres ago.

    It may stand askew, so the frame is tried at several headings. Return the belief, and the view that fitted best.
    """
    views = [sighting, *(sighting.turned_right(angle, route.places) for angle in SEARCH.askew)]
    tried = [(*_checked(route, view, expected, since), view) for view in views]
    belief, margins, view = max(tried, key=lambda each: each[1].max(initial=-1.0))
    if not (margins > 0).any():
        belief = tried[0][0]
        return Belief(
            belief.positions, belief.weights / belief.weights.sum(), min(belief.on_map, SEARCH.unlikely)
        ), sighting
    passed = np.flatnonzero(margins > margins.max() / 2)
    weights = belief.weights[passed]
    return Belief(belief.positions[passed], weights / weights.sum(), max(belief.on_map, SEARCH.checked)), view


class LookAround:
    """A lost vehicle that can turn on the spot glances left, turns once round to the right, and then gives up."""

    def __init__(self, route: Route | None) -> None:
        self._yaw_rate = 0.0 if route is None else route.spot_yaw_rate
        self._stood_s = self._turned = 0.0

    def yaw_rate(self, seconds: float, turn: float, probability: float) -> float:
        """Return the next yaw rate of a vehicle that has stood for another `seconds`, and turned by `turn` in them."""
        self._stood_s += seconds
        self._turned += abs(turn) if self._stood_s > SEARCH.patience_s else 0.0
        if self._stood_s < SEARCH.patience_s or probability >= KNOWN_FROM or self.has_ended:
            return 0.0
        return self._yaw_rate if self._turned < SEARCH.glance else -self._yaw_rate

    @property
    def has_ended(self) -> bool:
        return not self._yaw_rate or self._turned >= 2 * SEARCH.glance + math.tau
