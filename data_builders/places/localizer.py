"""A Bayes filter along a map's drives, with a state for "not on the map"."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_builders.files.frames import as_frame, decode
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import SAME_VIEW, Axis, require_metres
from data_builders.places.descriptors import VIEW_SHIFTS
from data_builders.places.keyframes import KeyframeMap, axis_of
from data_builders.places.nearest import top_rows
from data_builders.places.shift import edge_spectrum


@dataclass(frozen=True)
class FilterSettings:
    """No field is a similarity or a distance. Those come from the map, so these hold for any camera and vehicle."""

    candidates: int = 64
    """How many of a frame's best matches may start a hypothesis."""
    hypotheses: int = 160
    slope: float = 1.2
    """A match's log likelihood ratio, for each standard deviation by which it is better than chance."""
    even_at: float = 1.5
    """The standard deviations at which a match speaks neither for a place nor against it."""
    least_evidence: float = -2.5
    most_evidence: float = 5.0
    """The bounds of one view's log likelihood ratio."""
    shift_cost: float = 30.0
    """Standard deviations that are taken off a match, for the square of the view's shift."""
    leave: float = 0.01
    join: float = 0.02
    """The chances of leaving the map, and of coming onto it, within one length of the view."""
    odometry_error: float = 0.2
    """As a share of the distance."""
    least_closeness: float = 0.15
    """From 0 to 1: how close a keyframe must be to a pose to count as passing there."""
    mean_inertia: float = 3.0
    mean_decay: float = 0.95
    """The query's running mean is taken out, since weather and season change all its frames alike."""


_SPREADS, _SPREAD_WEIGHTS = np.array([-2.5, -1, 0, 1, 2.5]), np.array([0.04, 0.24, 0.44, 0.24, 0.04])
_PACES, _PACE_WEIGHTS = np.array([0, 0.5, 1, 1.5, 2, 3]), np.array([0.08, 0.12, 0.6, 0.1, 0.07, 0.03])
"""With no odometry: the vehicle's pace, over that of the remembered drive."""


KNOWN_FROM = 0.6
"""The probability from which a place counts as known, in driving and in planning alike."""


@dataclass(frozen=True)
class Fix:
    """A fix names the remembered frame at which the vehicle most likely is."""

    drive: str
    frame: int
    probability: float
    """That the vehicle is really there."""
    shift: float
    """How far right things stand in the present frame than in that one, as a share of the width."""
    time: float | None = None
    """Of that frame on its drive's clock, if the map has one."""

    @property
    def certainty(self) -> float:
        """It is 1 at a known place, and falls quickly to 0 below that, since a wrong place's paths can be far off."""
        return min(1.0, self.probability / KNOWN_FROM) ** 2

    def to_json(self) -> dict[str, Any]:
        rounded = {"probability": round(self.probability, 4), "shift": round(self.shift, 4) + 0.0}
        return {"drive": self.drive, "time": None if self.time is None else round(self.time, 3)} | rounded


@dataclass(frozen=True, eq=False)
class Belief:
    """Where the vehicle may be. Each array has a value for each hypothesis, the likeliest first."""

    positions: FloatArray
    """Fractional keyframe numbers. No two are nearest to the same keyframe."""
    weights: FloatArray
    """Their probabilities if the vehicle is on the map. They sum to 1."""
    on_map: float

    @property
    def keyframes(self) -> IntArray:
        return np.rint(self.positions).astype(int)


NOWHERE = Belief(np.zeros(0), np.zeros(0), 0.0)


def merged(positions: FloatArray, masses: FloatArray, off_map: float, most: int) -> Belief:
    """The `most` likeliest hypotheses, with those that are nearest to one keyframe made into one."""
    if not len(positions):
        return NOWHERE
    centres, member = np.unique(np.rint(positions), return_inverse=True)
    totals = np.bincount(member, masses) + 1e-30
    best = top_rows(totals, most)
    centres += np.bincount(member, masses * (positions - centres[member])) / totals
    total = float(totals[best].sum())
    return Belief(centres[best], totals[best] / total, total / (total + max(float(off_map), 1e-6)))


