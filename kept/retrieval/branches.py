"""Forks: a place from which the remembered drives went different ways."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from data_builders.drives.clip import constant_velocity, future_from_positions, spans_overlap
from data_builders.drives.manoeuvres import command_of
from data_builders.geometry import FloatArray, IntArray, rotation
from data_builders.places.axis import SAME_VIEW
from kept.retrieval.alignment import ALIGNMENT, PRESENT, level_paths, road_of
from kept.retrieval.exemplars import Exemplar, Retrieved
from kept.trajectories.paths import distances_along, points_along


@dataclass(frozen=True)
class ForkSettings:
    """They were chosen on simulated forks, and on recorded laps that have none."""

    apart: float = 0.15
    """The radians between two branches' bearings, with no visit between them."""
    parted_after: tuple[float, float] = (2.0, 6.0)
    """The seconds after a fork in which its branches show different things."""
    unlike_views: float = SAME_VIEW / 3
    """Two laps have parted if their later views are less alike than this, which is what chance gives."""
    same_approach: float = 0.2
    """The most radians between the ways on which two visits came here."""
    shortest_exit: float = 0.25
    """The share of the longest exit that a visit must have driven, to show a branch."""
    least_similarity: float = 0.2
    """What one of the two likeliest visits must have to the query. The localizer can be sure by odometry alone."""
    least_probability: float = 1e-5
    """What the localizer must give a visit. It leaves more to a pass in other light, and less to look-alike places."""
    least_recognition: float = 0.6
    """The share of the likeliest visit's similarity to the present view that another visit must have."""
    in_other_light: float = 0.2
    """The same for the likeliest visit of another drive."""


FORKS = ForkSettings()


@dataclass(frozen=True, eq=False)
class RetrievedBranch:
    """One way that the remembered drives went from here. Away from a fork there is just one."""

    retrieved: Retrieved
    """The exemplars that took it."""
    probability: float = 1.0
    command: str | None = None
    """What the model is told, so that its plan goes this way too."""
    road: FloatArray | None = None
    """At a fork, the positions (n, 2) along this branch."""

    def hold(self, trajectory: FloatArray) -> FloatArray:
        """At a fork, a trajectory that strays from this branch keeps its speeds and takes the path that was driven.

        The frames do not show which branch is wanted, so a model may pull towards the other.
        """
        if self.road is None:
            return trajectory
        level = points_along(self.road, distances_along(trajectory[:, :2]))
        if np.linalg.norm(level[-1] - trajectory[-1, :2]) <= FORKS.apart / 2 * np.linalg.norm(level[-1]):
            return trajectory
        return future_from_positions(level)


def nearest_branch(branches: Sequence[RetrievedBranch], trajectory: FloatArray) -> RetrievedBranch:
    """Return the branch that `trajectory` took."""
    return min(branches, key=lambda branch: float(np.linalg.norm(branch.hold(trajectory) - trajectory)))


def obeying(exemplars: Sequence[Exemplar], command: str | None) -> list[Exemplar]:
    """Return the exemplars that went the commanded way."""
    if command is None:
        return list(exemplars)
    parts = zip(exemplars, *level_paths(exemplars), strict=True)
    return [exemplar for exemplar, path, angle in parts if command_of(path @ rotation(angle)) == command]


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


def _length(path: FloatArray) -> float:
    return float(distances_along(path)[-1])


def _bearings(paths: Sequence[FloatArray], reach: float) -> FloatArray:
    """Of each path, after that many metres."""
    x, y = np.concatenate([points_along(path, np.array([reach])) for path in paths]).T
    return np.arctan2(y, x)


def _of_this_place(visits: list[list[Exemplar]]) -> list[list[Exemplar]]:
    """Those that look enough like the present view. The likeliest of another day's drive may look less so."""
    recognitions = [max(each.recognition or 0.0 for each in visit) for visit in visits]
    shares = [FORKS.least_recognition] * len(visits)
    if others := [row for row, visit in enumerate(visits) if visit[0].clip.drive != visits[0][0].clip.drive]:
        shares[others[0]] = FORKS.in_other_light
    rows = [row for row in range(1, len(visits)) if recognitions[row] >= shares[row] * recognitions[0]]
    rows = [row for row in rows if (visits[row][0].probability or 0.0) >= FORKS.least_probability]
    return [visits[row] for row in (0, *rows)]


