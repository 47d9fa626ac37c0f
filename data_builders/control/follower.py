"""Following a vehicle along a taught route: where it is, when it is lost, and when it has found the route again."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from data_builders.control.odometry import Motion
from data_builders.control.route import Route
from data_builders.geometry import FloatArray, IntArray, to_ego_frame, wrap_angle
from data_builders.places.localizer import KNOWN_FROM, Belief, FilterSettings, Fix, Localizer
from data_builders.places.shift import edge_spectrum

LOST_BELOW = 0.1  # a place that was known is given up only here, so that the status does not flicker
_FRAME_S = 0.08  # a faster camera's other frames add nothing
_FROZEN_S = 0.5  # until then, the same frame again is taken to come from a slow camera
_FOUND_FOR_S = 0.25
_REJOINING_S = 1.5
_PARTING_S = 5.0  # after the last choice at a fork, by when the ways no longer look alike
_HEADING_S, _WILD_SHIFT = 0.3, 0.2  # how soon shifts outweigh odometry, and the most radians that one is believed
_SHEAR_S = 0.3  # over which shears are averaged
_SHEAR_GAIN = 0.5  # the radians of heading that a shear of one width is worth
_CALIBRATED_AFTER_S, _MOST_SCALE_ERROR = 5.0, 0.1  # of driving, after which the places count as much as odometry
_EXPECTED, _UNCONTRADICTED = 0.2, 0.9
"""Before a standing vehicle looks: the probability that it is at a start, or where odometry puts it. The second holds
if it became lost by seeing nothing, and not by seeing something else."""
_CHECKS, _CHECKED = 4, 0.95  # how many matches are checked edge by edge, and the probability if any passes
_SHARP = FilterSettings(most_evidence=10.0)
"""A standing vehicle's one view must be able to outweigh a large map. And steering needs to tell neighbouring keyframes
apart, also where all of them match well."""


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation is a camera frame with the descriptors that the localizer matches."""

    image: Image.Image
    views: FloatArray
    is_repeated: bool
    """The same picture as before, though the vehicle has moved."""


@dataclass(frozen=True, eq=False)
class Branch:
    """The way to take at a fork."""

    keyframe: int
    ahead: float
    """The vehicle is that many metres past that keyframe of a drive that took it."""
    others: IntArray
    """The keyframes along the other ways."""