class Localizer:
    """Is called with each frame in turn. A single clip is a short run of a new one."""

    def __init__(self, places: KeyframeMap, settings: FilterSettings | None = None) -> None:
        self.places, self.settings = places, settings or FilterSettings()
        self.reset()

    def reset(self, expected: Belief = NOWHERE) -> None:
        """Forget where the vehicle was. `expected` is where it is thought to be before any frame."""
        self.belief = expected
        self.support = 0.0
        """The last frame's log likelihood ratio for the likeliest place."""
        self._last: FloatArray | None = None
        self._sum: FloatArray | float = 0.0
        self._count, self._forgotten = 0.0, self.places.forgotten

    def __call__(self, frame: Any, travelled: float | None = None) -> Fix:
        """`frame` is a path, a PIL image or a uint8 RGB array. `travelled` is the metres since the one before."""
        metres, image = require_metres(travelled), decode(as_frame(frame))
        self.update(self.places.descriptor.views([image])[0], metres)
        fix = self.fix(edge_spectrum(image))
        assert fix is not None
        return fix

    def advance(self, travelled: float) -> None:
        """Move on by that many metres with no new frame."""
        self._follow_the_map()
        if self.places.metres is not None:
            positions, masses = self._moved(self.places.metres, travelled, True, 0.0)
            self.belief = merged(positions, masses, 1 - masses.sum(), self.settings.hypotheses)

    def update(
        self, views: FloatArray, travelled: float | None = None, frames: float = 1, excluded: Collection[int] = ()
    ) -> None:
        """Move on by `travelled` metres, or else by that many `frames`, and weigh a frame's descriptor `views`.

        The vehicle is taken not to be at the keyframes that are `excluded`.
        """
        places, settings, last = self.places, self.settings, self._last
        self._follow_the_map()
        has_odometry = travelled is not None and places.metres is not None
        axis, step = (places.metres, travelled) if has_odometry else (places.frames, frames)
        assert axis is not None
        assert step is not None
        is_standing = travelled is not None and abs(travelled) < 0.01 * (places.metres or axis).spacing
        is_frozen = last is not None and not is_standing and np.array_equal(views[0], last)
        is_blind = is_frozen or not views.any() or not len(places.sample)
        self._last, step = views[0], 0 if is_standing and not has_odometry else step

        # Neighbouring frames make the same mistake, so a frame counts only as far as its view is new.
        novelty = 1.0
        if last is not None and not is_blind:
            now, before = places.whitening(np.stack([views[0], last]))
            changed = (1 - float(now @ before)) / (1 - SAME_VIEW)
            liveliness = float(self.belief.weights @ places.liveliness(self.belief.keyframes))
            novelty = min(1.0, max(liveliness * abs(step) / axis.view_length, changed**2))
        positions, masses = self._moved(axis, step, has_odometry, novelty)
        queries = None if is_blind else self._queries(views, novelty)
        if queries is not None or not len(positions):
            query = np.zeros(places.keys.shape[1], np.float32) if queries is None else queries[:3].mean(axis=0)
            found = places.nearest(query, settings.candidates + len(excluded))
            joining = (0.5 if last is None else settings.join * novelty) * (1.02 - masses.sum())
            positions = np.concatenate([positions, found])
            masses = np.concatenate([masses, places.keys[found].any(axis=1) * joining / len(places)])
        if len(excluded):
            is_allowed = ~np.isin(np.rint(positions), list(excluded))
            positions, masses = positions[is_allowed], masses[is_allowed]
        self.belief = self._weighed(positions, masses, queries, novelty) if len(positions) else NOWHERE

    def locate(self, pose: FloatArray, excluded: Collection[int] = ()) -> bool:
        """Go by `pose` (x, y, yaw) in the map's world frame. False, with no change, if no drive passed there."""
        self._follow_the_map()
        closeness = self.places.closeness(pose)
        closeness[list(excluded)] = 0
        near = top_rows(closeness, self.settings.hypotheses)
        near = near[closeness[near] >= self.settings.least_closeness]
        if len(near):
            self.belief = Belief(near.astype(float), closeness[near] / closeness[near].sum(), float(closeness[near[0]]))
        return bool(len(near))

    def _follow_the_map(self) -> None:
        """A map that grows while driving may have dropped its oldest keyframes."""
        if dropped := self.places.forgotten - self._forgotten:
            belief, self._forgotten = self.belief, self.places.forgotten
            left = belief.positions >= dropped
            share = float(belief.weights[left].sum())
            self.belief = Belief(
                belief.positions[left] - dropped, belief.weights[left] / (share or 1), belief.on_map * share
            )

    def _moved(self, axis: Axis, step: float, has_odometry: bool, novelty: float) -> tuple[FloatArray, FloatArray]:
        """The hypotheses one step on, each at several distances, and their probabilities."""
        belief, settings = self.belief, self.settings
        distances, chances = step * _PACES, _PACE_WEIGHTS
        if has_odometry:
            error = settings.odometry_error * np.sqrt(step**2 + 2 * abs(step) * axis.spacing)
            distances, chances = step + error * _SPREADS, _SPREAD_WEIGHTS
        positions, is_on_map = axis.positions((axis.at(belief.positions)[:, None] + distances).ravel())
        # A vehicle that was lost is most likely to be found again where its odometry puts it.
        on_map = belief.on_map * (1 - settings.leave * novelty) + (1 - belief.on_map) * settings.join * novelty / 4
        return positions[is_on_map], (on_map * belief.weights[:, None] * chances).ravel()[is_on_map]

    def _queries(self, views: FloatArray, novelty: float) -> FloatArray:
        whitening, settings = self.places.whitening, self.settings
        kept = settings.mean_decay**novelty
        self._sum, self._count = kept * self._sum + novelty * views, kept * self._count + novelty
        mean = (self._sum + settings.mean_inertia * whitening.mean) / (self._count + settings.mean_inertia)
        return whitening.normalised((views - mean) @ whitening.axes)

    def _scores(self, queries: FloatArray, keyframes: IntArray) -> FloatArray:
        """By how many standard deviations each keyframe is a better match than chance."""
        places = self.places
        similarities = places.keys[np.concatenate([places.sample, keyframes])] @ queries.T
        chance = similarities[: len(places.sample)].ravel()
        # The median deviation, since some of the sample may be true matches. Random unit vectors set its least.
        deviation = max(1.48 * float(np.median(abs(chance - chance.mean()))), 0.7 / np.sqrt(queries.shape[1]))
        scores = (similarities / deviation - self.settings.shift_cost * VIEW_SHIFTS[: len(queries)] ** 2).max(axis=1)
        by_chance, asked = np.split(scores, [len(places.sample)])
        # A keyframe with no picture speaks neither for its place nor against it.
        return np.where(places.keys[keyframes].any(axis=1), asked - by_chance.mean(), self.settings.even_at)

    def _weighed(self, positions: FloatArray, masses: FloatArray, queries: FloatArray | None, novelty: float) -> Belief:
        settings, off_map = self.settings, 1 - masses.sum()
        evidence = np.full(len(positions), settings.least_evidence)
        if queries is not None:
            around = np.unique(np.concatenate([np.floor(positions), np.ceil(positions)]))
            scores = self._scores(queries, around.astype(int))
            evidence = settings.slope * (np.interp(positions, around, scores) - settings.even_at)
            evidence = evidence.clip(settings.least_evidence, settings.most_evidence)
        masses = masses * np.exp(novelty * evidence)
        self.support = float(evidence[masses.argmax()])
        return merged(positions, masses, off_map, settings.hypotheses)

    def place(self) -> tuple[float, np.ndarray]:
        """The likeliest position, and which hypotheses are at that place, on this pass or on any other."""
        places, belief = self.places, self.belief
        axis = axis_of(places)
        along = axis.at(belief.positions)
        apart = abs(along[:, None] - along)
        is_near = apart <= axis.tolerance
        best = int((is_near @ belief.weights * np.sqrt(belief.weights)).argmax())
        keys = places.keys[belief.keyframes]
        is_same_view = keys @ keys[best] > SAME_VIEW
        is_there = is_near[best] | (apart[is_same_view] <= axis.tolerance / 2).any(axis=0)
        close = belief.weights * (apart[best] <= axis.tolerance / 2)
        position, _ = axis.positions(np.array([along[best] + close @ (along - along[best]) / close.sum()]))
        return float(position[0]), is_there

    def fix(self, spectrum: FloatArray | None) -> Fix | None:
        """`spectrum` is the present frame's `edge_spectrum`. None if every keyframe was excluded."""
        if not len(self.belief.positions):
            return None
        position, is_there = self.place()
        keyframe, probability = self.places.keyframes[round(position)], self.belief.weights[is_there].sum()
        shift = self.places.shift_from(round(position), spectrum) or 0.0
        return Fix(keyframe.drive, keyframe.frame, self.belief.on_map * float(probability), shift, keyframe.time)