def _are_laps(one: Exemplar, other: Exemplar) -> bool:
    """Whether one drive passed here twice and went on alike, however far its odometry has the two paths apart.

    One drive has one light, so its views can be compared. They must show that it parted.
    """
    if (
        one.clip.drive != other.clip.drive
        or one.recognition is None
        or one.road_ahead is None
        or other.road_ahead is None
    ):
        return False
    for this, that in permutations((one.road_ahead(), other.road_ahead())):
        parted = this.views[(this.seconds > FORKS.parted_after[0]) & (this.seconds <= FORKS.parted_after[1])]
        if not (len(parted) and len(that.views)) or (parted @ that.views.T).max(axis=1).mean() >= FORKS.unlike_views:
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


def _forks(retrieved: Retrieved, reach: float) -> list[tuple[float, list[list[Exemplar]]]]:
    """For each branch from right to left, return its bearing and the visits that took it."""
    # Where the localizer is in doubt, the visits are of different places, and their roads differ for that reason.
    if not retrieved.is_known or len(visits := _visits(retrieved)) < 2:
        return []
    if all(best.recognition is not None and best.similarity < FORKS.least_similarity for best, *_ in visits[:2]):
        return []
    visits = _of_this_place(visits)
    paths, _ = level_paths([visit[0] for visit in visits])
    approaches, exits = list(-paths[:, PRESENT - 1 :: -1]), [road_of(visit[0]) for visit in visits]
    came_from = _bearings(approaches, max(map(_length, approaches)))
    # A visit that came another way is of another place, and one that ended here shows no way.
    is_telling = abs(came_from - came_from[0]) < FORKS.same_approach
    reach = max(reach, *(_length(path[PRESENT + 1 :]) for path in paths[is_telling]))
    lengths = np.minimum([_length(path) for path in exits], reach)
    rows = np.flatnonzero(is_telling & (lengths >= FORKS.shortest_exit * lengths[is_telling].max()))
    bearings = _bearings([exits[row] for row in rows], lengths[rows].max())
    order = np.argsort(bearings)
    # Visits came along one road, so what they differ by there is an error of heading or place, which they keep ahead.
    error = abs(np.diff(came_from[rows][order]))
    apart = np.split(order, np.flatnonzero(np.diff(bearings[order]) > FORKS.apart + error) + 1)
    groups = _with_laps_joined(apart, [visits[row] for row in rows])
    return [(float(bearings[group].mean()), [visits[row] for row in sorted(rows[group])]) for group in groups]


def branches_of(retrieved: Retrieved, history: FloatArray, command: str | None = None) -> list[RetrievedBranch]:
    """Return the branches that the memory knows from here, the likeliest first, or the one that obeys `command`.

    At a fork, left is the branch that is furthest left, even if the whole road bends to the right. Branches are told
    apart as far ahead as the fastest pass came in 3 s, or as a vehicle with that `history` will, if that is further.
    """
    forks = _forks(retrieved, _length(constant_velocity(history)[:, :2]))
    if len(forks) < 2:
        return [RetrievedBranch(retrieved.only(obeying(retrieved, command)), command=command)]
    if command is not None:
        straightest = min(forks, key=lambda fork: abs(fork[0]))
        forks = [{"right": forks[0], "left": forks[-1], "straight": straightest}[command]]
    # The localizer's odds tell which pass looks more like today's, and little about which way is wanted.
    shares = [sum((visit[0].probability or 0.0) ** 0.25 for visit in visits) for _, visits in forks]
    branches = []
    for (_, visits), share in zip(forks, shares, strict=True):
        members, best = {each for visit in visits for each in visit}, visits[0][0]
        (path,), (misalignment,) = level_paths([best])
        told = command_of(path)
        members.update(obeying([each for each in retrieved if not each.is_by_place], told))
        road = road_of(best) @ rotation(ALIGNMENT.turn_share * misalignment)
        taking_it = retrieved.only(each for each in retrieved if each in members)
        branches.append(RetrievedBranch(taking_it, share / sum(shares), told, road))
    return sorted(branches, key=lambda branch: -branch.probability)
