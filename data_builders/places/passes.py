"""A map's drives at about 2 Hz, and where each of them meets the others."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from data_builders.geometry import FloatArray, IntArray, direction
from data_builders.places.descriptors import VIEW_SHIFTS
from data_builders.places.keyframes import Keyframe
from data_builders.places.place_map import PlaceMap, describe_frames
from data_builders.places.video_sync import Alignment, measure_alignment

UNTIMED_FRAME_S = 0.1
_SPACING_S, _SURE = 0.45, 0.8
_SAME_VISIT_S = 6.0


def seconds_of(keyframe: Keyframe) -> float:
    return keyframe.frame * UNTIMED_FRAME_S if keyframe.time is None else keyframe.time


def _thinned(keyframes: Sequence[Keyframe]) -> list[Keyframe]:
    kept, travelled, turned, follows = list[Keyframe](), 0.0, 0.0, False
    for keyframe in keyframes:
        travelled, turned = travelled + (keyframe.travelled or 0.0), turned + (keyframe.turned or 0.0)
        follows = follows and keyframe.follows
        if keyframe.image is not None and (not kept or seconds_of(keyframe) - seconds_of(kept[-1]) >= _SPACING_S):
            kept.append(replace(keyframe, follows=follows, travelled=travelled, turned=turned, pose=None))
            travelled, turned, follows = 0.0, 0.0, True
    return kept


@dataclass(eq=False)
class Pass:
    """One drive of a map."""

    places: PlaceMap
    recorded: list[Keyframe]

    @property
    def name(self) -> str:
        return self.recorded[0].drive

    @cached_property
    def keyframes(self) -> list[Keyframe]:
        return _thinned(self.recorded)

    @cached_property
    def times(self) -> FloatArray:
        return np.array([seconds_of(keyframe) for keyframe in self.keyframes])

    @cached_property
    def views(self) -> FloatArray:
        frames = [keyframe.image for keyframe in self.keyframes if keyframe.image]
        return describe_frames(self.places.descriptor, frames, len(VIEW_SHIFTS))

    @cached_property
    def _motion(self) -> FloatArray:
        return np.array([(keyframe.travelled, keyframe.turned) for keyframe in self.keyframes], float).cumsum(axis=0)

    @cached_property
    def bends(self) -> FloatArray:
        """The radians by which it turned within a second of each keyframe."""
        before, after = (np.interp(self.times + lag, self.times, self._motion[:, 1]) for lag in (-1, 1))
        return after - before

    def path(self) -> FloatArray:
        """(keyframes, 2), by its own odometry."""
        return (np.diff(self._motion[:, 0], prepend=0)[:, None] * direction(self._motion[:, 1])).cumsum(axis=0)

    @cached_property
    def alignment(self) -> Alignment | None:
        times = np.array([seconds_of(keyframe) for keyframe in self.recorded])
        motion = np.array([(each.turned or 0.0, each.travelled or 0.0) for each in self.recorded]).cumsum(axis=0)
        has_image = [keyframe.image is not None for keyframe in self.recorded]
        return measure_alignment(times[has_image], [k.image for k in self.recorded if k.image], times, *motion.T)


def passes_of(places: PlaceMap) -> list[Pass]:
    """Those that have frames."""
    drives = defaultdict(list)
    for keyframe in places.keyframes:
        drives[keyframe.drive].append(keyframe)
    return [each for each in (Pass(places, keyframes) for keyframes in drives.values()) if each.keyframes]


class Meetings:
    """A map of some passes, on which any pass can be followed."""

    def __init__(self, passes: Sequence[Pass]) -> None:
        self.passes, whole = list(passes), passes[0].places
        self.members: IntArray = np.array([(n, row) for n, p in enumerate(passes) for row in range(len(p.keyframes))])
        """For each keyframe, its pass and its row in that."""
        self._times = np.concatenate([each.times for each in passes])
        keyframes, vectors = [k for each in passes for k in each.keyframes], [each.views[:, 0] for each in passes]
        self._places = PlaceMap(whole.descriptor, keyframes, np.concatenate(vectors), whole.whitening)

    def along(self, followed: Pass, own_laps: bool = False) -> Iterator[IntArray]:
        """For each of its keyframes, the `members` that surely show that place: the likeliest of each visit."""
        localizer = self._places.localizer()
        is_own = np.array([each is followed for each in self.passes])[self.members[:, 0]]
        for keyframe, views, time in zip(followed.keyframes, followed.views, followed.times, strict=True):
            excluded = is_own & (abs(self._times - time) < _SAME_VISIT_S) if own_laps else is_own
            localizer.update(views, keyframe.travelled, excluded=np.flatnonzero(excluded))
            belief, visits = localizer.belief, list[int]()
            is_there = localizer.place()[1] if len(belief.positions) else np.zeros(0, bool)
            if belief.on_map * belief.weights[is_there].sum() >= _SURE:
                for row in belief.keyframes[is_there].tolist():
                    same_drive = self.members[visits, 0] == self.members[row, 0]
                    if not (same_drive & (abs(self._times[visits] - self._times[row]) < _SAME_VISIT_S)).any():
                        visits.append(row)
            yield self.members[visits]
