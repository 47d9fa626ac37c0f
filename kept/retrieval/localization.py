"""The step before retrieval: where on a memory's map a clip is. A driver's follower gives the same record."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from data_builders.drives.clip import HORIZON_S, STEP_S, Clip
from data_builders.files.frames import decode
from data_builders.geometry import IntArray
from data_builders.places.localizer import Belief, Fix, Localizer
from data_builders.places.shift import edge_spectrum
from kept.retrieval.key_space import descriptors_of
from kept.retrieval.keyframes import require_pose, steps_of, travelled_in
from kept.retrieval.rows import Rows

_KEYFRAMES_BACK = 30  # they span a clip's past at any stride from 0.1 s
_WORTH_A_SHIFT = 0.003  # the probability from which a hypothesis's shift is measured


@dataclass(frozen=True, eq=False)
class Localization:
    fix: Fix
    belief: Belief
    certainty: float
    """1 at a known place, and 0 where the vehicle is lost."""
    offset: Callable[[int], tuple[float, float | None]] | None
    """For a hypothesis of `belief`: the metres by which the vehicle is past its keyframe, and how far left of that
    keyframe's view it looks. None if the vehicle was located by position, where its pose tells both."""


Localize = Callable[[Rows, Clip], Localization | None]
"""Finds a clip on the map of some rows. It gives None if they have no map, or no row that the clip may retrieve."""


def _excluded(rows: Rows, clip: Clip) -> IntArray:
    return rows.keyframes[1][rows.own_answer(clip)]


def localizer_of(rows: Rows, clip: Clip) -> Localizer:
    """Return a new localizer that has seen the frames of `clip`."""
    assert rows.places is not None
    localizer, excluded = rows.places.localizer(), _excluded(rows, clip)
    steps = np.append(0.0, steps_of(clip))[-len(clip.frames) :]
    for views, travelled in zip(rows.keys.views(clip.frames), steps.tolist(), strict=True):
        localizer.update(views, travelled, excluded=excluded)
    return localizer


def localize(rows: Rows, clip: Clip, by_view: Callable[[Rows, Clip], Localizer] = localizer_of) -> Localization | None:
    """Find `clip` by its position if the rows are searched by that, and else through the localizer of `by_view`."""
    places = rows.places
    if places is None:
        return None
    localizer, has_view = places.localizer(), bool(clip.frames and len(places.sample))
    is_located = rows.by_position and localizer.locate(require_pose(clip), _excluded(rows, clip))
    if has_view and not is_located:
        localizer = by_view(rows, clip)
    spectrum = edge_spectrum(decode(clip.frames[-1])) if has_view else None
    belief, fix = localizer.belief, localizer.fix(spectrum)
    if fix is None:
        return None
    if is_located:  # every pass that comes by this pose is at this place, whatever it saw
        fix = replace(fix, probability=belief.on_map)

    def offset(hypothesis: int) -> tuple[float, float | None]:
        position = belief.positions[hypothesis]
        is_likely = belief.on_map * belief.weights[hypothesis] >= _WORTH_A_SHIFT
        shift = places.shift_from(round(position), spectrum) if is_likely else None
        return places.metres_past(position), None if shift is None else shift * places.field_of_view

    return Localization(fix, belief, fix.certainty, None if is_located else offset)


def localize_left_out(rows: Rows, row: int, sees: bool) -> Localization | None:
    """Find one of the rows' own clips among the other drives and stretches. The stored keys stand for its frames."""

    def by_stored_keys(rows: Rows, clip: Clip) -> Localizer:
        assert rows.places is not None
        (keyframe_rows, numbers), localizer = rows.keyframes, rows.places.localizer()
        excluded, before = _excluded(rows, clip), -np.inf
        for earlier in keyframe_rows[max(0, numbers[row] - _KEYFRAMES_BACK) : numbers[row] + 1].tolist():
            seen = rows.outlines[earlier]
            if seen.drive == clip.drive and max(before + 0.9 * STEP_S, clip.time - HORIZON_S) <= seen.time:
                travelled = travelled_in(seen, seen.time - before) if np.isfinite(before) else 0.0
                views = descriptors_of(rows.embeddings[[earlier]], rows.keys.place_size)
                localizer.update(views, travelled, excluded=excluded)
                before = seen.time
        return localizer

    return localize(rows, rows.clip(row) if sees else replace(rows.clip(row), frames=()), by_stored_keys)


class StreamLocalizer:
    """Carries the belief from each clip of a drive to the next. It starts afresh after a pause, and on new rows."""

    def __init__(self) -> None:
        self._last: WeakKeyDictionary[Rows, tuple[Localizer, float]] = WeakKeyDictionary()

    def _moved_on(self, rows: Rows, clip: Clip) -> Localizer:
        localizer, time = self._last.get(rows, (None, 0.0))
        if localizer is not None and 0 < clip.time - time <= HORIZON_S:
            views = rows.keys.views(clip.frames[-1:])[0]
            localizer.update(views, travelled_in(clip, clip.time - time), excluded=_excluded(rows, clip))
        else:
            localizer = localizer_of(rows, clip)
        self._last[rows] = localizer, clip.time
        return localizer

    def __call__(self, rows: Rows, clip: Clip) -> Localization | None:
        return localize(rows, clip, self._moved_on)
