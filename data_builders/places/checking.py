"""Finding a drive that contradicts its own frames, or the other drives at the same places."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from data_builders.places.passes import Meetings, Pass

_FEWEST_MEETINGS = 12
_LEAST_BEND = 0.1  # radians, as a standard deviation: on a straight road, all drives agree
_CONTRADICTS, _CLEARLY = 0.25, 0.25  # a correlation of two drives' bends, and a difference of two with their frames
_CONFIRMS = 0.7


@dataclass(frozen=True)
class Verdict:
    drive: str
    agreements: dict[str, float]
    """With each drive that it meets on bends: the correlation of how the two turned."""
    fault: str | None


def _agreements(meetings: Meetings, followed: Pass) -> dict[Pass, float]:
    bends = defaultdict(list)
    for own, visits in zip(followed.bends, meetings.along(followed), strict=True):
        for number, row in visits.tolist():
            bends[meetings.passes[number]].append((own, meetings.passes[number].bends[row]))
    pairs = {other: np.array(both).T for other, both in bends.items() if len(both) >= _FEWEST_MEETINGS}
    return {
        other: float(np.corrcoef(both)[0, 1]) for other, both in pairs.items() if both.std(axis=1).min() > _LEAST_BEND
    }


def _fits_its_frames(each: Pass) -> float:
    return 0.0 if each.alignment is None else each.alignment.as_recorded


def _fault(each: Pass, agreements_of: Callable[[Pass], dict[Pass, float]]) -> str | None:
    if each.alignment is not None and each.alignment.fault:
        return each.alignment.fault
    sound = {other: r for other, r in agreements_of(each).items() if not (other.alignment and other.alignment.fault)}
    # A few wrong matches can look like a contradiction, so it must also show when the other drive is followed.
    against = [
        other for other, r in sound.items() if r < _CONTRADICTS and agreements_of(other).get(each, r) < _CONTRADICTS
    ]
    is_outvoted = len(against) > max(len(sound) / 2, 1) and max(sound.values()) < _CONFIRMS
    fits_worse = len(against) == len(sound) == 1 and _fits_its_frames(each) < _fits_its_frames(against[0]) - _CLEARLY
    if is_outvoted or fits_worse:
        return f"it turns otherwise than {', '.join(other.name for other in against[:3])} at the same places"
    return None


def check_passes(passes: Sequence[Pass], checked: Sequence[Pass]) -> list[Verdict]:
    """A verdict on each of `checked`, from its frames and from the others of `passes`."""
    meetings, verdicts = Meetings(passes) if len(passes) > 1 else None, []

    @cache
    def agreements_of(each: Pass) -> dict[Pass, float]:
        return {} if meetings is None else _agreements(meetings, each)

    for each in checked:
        named = {other.name: round(correlation, 2) for other, correlation in agreements_of(each).items()}
        verdicts.append(Verdict(each.name, named, _fault(each, agreements_of)))
    return verdicts
