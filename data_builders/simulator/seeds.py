"""The SOURCE `sim:<seed>`."""

import re

from data_builders.errors import InputError

_MAX_SEEDS = 100_000


def simulated_seeds(source: str) -> range:
    match = re.fullmatch(r"sim:(\d{1,18})(?:-(\d{1,18}))?", source)
    seeds = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(seeds) <= _MAX_SEEDS:
        raise InputError(f"{source}: write sim:<seed>, or sim:<first>-<last> for up to {_MAX_SEEDS} drives.")
    return seeds