class RouteFollower:
    def __init__(self, route: Route) -> None:
        self.route, self.localizer = route, Localizer(route.places, _SHARP)
        self.fix: Fix | None = None
        self.position = self._along = 0.0
        self._heading = self._shear = 0.0
        self.is_lost = True
        self.is_confirmed = False
        """Whether the last frame agreed with the belief. If not, its shift means nothing."""
        starts = route.starts
        self._last_sure = Belief(starts.astype(float), np.full(len(starts), 1 / len(starts)), 1.0)
        self._since_sure, self._expected = 0.0, _EXPECTED
        self._seen_at = self._doubted_at = -np.inf
        self._spectrum: FloatArray | None = None
        self._not_taken, self._chosen_at = np.zeros(0, int), -np.inf
        self._mapped_m = self._measured_m = _CALIBRATED_AFTER_S * route.top_speed

    @property
    def probability(self) -> float:
        return 0.0 if self.fix is None else self.fix.probability

    @property
    def heading_error(self) -> float:
        """How far left the vehicle heads of the teacher at this position. Being left of the teacher adds to it."""
        return self._heading + _SHEAR_GAIN * self._shear

    @property
    def odometry_scale(self) -> float:
        """The route's metres for each of the odometry's, as far as the places that were passed have shown."""
        return min(max(self._mapped_m / self._measured_m, 1 - _MOST_SCALE_ERROR), 1 + _MOST_SCALE_ERROR)

    def copy(self) -> "RouteFollower":
        """As it is now, for another thread to read."""
        frozen = copy.copy(self)
        frozen.localizer = copy.copy(self.localizer)
        return frozen

    def remaining(self) -> float:
        """The metres to the route's end: the median, since laps of one circuit are each a hypothesis."""
        belief = self.localizer.belief
        return float(
            np.quantile(self.route.remaining(belief.positions), 0.5, weights=belief.weights, method="inverted_cdf")
        )

    def seen_from(self, keyframe: int, position: float) -> tuple[float, float]:
        """The metres by which the vehicle is past that keyframe, and how far left of its view the vehicle looks.

        `position` is the hypothesis at that keyframe. It counts unless the keyframe is next to the likeliest one.
        """
        position = self.position if abs(keyframe - self.position) < 1 else position
        ahead = float(self.route.axis.at(np.array([position]))[0] - self.route.axis.values[keyframe])
        return ahead, self.heading_error + self.route.turn(keyframe, position)

    def take(self, branch: Branch, time: float, travelled: float = 0.0) -> None:
        """Follow that way's drive, though another may look more like today. It was found `travelled` metres ago."""
        self._not_taken, self._chosen_at = branch.others, time
        if round(self.position) in branch.others:
            axis = self.route.axis
            self._along = axis.values[branch.keyframe] + branch.ahead + travelled
            positions, _ = axis.positions(np.array([self._along]))
            self.position, self.localizer.belief = positions[0], Belief(positions, np.ones(1), self.probability)

    def _follow_heading(self, before: float, motion: Motion, seconds: float) -> None:
        """A complementary filter: odometry carries the heading from frame to frame, and each shift corrects it."""
        route, keyframe, along = self.route, round(self.position), self._along
        self._along = float(route.axis.at(np.array([self.position]))[0])
        moved = abs(self._along - along)
        has_jumped = moved > 2 * route.axis.tolerance
        if not has_jumped and self.probability > KNOWN_FROM and not self.is_lost:
            self._mapped_m, self._measured_m = self._mapped_m + self._along - along, self._measured_m + motion.metres
        self._heading += motion.turn - (0.0 if has_jumped else route.turn(before, self.position))
        has_view = self.is_confirmed and route.places.keyframes[keyframe].image is not None
        if self.fix is None or self._spectrum is None or not has_view:
            self._shear *= math.exp(-moved / route.top_speed / _REJOINING_S)
            return
        shear = route.places.shear_from(keyframe, self._spectrum, self.fix.shift)
        self._shear += (1 - math.exp(-min(seconds, _SHEAR_S) / _SHEAR_S)) * (shear - self._shear)
        surprise = self.fix.shift * route.places.field_of_view - route.turn(keyframe, self.position) - self._heading
        if not self.is_lost:
            surprise = (1 - math.exp(-seconds / _HEADING_S)) * min(max(surprise, -_WILD_SHIFT), _WILD_SHIFT)
        self._heading += surprise

    def _look_around(self, sighting: Observation, spectrum: FloatArray) -> None:
        """Standing still shows no new view, so each frame is weighed alone."""
        probe = Localizer(self.route.places, _SHARP)
        probe.reset(Belief(self._last_sure.positions, self._last_sure.weights, self._expected))
        probe.update(sighting.views, self._since_sure)
        belief = probe.belief
        best = belief.keyframes[:_CHECKS].tolist()
        passed = [rank for rank, keyframe in enumerate(best) if self.route.places.is_same_picture(keyframe, spectrum)]
        if passed:
            weights = belief.weights[passed]
            belief = Belief(belief.positions[passed], weights / weights.sum(), max(belief.on_map, _CHECKED))
        self.localizer.reset(belief)
        self.localizer.support = belief.on_map - KNOWN_FROM  # with one view, the probability alone decides

    def _localize(self, sighting: Observation | None, time: float, travelled: float, is_standing: bool) -> bool:
        """False if there was no new frame to weigh."""
        waits_for = _FROZEN_S if sighting is None or sighting.is_repeated else _FRAME_S
        if time - self._seen_at < waits_for:
            self.localizer.advance(travelled)
            return False
        if sighting is None or sighting.is_repeated:
            self.localizer.update(np.zeros((1, self.route.places.descriptor.size), np.float32), travelled)
            return False
        self._seen_at, self._spectrum = time, edge_spectrum(sighting.image)
        if self.is_lost and is_standing:
            self._look_around(sighting, self._spectrum)
            return True
        before = self.localizer.belief
        self.localizer.update(sighting.views, travelled, excluded=self._not_taken)
        is_doubted = self.localizer.support < 0 and not self.is_lost
        if is_doubted and self.route.places.is_same_picture(round(self.position), self._spectrum):
            self.localizer.belief, self.localizer.support = before, 0.0
            self.localizer.advance(travelled)
        return True

    def _heading_by_position(self, pose: FloatArray) -> float:
        """How far left the vehicle heads of a point a little way along the route."""
        keyframes, near = self.route.places.keyframes, round(self.position)
        taught = np.array(keyframes[near].pose)
        along, left = to_ego_frame(pose[:2], taught)
        (self.position,), _ = self.route.axis.positions(np.array([self.route.axis.values[near] + along]))
        self._along, turned = self.route.axis.values[near] + along, self.route.turn(near, self.position)
        left -= along * turned / 2
        return float(wrap_angle(pose[2] - taught[2] - turned) + np.arctan(left / self.route.top_speed / _REJOINING_S))

    def update(self, sighting: Observation | None, time: float, motion: Motion, pose: FloatArray) -> None:
        """`pose` is read only for a route that is known by position."""
        before, seconds, is_standing = self.position, time - self._seen_at, motion.is_standing
        travelled = motion.metres * self.odometry_scale
        self._since_sure += travelled
        if time > self._chosen_at + _PARTING_S:
            self._not_taken = np.zeros(0, int)
        is_located = self.route.by_position and self.localizer.locate(pose, self._not_taken)
        if is_located:
            self.is_confirmed, self._spectrum = True, None if sighting is None else edge_spectrum(sighting.image)
        else:
            self.is_confirmed = self._localize(sighting, time, travelled, is_standing) and self.localizer.support >= 0
        self.fix = self.localizer.fix(self._spectrum)
        if self.fix is not None:
            self.position, _ = self.localizer.place()
        if is_located:
            self._heading, self._shear = self._heading_by_position(pose), 0.0
        else:
            self._follow_heading(before, motion, seconds)
        if self.probability < KNOWN_FROM:
            self._doubted_at = time
            if not self.is_lost and self.probability < LOST_BELOW:
                is_blind = sighting is None or sighting.is_repeated
                self.is_lost, self._expected = True, _UNCONTRADICTED if is_blind else _EXPECTED
        elif self.is_confirmed:
            self.is_lost &= time - self._doubted_at < _FOUND_FOR_S
            if not self.is_lost:
                self._last_sure, self._since_sure = self.localizer.belief, 0.0
