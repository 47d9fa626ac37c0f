"""Following a vehicle along a taught route: where it is, when it is lost, and when it has found the route again."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from data_builders.control.graph import Itinerary, RouteGraph
from data_builders.control.heading import Heading, heading_by_position
from data_builders.control.observation import Observation
from data_builders.control.odometry import Motion
from data_builders.control.search import SHARP, search_one_view
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.keyframes import METRES_A_RADIAN
from data_builders.places.localizer import KNOWN_FROM, Belief, Fix, Localizer, merged
from data_builders.places.place_map import SAME_PICTURE


@dataclass(frozen=True)
class FollowerSettings:
    lost_below: float = 0.1
    """A place that was known is given up only at this probability, so that the status does not flicker."""
    unsure_s: float = 1.5
    """The seconds at the top speed that a vehicle may drive while its place is not known."""
    found_for_s: float = 0.25
    frame_s: float = 0.08
    """A faster camera's other frames add nothing."""
    straightened_from: float = 0.12
    """The radians of heading error from which a frame is turned to the teacher's heading before it is matched."""
    cut: float = 0.2
    cut_within: float = 0.25
    """A frame is a cut if its continuity falls to that share of the last one's, within this share of a view length."""
    short_by_s: tuple[float, float] = (0.2, 1.5)
    clearly_better: float = 1.2
    """At a leg's end a vehicle looks for a match that much better, this many seconds at top speed behind it."""
    refined_within_s: float = 0.5
    exact_match: float = 0.45
    """How far a position may be refined by the pictures, in seconds at the top speed, and how well one must match."""
    standing: float = 0.02
    """The share of the top speed below which the vehicle stands."""
    parting_s: float = 5.0
    """After the last choice at a fork, by when the ways no longer look alike."""
    calibrated_after_s: float = 5.0
    """The seconds of driving after which the places that were passed count as much as odometry."""
    most_scale_error: float = 0.1
    expected: float = 0.2
    uncontradicted: float = 0.9
    """Before a standing vehicle looks: the probability that it is at a start, or where odometry puts it. The second
    holds if it became lost by seeing nothing, and not by seeing something else."""


FOLLOWER = FollowerSettings()


@dataclass(frozen=True, eq=False)
class Branch:
    """The way to take at a fork."""

    keyframe: int
    ahead: float
    """The vehicle is that many metres past that keyframe of a drive that took it."""
    others: IntArray
    """The keyframes along the other ways."""


