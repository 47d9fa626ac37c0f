"""The plans to choose among: one for each way, and the usual deviations from the likeliest."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from data_builders.drives.clip import Clip, future_from_positions
from data_builders.drives.road_users import RoadUser
from data_builders.geometry import FloatArray
from kept.planning.checks import behind
from kept.planning.conflicts import conflicts_of, give_way
from kept.planning.plans import Candidate, Plan
from kept.planning.uncertainty import COVERAGE, DEVIATIONS, Radii, spread_of
from kept.retrieval.branches import RetrievedBranch
from kept.retrieval.draft import Draft
from kept.trajectories.feasibility import Limits, violation
from kept.trajectories.paths import deviated

MOST = 6
_DISTINCT = 0.25  # of the spread, at the last step


def _distinct(candidates: Sequence[Candidate], apart: float) -> list[Candidate]:
    """One that ends within `apart` metres of an earlier one adds its probability to that."""
    kept: list[Candidate] = []
    for candidate in candidates:
        gaps = [np.linalg.norm(other.trajectory[-1, :2] - candidate.trajectory[-1, :2]) for other in kept]
        if kept and (min(gaps) < apart or len(kept) == MOST):
            nearest = int(np.argmin(gaps))
            kept[nearest] = kept[nearest]._replace(probability=kept[nearest].probability + candidate.probability)
        else:
            kept.append(candidate)
    return kept


def candidates_of(
    ways: Sequence[Candidate], spread: FloatArray, calibration: Radii, is_possible: Callable[[FloatArray], bool]
) -> tuple[Candidate, ...]:
    """The likeliest first. `spread` is that of the first of `ways`."""
    (plan, probability), *others = ways
    varied = []
    for kind in 1 + np.argsort(-calibration.shares[1:]):
        trajectory = future_from_positions(deviated(plan[:, :2], DEVIATIONS[kind] * spread[:, None]))
        share = probability * float(calibration.shares[kind])
        varied.append(Candidate(trajectory if is_possible(trajectory) else plan, share))
    own = Candidate(plan, probability * float(calibration.shares[0]))
    distinct = _distinct([own, *others, *varied], max(_DISTINCT * float(spread[-1]), 1e-3))
    return tuple(sorted(distinct, key=lambda candidate: -candidate.probability))


def clear_of(plan: Plan, users: Sequence[RoadUser], footprint: tuple[float, float] | None = None) -> Plan:
    """With a trajectory that gives way to `users`, and its conflicts. One that brakes takes the first plan's place."""
    wished, candidates = plan.trajectory[:, :2], list(plan.candidates)
    others = [candidate.trajectory[:, :2] for candidate in candidates]
    chosen = give_way(wished, others, users, footprint)
    conflicts = conflicts_of(chosen, users, footprint=footprint)
    if chosen is wished:
        return replace(plan, conflicts=conflicts)
    trajectory = next((each.trajectory for each, path in zip(candidates, others, strict=True) if path is chosen), None)
    if trajectory is None:
        trajectory = future_from_positions(chosen)
        candidates = [c._replace(trajectory=trajectory) if c.trajectory is plan.trajectory else c for c in candidates]
    wished_for = conflicts_of(wished, users, footprint=footprint)
    avoided = tuple(each for each in wished_for if all(each.id != other.id for other in conflicts))
    return replace(plan, trajectory=trajectory, candidates=tuple(candidates), conflicts=conflicts, avoided=avoided)


def with_choices(
    clip: Clip, branches: list[RetrievedBranch], plans: list[Plan], draft: Draft, calibration: Radii, limits: Limits
) -> Plan:
    """Return the first of `plans`, one for each branch, with its radii, its alternatives and its conflicts."""
    plan = plans[0]
    spread = spread_of(clip.history, plan.trajectory[:, :2], draft)
    each_way = [Candidate(each.trajectory, way.probability) for way, each in zip(branches, plans, strict=True)]

    def is_possible(trajectory: FloatArray) -> bool:
        return (
            not violation(trajectory, clip.history, limits) and behind(trajectory, plan.obstacles or ()) is trajectory
        )

    candidates = candidates_of(each_way, spread, calibration, is_possible)
    radii = calibration.factors * spread
    for trajectory, probability in each_way[1:]:
        if probability > 1 - COVERAGE:  # the radius must hold that way too
            radii = np.maximum(radii, np.linalg.norm((trajectory - plan.trajectory)[:, :2], axis=1) + spread)
    plan = replace(plan, candidates=candidates, uncertainty=np.maximum.accumulate(radii))
    return plan if clip.forecasts is None else clear_of(plan, clip.forecasts, clip.footprint)
