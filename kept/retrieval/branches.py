"""Forks: a place from which the remembered drives went different ways."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from data_builders.drives.clip import PAST_TIMES, constant_velocity, future_from_positions, spans_overlap
from data_builders.drives.manoeuvres import command_of
from data_builders.geometry import FloatArray, IntArray, rotation
from data_builders.places.axis import SAME_VIEW
from kept.planning.plans import Plan
from kept.retrieval.exemplars import BELIEVED, SHIFT_GAIN, Exemplar, Recalled, obeying
from kept.trajectories.paths import distances_along, points_along

_SURE = 0.9
_APART_RAD = 0.15  # between two ways' bearings, and no visit between them
_PARTED_S = (2.0, 6.0)  # after a fork, when its ways show different things
_SAME_APPROACH = 0.2  # radians, of the way that led here
_SHORTEST_EXIT = 0.25  # of the longest
_LEAST_RECOGNITION, _IN_OTHER_LIGHT = 0.6, 0.2  # of the likeliest visit's


@dataclass(frozen=True, eq=False)
class Way:
    recalled: Recalled
    """The exemplars that speak for it."""
    probability: float = 1.0
    command: str | None = None
    """What the model is told, so that its own plan goes this way too."""
    road: FloatArray | None = None
    """At a fork, the positions (n, 2) along this branch."""

    def followed_by(self, plan: Plan) -> Plan:
        """At a fork, a plan that strays from its branch keeps its speeds and takes the path that was driven there.

        The frames do not show which branch is wanted, so a model's own plan may pull towards the other.
        """
        if self.road is None or plan.fallback:
            return plan
        planned = plan.trajectory[:, :2]
        level = points_along(self.road, distances_along(planned))
        if np.linalg.norm(level[-1] - planned[-1]) <= _APART_RAD / 2 * np.linalg.norm(level[-1]):
            return plan
        return replace(plan, trajectory=future_from_positions(level))


def _visits(exemplars: Sequence[Exemplar]) -> list[list[Exemplar]]:
    """Those that were found by place, in groups that are one pass through it. The likeliest come first."""
    visits: list[list[Exemplar]] = []
    for each in sorted((each for each in exemplars if each.probability), key=lambda each: -(each.probability or 0)):
        clip = each.clip
        same = (v for v in visits if v[0].clip.drive == clip.drive and spans_overlap(v[0].clip.time, clip.time))
        if (visit := next(same, None)) is None:
            visits.append([each])
        else:
            visit.append(each)
    return visits


def _approach_and_exit(exemplar: Exemplar) -> list[FloatArray]:
    """Both lead away from the place, in the exemplar's own heading."""
    turn = rotation(-exemplar.misalignment())
    return [-exemplar.path()[len(PAST_TIMES) - 2 :: -1] @ turn, exemplar.road() @ turn]


def _length(path: FloatArray) -> float:
    return float(distances_along(path)[-1])


def _bearings(paths: Sequence[FloatArray], reach: float) -> FloatArray:
    """Of each path, after that many metres."""
    x, y = np.concatenate([points_along(path, np.array([reach])) for path in paths]).T
    return np.arctan2(y, x)


def _of_this_place(visits: list[list[Exemplar]]) -> list[list[Exemplar]]:
    """Those that look enough like the present view. The likeliest of another day's drive may look less so."""
    recognitions = [max(each.recognition or 0.0 for each in visit) for visit in visits]
    shares = [_LEAST_RECOGNITION] * len(visits)
    if others := [row for row, visit in enumerate(visits) if visit[0].clip.drive != visits[0][0].clip.drive]:
        shares[others[0]] = _IN_OTHER_LIGHT
    rows = [row for row in range(1, len(visits)) if recognitions[row] >= shares[row] * recognitions[0]]
    return [visits[row] for row in (0, *rows)]