class RouteFollower:
    """With `with_stops`, the teacher's stops end legs too."""

    def __init__(self, graph: RouteGraph, with_stops: bool) -> None:
        self.graph, self.route, self._with_stops = graph, graph.route, with_stops
        self.localizer = Localizer(self.route.places, SHARP)
        self.itinerary: Itinerary | None = None
        self.fix: Fix | None = None
        self.position = 0.0
        self.leg = self.route.leg_at(0, with_stops)
        """The leg that is being driven. It changes when that one is done, or when the vehicle is found elsewhere."""
        self.heading = Heading()
        self.is_lost = True
        self.is_confirmed = False
        """Whether the last frame agreed with the belief. If not, its shift means nothing."""
        self.confirmed_at = self._seen_at = self._doubted_at = self._chosen_at = -math.inf
        starts = self.route.starts
        self._last_sure = Belief(starts.astype(float), np.full(len(starts), 1 / len(starts)), FOLLOWER.expected)
        self._since_sure = self._unsure_m = 0.0
        self._sighting: Observation | None = None
        """The last that was weighed."""
        self._not_taken = np.zeros(0, int)
        self._mapped_m = self._measured_m = FOLLOWER.calibrated_after_s * self.route.top_speed

    @property
    def probability(self) -> float:
        return 0.0 if self.fix is None else self.fix.probability

    @property
    def is_sure(self) -> bool:
        return self.probability >= KNOWN_FROM and not self.is_lost

    @property
    def unsure_room(self) -> float:
        """The metres that the vehicle may still drive before it knows its place again."""
        return math.inf if self.is_sure else FOLLOWER.unsure_s * self.route.top_speed - self._unsure_m

    @property
    def heading_error(self) -> float:
        """The radians by which to turn right, so as to come back to the taught path."""
        return self.heading.error(self.leg.gear)

    @property
    def odometry_scale(self) -> float:
        """The route's metres for each of the odometry's, as far as the places that were passed have shown."""
        most = FOLLOWER.most_scale_error
        return min(max(self._mapped_m / self._measured_m, 1 - most), 1 + most)

    def copy(self) -> "RouteFollower":
        """As it is now, for another thread to read."""
        frozen = copy.copy(self)
        frozen.localizer = copy.copy(self.localizer)
        return frozen

    def belief_on_the_way(self) -> Belief:
        """Return the hypotheses from which a model may take how to drive on.

        Another lap or leg of this drive goes on otherwise, and with a goal so may another drive.
        """
        route, belief, leg = self.route, self.localizer.belief, self.leg
        is_near = abs(route.axis.at(belief.positions) - route.along(self.position)) <= 2 * route.axis.tolerance
        is_wanted = is_near & (leg.first <= belief.keyframes) & (belief.keyframes <= leg.last)
        if self.itinerary is None:
            is_wanted |= route.chain_ends[belief.keyframes] != route.chain_ends[leg.last]
        if not is_wanted.any():
            return Belief(np.array([self.position]), np.ones(1), belief.on_map)
        weights = belief.weights[is_wanted]
        return Belief(belief.positions[is_wanted], weights / weights.sum(), belief.on_map)

    def seen_from(self, keyframe: int, position: float) -> tuple[float, float]:
        """The metres by which the vehicle is past that keyframe, and how far left of its view the vehicle looks.

        `position` is the hypothesis at that keyframe. It counts unless the keyframe is next to the likeliest one.
        """
        position = self.position if abs(keyframe - self.position) < 1 else position
        ahead = self.route.along(position) - float(self.route.axis.values[keyframe])
        return ahead, self.heading_error + self.route.turn(keyframe, position)

    def progress_of(self, motion: Motion) -> float:
        """Return how far that motion leads along the leg."""
        if self.is_lost:
            return abs(motion.metres) * self.odometry_scale
        if self.leg.gear:
            return self.leg.gear * motion.metres * self.odometry_scale
        return METRES_A_RADIAN * motion.turn * math.copysign(1, self.route.turn(self.leg.first, self.leg.last))

    def _fix(self) -> Fix | None:
        sighting = self._sighting
        fix = self.localizer.fix(None if sighting is None else sighting.spectrum)
        if fix is None or sighting is None:
            return fix
        return replace(fix, shift=fix.shift + sighting.angle / self.route.places.field_of_view)

    def lose(self, is_contradicted: bool) -> None:
        """Give up the place. The vehicle must then stand and find it again."""
        if not self.is_lost:
            expected = FOLLOWER.expected if is_contradicted else FOLLOWER.uncontradicted
            self._last_sure = Belief(self._last_sure.positions, self._last_sure.weights, expected)
        belief = self.localizer.belief
        self.localizer.belief = Belief(belief.positions, belief.weights, min(belief.on_map, FOLLOWER.lost_below))
        self.is_lost, self.is_confirmed, self.fix = True, False, self._fix()

    def move_to(self, position: float) -> None:
        """Take the vehicle to be at `position`, which is the same place on another pass."""
        self.localizer.belief = Belief(np.array([position], float), np.ones(1), self.probability)
        self._change_drives()
        self.position = float(self.localizer.belief.positions[0])
        self.leg, self.fix = self.route.leg_at(self.position, self._with_stops), self._fix()

    def seen_short_of(self, end: int) -> int | None:
        """Return an earlier keyframe of the leg that the last frame matches clearly better than it does `end`."""
        route, sighting = self.route, self._sighting
        if sighting is None or route.by_position or route.places.keyframes[end].image is None:
            return None
        behind = route.top_speed * np.linspace(*FOLLOWER.short_by_s, 8)
        earlier = {max(round(route.position_at(route.along(end) - metres)), self.leg.first) for metres in behind}
        matches = {each: route.places.picture_match(each, sighting.spectrum) for each in (end, *earlier) if each <= end}
        best = max(matches, key=matches.__getitem__)
        return best if matches[best] > max(SAME_PICTURE, FOLLOWER.clearly_better * matches[end]) else None

    def seen_along(self) -> float:
        """Return where on the axis the last frame fits the leg's pictures best, or else where the belief is.

        Descriptors change slowly before a far wall, so near a stop the pictures themselves are more exact.
        """
        route, sighting, along = self.route, self._sighting, self.route.along(self.position)
        if sighting is None or route.by_position or not self.is_confirmed:
            return along
        around = along + route.top_speed * FOLLOWER.refined_within_s * np.linspace(-1, 1, 9)
        keyframes = np.unique(np.rint(route.axis.positions(around)[0]).astype(int).clip(self.leg.first, self.leg.last))
        matches = np.array([route.places.picture_match(keyframe, sighting.spectrum) for keyframe in keyframes])
        if matches.max() < FOLLOWER.exact_match:
            return along
        weights = (matches - matches.max() / FOLLOWER.clearly_better).clip(0)
        return float(weights @ route.axis.values[keyframes] / weights.sum())

    def start_next_leg(self) -> None:
        """Go on from the end of the leg, which is not the end of its recording."""
        last = self.leg.last
        self.heading = self.heading.turned(-self.route.turn(self.position, last))
        self.move_to(last + 1e-6)

    def take(self, branch: Branch, time: float, travelled: float = 0.0) -> None:
        """Follow that way's drive, though another may look more like today. It was found `travelled` metres ago."""
        self._not_taken, self._chosen_at = branch.others, time
        if round(self.position) in branch.others:
            self.move_to(self.route.position_at(self.route.axis.values[branch.keyframe] + branch.ahead + travelled))

    def _shift_belief(self, changes: FloatArray) -> None:
        """Move each hypothesis that far along the route's axis."""
        belief, axis = self.localizer.belief, self.route.axis
        positions, _ = axis.positions(axis.at(belief.positions) + changes)
        self.localizer.belief = merged(positions, belief.on_map * belief.weights, 1 - belief.on_map, SHARP.hypotheses)

    def _change_drives(self) -> None:
        """Where a drive is about to part from the way to the goal, go on along one that does not."""
        if self.itinerary is not None and (changes := self.itinerary.changes[self.localizer.belief.keyframes]).any():
            self._shift_belief(changes)

    def _keep_to_the_lap(self, expected: float, sighting: Observation | None) -> None:
        """A drive may pass one place twice. Only odometry can tell which time it is, so the views may not decide."""
        route, (position, _) = self.route, self.localizer.place()
        leap, here, there = route.along(position) - route.along(expected), round(expected), round(position)
        if route.chain_ends[here] != route.chain_ends[there] or abs(leap) <= 2 * route.axis.tolerance:
            return
        if sighting is None:
            is_as_good = self.graph.is_same_place(there, here)
        else:
            matches = [route.places.picture_match(keyframe, sighting.spectrum) for keyframe in (here, there)]
            is_as_good = matches[0] > matches[1] / 2
        if is_as_good:
            apart = abs(route.axis.at(self.localizer.belief.positions) - route.along(position))
            self._shift_belief(np.where(apart <= route.axis.tolerance, -leap, 0.0))

    def _localize(self, sighting: Observation | None, time: float, step: float, is_standing: bool) -> bool:
        """Weigh the frame, and return whether it agrees with the belief."""
        localizer = self.localizer
        if sighting is None or sighting.is_repeated or time - self._seen_at < FOLLOWER.frame_s:
            localizer.advance(step)
            return False
        self._seen_at = time
        if self.is_lost and is_standing:
            belief, self._sighting = search_one_view(self.route, sighting, self._last_sure, self._since_sure)
            localizer.reset(belief)
            return belief.on_map >= KNOWN_FROM
        if not self.is_lost and abs(self.heading.angle) > FOLLOWER.straightened_from:
            sighting = sighting.turned_right(self.heading.angle, self.route.places)
        usual = 0.0 if self._sighting is None else self._sighting.continuity
        is_cut = usual > SAME_PICTURE and sighting.continuity < FOLLOWER.cut * usual
        before, self._sighting = localizer.belief, sighting
        localizer.update(sighting.views, step, excluded=self._not_taken)
        is_cut &= abs(step) < FOLLOWER.cut_within * self.route.axis.view_length
        if self.is_lost or (localizer.support >= 0 and not is_cut):
            return localizer.support >= 0
        match = self.route.places.picture_match(round(self.position), sighting.spectrum)
        if match > SAME_PICTURE and localizer.support < 0:  # the descriptors were misled
            localizer.belief = before
            localizer.advance(step)
        if match <= SAME_PICTURE / 2 and is_cut:  # the vehicle was carried off, or something hides the view
            self.lose(is_contradicted=True)
        return match > SAME_PICTURE / 2

    def _settle(self, position: float) -> None:
        """Take that position, within the present leg if it is near that."""
        route, leg = self.route, self.leg
        within = min(max(position, leg.first), leg.last)
        if not self.is_lost and abs(route.along(position) - route.along(within)) <= route.axis.tolerance:
            self.position = within
        else:
            self.position, self.leg = position, route.leg_at(position, self._with_stops)

    def _follow_heading(self, before: float, motion: Motion, seconds: float) -> None:
        route, keyframe = self.route, round(self.position)
        moved = route.along(self.position) - route.along(before)
        has_leapt = abs(moved) > 2 * route.axis.tolerance
        if self.is_sure and self.leg.gear and not has_leapt:
            self._mapped_m += moved
            self._measured_m += self.leg.gear * motion.metres
        heading = self.heading.turned(motion.turn - (0.0 if has_leapt else route.turn(before, self.position)))
        sighting = self._sighting if self.is_confirmed else None
        if sighting is None or (shift := route.places.shift_from(keyframe, sighting.spectrum)) is None:
            self.heading = heading.unseen(route, abs(motion.metres))
            return
        angle = sighting.angle + shift * route.places.field_of_view - route.turn(keyframe, self.position)
        shear, clarity = route.places.shear_from(keyframe, sighting.spectrum, shift)
        if self.leg.gear > 0:  # going forward, the shift alone leads back to the path, so a doubtful shear is left out
            shear *= clarity
        self.heading = (Heading(angle, heading.shear) if self.is_lost else heading).seen(angle, shear, seconds)

    def _judge(self, time: float, travelled: float) -> None:
        """Decide whether the vehicle is lost."""
        self._unsure_m = 0.0 if self.is_sure else self._unsure_m + travelled
        if self.probability < KNOWN_FROM:
            self._doubted_at = time
            has_no_room = self.unsure_room <= FOLLOWER.standing * self.route.top_speed
            if not self.is_lost and (self.probability < FOLLOWER.lost_below or has_no_room):
                self.lose(is_contradicted=True)
        elif self.is_confirmed:
            self.confirmed_at = time
            self.is_lost &= time - self._doubted_at < FOLLOWER.found_for_s
            if not self.is_lost:
                self._last_sure, self._since_sure = self.localizer.belief, 0.0

    def _follow_pose(self, pose: FloatArray, expected: float) -> None:
        """Take the position and the heading from a pose in the route's own frame, near which a drive passed."""
        belief, leg = self.localizer.belief, self.leg
        is_close = belief.on_map * belief.weights / belief.weights[0] >= KNOWN_FROM
        is_on_leg = is_close & (leg.first <= belief.keyframes) & (belief.keyframes <= leg.last) & (not self.is_lost)
        nearest = belief.positions[[is_on_leg.argmax()]]
        self.localizer.belief = Belief(nearest, np.ones(1), belief.on_map)
        self._resolve(expected, None)
        self.localizer.belief = belief
        position, heading = heading_by_position(self.route, round(self.position), pose)
        self._settle(position)
        self.heading = heading.turned(self.route.turn(self.position, position))

    def _resolve(self, expected: float, sighting: Observation | None) -> None:
        """Take the belief's likeliest position, on the right lap and on the way to the goal."""
        if len(self.localizer.belief.positions):
            if not self.is_lost:
                self._keep_to_the_lap(expected, sighting)
            self._change_drives()
            self._settle(self.localizer.place()[0])
        self.fix = self._fix()

    def update(
        self, sighting: Observation | None, time: float, seconds: float, motion: Motion, pose: FloatArray | None
    ) -> None:
        """Follow one step of that many `seconds`. `pose` is for a route that is known by position."""
        route, before, since_seen = self.route, self.position, time - self._seen_at
        step = self.progress_of(motion)
        if not self.is_lost:  # a belief that passed the end of a drive would leave the map
            step = min(step, route.along(self.leg.last) - route.along(before))
        self._since_sure += step
        expected = route.position_at(route.along(before) + step)
        if time > self._chosen_at + FOLLOWER.parting_s:
            self._not_taken = np.zeros(0, int)
        if pose is not None and self.localizer.locate(pose, self._not_taken):
            self.is_confirmed, self._sighting = True, sighting
            self._follow_pose(pose, expected)
        else:
            is_standing = abs(motion.metres) <= FOLLOWER.standing * route.top_speed * seconds
            self.is_confirmed = self._localize(sighting, time, step, is_standing)
            self._resolve(expected, sighting)
            self._follow_heading(before, motion, since_seen)
        self._judge(time, abs(step))
