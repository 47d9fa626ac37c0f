"""The taught drives as a graph, joined where they pass the same place, and the shortest ways through it to a goal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from data_builders.control.route import Route
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import SAME_VIEW


@dataclass(frozen=True)
class GraphSettings:
    candidates: int = 64
    """How many of a keyframe's best matches are tried as the same place."""
    same_pose: float = 0.8
    """For a route that is known by position: the closeness from which two keyframes are at the same place."""
    change_ahead_s: float = 4.0
    """The seconds at the top speed before two drives part, by which a vehicle has changed to the right one."""


GRAPH = GraphSettings()
_WINDOW = np.linspace(-1, 1, 9)  # of the distance that is still the same place


@dataclass(frozen=True, eq=False)
class Itinerary:
    """An itinerary says how to reach one goal from anywhere on the map. Each array has a value for each keyframe."""

    goal: int
    metres: FloatArray
    """The distance to the goal, which is infinite where no taught way leads there."""
    changes: FloatArray
    """What to add to a place on the route's axis to change to another drive there. It is 0 where to stay."""


class RouteGraph:
    """Two keyframes are the same place if the stretches around them look alike, and were driven in the same gear."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self._checked: dict[tuple[int, int], bool] = {}

    def is_same_place(self, one: int, other: int) -> bool:
        """Their pictures are not checked edge by edge."""
        return self._likeness(one, other) > SAME_VIEW

    def _likeness(self, one: int, other: int) -> float:
        """Return the mean similarity of the stretches around two keyframes, as far as both their legs reach."""
        route, axis, places = self.route, self.route.axis, self.route.places
        legs = route.leg_at(one), route.leg_at(other)
        if legs[0].gear != legs[1].gear and not (route.is_chain_end(one) or route.is_chain_end(other)):
            return 0.0
        if (pose := places.keyframes[one].pose) is not None:
            return float(places.closeness(np.array(pose))[other] >= GRAPH.same_pose)
        windows = [axis.values[keyframe] + _WINDOW * axis.tolerance for keyframe in (one, other)]
        is_shared = np.ones(len(_WINDOW), bool) if legs[0].gear == legs[1].gear else _WINDOW == 0
        for leg, window in zip(legs, windows, strict=True):
            is_shared &= (axis.values[leg.first] <= window) & (window <= axis.values[leg.last])
        own, theirs = (places.keys[np.rint(axis.positions(window[is_shared])[0]).astype(int)] for window in windows)
        return float((own * theirs).sum(axis=1).mean())

    def _passes_check(self, one: int, other: int) -> bool:
        if (one, other) not in self._checked:
            self._checked[one, other] = self.route.by_position or self.route.places.show_the_same(one, other)
        return self._checked[one, other]

    def _matches(self, keyframe: int) -> list[int]:
        """Return the best match on each other pass of the keyframe's place. Their pictures are not checked yet."""
        places, axis = self.route.places, self.route.axis
        if (pose := places.keyframes[keyframe].pose) is None:
            found = places.nearest(places.keys[keyframe], GRAPH.candidates)
            scores, least = places.keys[found] @ places.keys[keyframe], SAME_VIEW
        else:
            found, scores, least = np.arange(len(places)), places.closeness(np.array(pose)), GRAPH.same_pose
        found, scores = found[scores > least], scores[scores > least]
        passes = [keyframe]
        for other in found[np.argsort(-scores)].tolist():
            if abs(axis.values[passes] - axis.values[other]).min() > 2 * axis.tolerance:
                passes.append(other)
        return [other for other in passes[1:] if self.is_same_place(keyframe, other)]

    def first_lap(self, keyframe: int) -> int:
        """Return the keyframe at which its drive first passed that keyframe's place."""
        earlier = sorted(other for other in self._matches(keyframe) if other < keyframe)
        same_drive = (other for other in earlier if self.route.drive_at(other) == self.route.drive_at(keyframe))
        return next((other for other in same_drive if self._passes_check(keyframe, other)), keyframe)

    def after_the_gap(self, keyframe: int) -> int | None:
        """Return where its drive goes on, if the recording paused at that keyframe while the vehicle stood."""
        later = keyframe + 1
        goes_on = later < len(self.route.places) and self.route.drive_at(later) == self.route.drive_at(keyframe)
        return later if goes_on and later in self._matches(keyframe) and self._passes_check(keyframe, later) else None

    @cached_property
    def _links(self) -> IntArray:
        """(links, 2): pairs of keyframes at the same place, about twice in each length of the view."""
        axis = self.route.axis
        spread = np.unique(axis.values // (axis.tolerance / 4), return_index=True)[1].tolist()
        nodes = {*spread, *(each for leg in self.route.legs for each in (leg.first, leg.last))}
        pairs = {pair for node in nodes for other in self._matches(node) for pair in ((node, other), (other, node))}
        return np.array(sorted(pairs), int).reshape(-1, 2)

    def _edges(self, links: IntArray) -> csr_array:
        axis, count = self.route.axis, len(self.route.places)
        later = np.flatnonzero([keyframe.follows for keyframe in self.route.places.keyframes])
        # A change of drive costs something, or a way would gain from every error in the links.
        lengths = np.append(np.diff(axis.values)[later - 1], np.full(len(links), axis.tolerance))
        return csr_array((lengths, (np.append(later - 1, links[:, 0]), np.append(later, links[:, 1]))), (count, count))

    def reached_from(self, keyframe: int) -> np.ndarray:
        """Return for each keyframe whether a taught way leads to it from that one."""
        return np.isfinite(dijkstra(self._edges(self._links), indices=keyframe))

    def _if_it_stays(self, goal: int, metres: FloatArray) -> FloatArray:
        """Return the distance to the goal for a vehicle that keeps to its drive for the next seconds."""
        values, ends = self.route.axis.values, self.route.chain_ends
        later = np.searchsorted(values, values + GRAPH.change_ahead_s * self.route.top_speed)
        later = np.minimum(later, ends)
        is_before_goal = (np.arange(len(values)) <= goal) & (later >= goal)
        later = np.where(is_before_goal, goal, later)
        is_dead_end = (np.arange(len(values)) == ends) & ~is_before_goal
        return np.where(is_dead_end, np.inf, values[later] - values + metres[later])

    def itinerary(self, goal: int, whole_laps: bool) -> Itinerary:
        """Plan the ways to the keyframe `goal`. With `whole_laps`, none skips ahead within a drive."""
        route, links, values = self.route, self._links, self.route.axis.values
        if whole_laps:
            is_within = route.chain_ends[links[:, 0]] == route.chain_ends[links[:, 1]]
            links = links[~is_within | (links[:, 1] < links[:, 0])]
        while True:
            metres = dijkstra(self._edges(links).T, indices=goal)
            staying = self._if_it_stays(goal, metres)
            gains = staying[links[:, 1]] + 2 * route.axis.tolerance < staying[links[:, 0]]
            gains &= abs(values[links[:, 0]] - values[goal]) > route.axis.tolerance
            wanted = links[gains][np.argsort(-staying[links[gains, 1]])]
            best = dict(wanted.tolist())
            # Pictures are slow to compare, so only the links that would be taken are checked.
            if not (false := {pair for pair in best.items() if not self._passes_check(*pair)}):
                break
            links = links[[tuple(pair) not in false for pair in links.tolist()]]
        changes = np.zeros(len(values))
        for one, other in best.items():
            is_near = abs(values - values[one]) <= route.axis.tolerance / 4
            lands = route.axis.positions(values[is_near] + values[other] - values[one])[1]
            changes[np.flatnonzero(is_near)[lands]] = values[other] - values[one]
        return Itinerary(goal, metres, changes)
