"""This measures the time offset between a drive's video and its track, and finds a mirrored video.

Turning left moves the view to the right, and standing leaves it as it is. Both are compared with the track at each lag.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray
from data_builders.places.shift import edge_spectrum, picture_likeness, shift_between

_LAGS = np.linspace(-6, 6, 241)
_SPACING_S, _WIDEST_S = 0.19, 1.1
_STRETCH_S, _STRETCHES = 20.0, 4
_FEWEST_PAIRS = 15
_LEAST_TURN, _MOST_TURN = 0.008, 0.45  # radians between two frames: less is noise, and after more they share too little
_TELLING, _CLEARLY = 0.6, 0.12  # a correlation, and a difference between two
_STANDARD_ERRORS = 2.0
_STANDING, _SOME_PAIRS = 0.1, 0.1  # of the usual step; of all pairs
TOLERANCE_S = 0.45
"""A logged command comes up to this long before the motion that it causes."""


@dataclass(frozen=True, eq=False)
class Alignment:
    offset: float
    """The seconds to add to the frames' times."""
    correlation: float
    """Of what the frames show with the track, at that offset."""
    as_recorded: float
    """The same with no offset, and no change of sign."""
    is_mirrored: bool
    seen: FloatArray
    """Rows of a frame's time, and how fast the view moved to the right then, in widths a second."""

    @property
    def is_telling(self) -> bool:
        return self.correlation >= _TELLING

    @property
    def is_shifted(self) -> bool:
        is_better = self.correlation - self.as_recorded > _CLEARLY * (1 - self.as_recorded) + 0.02
        # By Fisher's transformation, since a short drive fits some other lag a little better by chance.
        gain = np.diff(np.arctanh(np.clip([self.as_recorded, self.correlation], -0.999, 0.999)))[0]
        is_better = is_better and bool(gain > _STANDARD_ERRORS / np.sqrt(len(self.seen) - 3))
        # Where little of the view is far away, the road's bend moves it before the vehicle turns. The correlation is
        # then lower, and its peak is less exact.
        is_far = abs(self.offset) * self.correlation**2 > TOLERANCE_S
        return self.is_telling and not self.is_mirrored and is_far and is_better

    @property
    def fault(self) -> str | None:
        if self.is_telling and self.is_mirrored:
            return "its frames turn the other way than its track, so one of them is mirrored"
        if self.is_shifted:
            return f"its frames are stamped {abs(self.offset):.1f} s too {'early' if self.offset > 0 else 'late'}"
        return None


def _pairs(frame_times: FloatArray, times: FloatArray, headings: FloatArray) -> list[tuple[int, int]]:
    """Neighbouring frames, from the stretches in which the turning varies most."""
    rows = [0]
    for row, time in enumerate(frame_times.tolist()):
        if time - frame_times[rows[-1]] >= _SPACING_S:
            rows.append(row)
    pairs = np.column_stack([rows[:-1], rows[1:]]).astype(int)
    pairs = pairs[np.diff(frame_times[pairs])[:, 0] <= _WIDEST_S]
    turns = np.diff(np.interp(frame_times[pairs], times, headings))[:, 0].clip(-_MOST_TURN, _MOST_TURN)
    stretches = (frame_times[pairs[:, 0]] - frame_times[0]) // _STRETCH_S
    liveliest = sorted(
        np.unique(stretches), key=lambda each: -turns[stretches == each].var() * (stretches == each).sum()
    )
    return [(before, after) for before, after in pairs[np.isin(stretches, liveliest[:_STRETCHES])].tolist()]


def _correlations(seen: FloatArray, recorded: FloatArray, is_known: np.ndarray) -> FloatArray:
    """For each lag, over the pairs at which the track is known. One that has few of them counts for less."""
    counts = is_known.sum(axis=1).clip(1)
    first, second = (
        (v - (v * is_known).sum(axis=1, keepdims=True) / counts[:, None]) * is_known for v in (seen, recorded)
    )
    scale = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1)) + 1e-9
    return (first * second).sum(axis=1) / scale * (counts >= max(_FEWEST_PAIRS, counts.max() / 2))


def measure_alignment(
    frame_times: FloatArray, frames: Sequence[Frame], times: FloatArray, headings: FloatArray, distances: FloatArray
) -> Alignment | None:
    """None if the drive is too short or too straight to tell. `headings` and `distances` add up along `times`."""
    pairs = _pairs(frame_times, times, headings) if len(frames) > _FEWEST_PAIRS else []
    if len(pairs) < _FEWEST_PAIRS:
        return None
    moments = frame_times[np.array(pairs)] + _LAGS[:, None, None]
    is_known = (moments[..., 0] >= times[0]) & (moments[..., 1] <= times[-1])
    turns, steps = (np.diff(np.interp(moments, times, values))[..., 0] for values in (headings, distances))
    if turns.std(axis=1).max() < _LEAST_TURN:
        return None
    spectra = {row: edge_spectrum(decode(frames[row])) for row in sorted({row for pair in pairs for row in pair})}
    shifts = np.array([shift_between(spectra[after], spectra[before]) for before, after in pairs])
    shifts = shifts.clip(*np.percentile(shifts, [2, 98]))  # now and then two views are matched wrongly
    turning = _correlations(shifts, turns.clip(-_MOST_TURN, _MOST_TURN), is_known)
    is_mirrored = bool(-turning.min() > turning.max() + _CLEARLY / 2)
    fits = -turning if is_mirrored else turning

    ranking, moving = fits, (steps / (_STANDING * np.percentile(steps, 90) + 1e-9)).clip(0, 1)
    if _SOME_PAIRS < 1 - moving[len(_LAGS) // 2].mean() < 1 - _SOME_PAIRS:
        changes = np.array([1 - picture_likeness(spectra[after], spectra[before]) for before, after in pairs])
        ranking = fits + _correlations(changes, moving, is_known).clip(0) / 2
    best, between = int(ranking.argmax()), frame_times[np.array(pairs)]
    seen = np.column_stack([between.mean(axis=1), shifts / np.diff(between)[:, 0]])
    return Alignment(
        round(float(_LAGS[best]), 2) + 0.0, float(fits[best]), float(turning[len(_LAGS) // 2]), is_mirrored, seen
    )
