"""The SOURCE `sim:<seed>`, and `sim:route<seed>/<pass>` with its kin, such as `sim:course`."""

import re

from data_builders.errors import InputError

_MAX_SEEDS = 100_000
ROOMS, ROOM_GOALS = "sim:rooms", ("kitchen", "dock")


def simulated_seeds(source: str, prefix: str = "sim:") -> range:
    match = re.fullmatch(rf"{prefix}(\d{{1,18}})(?:-(\d{{1,18}}))?", source)
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(seeds) <= _MAX_SEEDS:
        raise InputError(f"{source}: write {prefix}<seed>, or {prefix}<first>-<last> for up to {_MAX_SEEDS} drives.")
    return seeds


def is_route(source: str) -> bool:
    return source.startswith(("sim:route", "sim:course", "sim:recovery"))


def is_recovery(drive: str) -> bool:
    """Whether that is the name of a drive of `sim:recovery-route` or `sim:recovery-course`."""
    return bool(re.fullmatch(r"sim-\w+/recovery\d+", drive))


def road_kind(source: str) -> str:
    kinds = "course", "junction", "recovery-circuit", "recovery-course", "recovery-route"
    return next((kind for kind in kinds if source.startswith(f"sim:{kind}")), "route")


def simulated_passes(source: str) -> list[tuple[int, int]]:
    """The road's seed and the pass's number, for each drive that `source` names."""
    kind = road_kind(source)
    match = re.fullmatch(rf"sim:{kind}(\d{{1,18}})(?:-(\d{{1,18}}))?/(\d{{1,9}})(?:-(\d{{1,9}}))?", source)
    if match:
        routes = range(int(match[1]), int(match[2] or match[1]) + 1)
        passes = range(int(match[3]), int(match[4] or match[3]) + 1)
        if 0 < len(routes) * len(passes) <= _MAX_SEEDS:
            return [(route, number) for route in routes for number in passes]
    raise InputError(
        f"{source}: write sim:{kind}<seed>/<pass>, such as sim:{kind}7/0. Either number may be a range, as in "
        f"sim:{kind}0-9/0-2, for up to {_MAX_SEEDS} drives."
    )