def _are_laps(one: Exemplar, other: Exemplar) -> bool:
    """Whether one drive passed here twice and went on alike, however far its odometry has the two paths apart.

    One drive has one light, so its views can be compared. They must show that it parted.
    """
    if one.clip.drive != other.clip.drive or one.recognition is None or one.onward is None or other.onward is None:
        return False
    for this, that in permutations((one.onward(), other.onward())):
        parted = this.views[(this.seconds > _PARTED_S[0]) & (this.seconds <= _PARTED_S[1])]
        if not (len(parted) and len(that.views)) or (parted @ that.views.T).max(axis=1).mean() >= SAME_VIEW:
            return True
    return False


def _with_laps_joined(groups: Sequence[IntArray], visits: list[list[Exemplar]]) -> list[IntArray]:
    """`groups` hold rows of `visits`."""
    joined: list[IntArray] = []
    for group in groups:
        for number, earlier in enumerate(joined):
            if any(_are_laps(visits[one][0], visits[other][0]) for one, other in product(earlier, group)):
                joined[number] = np.concatenate([earlier, group])
                break
        else:
            joined.append(group)
    return joined


def _forks(recalled: Recalled, reach: float) -> list[tuple[float, list[list[Exemplar]]]]:
    """For each way from right to left, its bearing and the visits that took it."""
    visits = _visits(recalled)
    # Where the localizer is in doubt, the visits are of different places, and their roads differ for that reason.
    if len(visits) < 2 or (visits[0][0].query_pose is None and visits[0][0].on_map < _SURE):
        return []
    if max(visit[0].belief() or 0.0 for visit in visits[:2]) < BELIEVED:
        return []
    visits = _of_this_place(visits)
    approaches, exits = zip(*(_approach_and_exit(visit[0]) for visit in visits), strict=True)
    came_from = _bearings(approaches, max(map(_length, approaches)))
    # A visit that came another way is of another place, and one that ended here shows no way.
    is_telling = abs(came_from - came_from[0]) < _SAME_APPROACH
    reach = max(reach, *(_length(visits[row][0].path()[len(PAST_TIMES) :]) for row in np.flatnonzero(is_telling)))
    lengths = np.minimum([_length(path) for path in exits], reach)
    rows = np.flatnonzero(is_telling & (lengths >= _SHORTEST_EXIT * lengths[is_telling].max()))
    bearings = _bearings([exits[row] for row in rows], lengths[rows].max())
    order = np.argsort(bearings)
    apart = np.split(order, np.flatnonzero(np.diff(bearings[order]) > _APART_RAD) + 1)
    groups = _with_laps_joined(apart, [visits[row] for row in rows])
    return [(float(bearings[group].mean()), [visits[row] for row in sorted(rows[group])]) for group in groups]


def reach_at(history: FloatArray) -> float:
    """The metres that a vehicle with that past covers in 3 s, if it keeps its speed."""
    return _length(constant_velocity(history)[:, :2])


def ways_of(recalled: Recalled, command: str | None = None, reach: float = 0.0) -> list[Way]:
    """The ways that the memory knows from here, the likeliest first. With a `command`, only the one that obeys it.

    At a fork, left is the way that is furthest left, even if the whole road bends to the right. Ways are told apart
    as far ahead as the fastest pass came in 3 s, or after `reach` metres if that is further.
    """
    forks = _forks(recalled, reach)
    if len(forks) < 2:
        return [Way(Recalled(obeying(recalled, command), recalled.place), command=command)]
    if command is not None:
        straightest = min(forks, key=lambda fork: abs(fork[0]))
        forks = [{"right": forks[0], "left": forks[-1], "straight": straightest}[command]]
    # The localizer's odds tell which pass looks more like today's, and little about which way is wanted.
    shares = [sum((visit[0].probability or 0.0) ** 0.25 for visit in visits) for _, visits in forks]
    ways = []
    for (_, visits), share in zip(forks, shares, strict=True):
        members, best = {each for visit in visits for each in visit}, visits[0][0]
        told = command_of(best.path() @ rotation(-best.misalignment()))
        members.update(obeying([each for each in recalled if each.probability is None], told))
        speaking_for_it = Recalled([each for each in recalled if each in members], recalled.place)
        road = best.road() @ rotation((SHIFT_GAIN - 1) * best.misalignment())
        ways.append(Way(speaking_for_it, share / sum(shares), told, road))
    return sorted(ways, key=lambda way: -way.probability)
