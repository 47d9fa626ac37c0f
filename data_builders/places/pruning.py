"""Choosing the stretches that cover every place of a map once, twice, and so on."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from data_builders.places.passes import Meetings, Pass, seconds_of

_NEW_S = 3.0  # a shorter stretch that is not recognised is a lapse of the localizer
_MARGIN_S = 4.0
_MOST_OF_IT = 0.5


def _between(whole: Pass, start: float, end: float) -> list[Pass]:
    part = Pass(whole.places, [keyframe for keyframe in whole.recorded if start <= seconds_of(keyframe) <= end])
    return [part] if part.keyframes else []


def _needed(each: Pass, cover: Sequence[Pass]) -> tuple[float, float] | None:
    """The seconds from the first to the last of its places that neither `cover` nor its own earlier laps show."""
    meetings, is_new = Meetings([*cover, each]), []
    for row, visits in enumerate(meetings.along(each, own_laps=True)):
        is_new.append(not ((visits[:, 0] < len(cover)) | (visits[:, 1] < row)).any())
    runs = [each.times[list(rows)] for new, rows in groupby(range(len(is_new)), is_new.__getitem__) if new]
    runs = [run for run in runs if np.ptp(run) >= _NEW_S or len(run) == len(is_new)]
    return (runs[0][0] - _MARGIN_S, runs[-1][-1] + _MARGIN_S) if runs else None


def covers(ranked: Sequence[Pass]) -> Iterator[list[Pass]]:
    """Each holds every place that the earlier ones left. Of two passes of a place, it takes the first of `ranked`.

    A pass is kept in one piece, or whole if most of it is needed, since a driver stops where a stretch ends.
    """
    waiting = list(ranked)
    while waiting:
        cover, left = list[Pass](), []
        for each in waiting:
            needed = _needed(each, cover) or (None if cover else (-np.inf, np.inf))
            if needed is None:
                left.append(each)
            elif np.ptp(np.clip(needed, each.times[0], each.times[-1])) >= _MOST_OF_IT * np.ptp(each.times):
                cover.append(each)
            else:
                cover += _between(each, *needed)
                left += _between(each, -np.inf, needed[0] - 1e-6) + _between(each, needed[1] + 1e-6, np.inf)
        yield cover
        waiting = left
