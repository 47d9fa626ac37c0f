"""Which moments of which tracks become samples."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.scenarios.centring import centre, filled, is_too_fast, lane_segments
from data_builders.scenarios.record import TRACK_STEP_S, Scenario, Track
from data_builders.scenarios.samples import AgentSamples, Shape

_LEAST_TRAVEL_M = 5.0


def steps_of(seconds: float, name: str, least: int = 1) -> int:
    steps = seconds / TRACK_STEP_S
    if not least - 1e-5 <= steps <= 36_000 or abs(steps - round(steps)) > 1e-6:
        raise InputError(
            f"{setting(name)} is {seconds:g}. Give seconds, in steps of {TRACK_STEP_S} from {least * TRACK_STEP_S:g}."
        )
    return round(steps)


@dataclass(frozen=True)
class TrackCut:
    shape: Shape = field(default_factory=Shape)
    stride: int | None = None
    """Steps between a track's samples. None makes windows that do not overlap."""
    part: tuple[float, float] = (0.0, 1.0)
    focal: bool = False
    """Take the dataset's own targets, at its own present."""
    scored: bool = True
    """Keep only what can be scored, stored or trained on: whole windows of vehicles that travel."""

    def __post_init__(self) -> None:
        if not 0 <= self.part[0] < self.part[1] <= 1:
            raise InputError(
                f"{setting('part')} is {self.part[0]:g}:{self.part[1]:g}. Give two rising fractions from 0 to 1."
            )


def _window(track: Track, present: int, shape: Shape, span: tuple[int, int]) -> FloatArray:
    """Positions around the scenario's step `present`, NaN outside the track and outside `span`."""
    steps = np.arange(present - shape.history + 1, present + shape.future + 1)
    rows = steps - track.first_step
    inside = (rows >= 0) & (rows < len(track.positions)) & (steps >= span[0]) & (steps < span[1])
    return np.where(inside[:, None], track.positions[rows.clip(0, len(track.positions) - 1)], np.nan)


def _presents(track: Track, cut: TrackCut, span: tuple[int, int]) -> list[int]:
    shape = cut.shape
    first, end = max(track.first_step, span[0]), min(track.first_step + len(track.positions), span[1])
    if cut.scored:
        end -= shape.future
    if track.measured is not None:
        measured = np.flatnonzero(track.measured) + track.first_step
        measured = measured[(first + (shape.history - 1 if cut.scored else 1) <= measured) & (measured < end)]
        # To be planned around, a road user needs a forecast at every annotation.
        stride = cut.stride or (shape.history + shape.future if cut.scored else 1)
        return measured[np.unique((measured - measured[:1]) // stride, return_index=True)[1]].tolist()
    grid = range(first + shape.history - 1, end, cut.stride or shape.history + shape.future)
    if cut.scored:
        return list(grid)
    seen = np.flatnonzero(np.isfinite(track.positions[:, 0])) + track.first_step
    seen = seen[(first <= seen) & (seen < end)]
    return np.intersect1d(grid, seen).tolist() or seen[-1:].tolist()


def _fault(window: FloatArray, cut: TrackCut) -> str | None:
    seen, steps = np.isfinite(window[:, 0]), cut.shape.history
    if cut.scored and not cut.focal and not seen.all():
        return "not seen throughout"
    if not seen[steps - 1] or seen[:steps].sum() < 2:
        return "not seen at the present and before it"
    if cut.scored and not seen[steps:].all():
        return "no whole future"
    if is_too_fast(filled(window[:steps])) or (cut.scored and is_too_fast(window[steps - 1 :])):
        return "faster than 100 m/s"
    if cut.scored and not cut.focal and np.hypot(*(window[-1] - window[0])) < _LEAST_TRAVEL_M:
        return "travels less than 5 m"
    return None


def _moments(scenario: Scenario, cut: TrackCut, skipped: Counter[str]) -> Iterator[tuple[Track, int, FloatArray]]:
    length = max((track.first_step + len(track.positions) for track in scenario.tracks), default=0)
    span = round(cut.part[0] * length), round(cut.part[1] * length)
    if cut.focal and not scenario.focal:
        skipped["scenario names no focal track"] += 1
    for track in scenario.tracks:
        if cut.focal:
            presents = [scenario.present] if track.id in scenario.focal else []
        elif not track.is_vehicle:
            skipped["not a vehicle"] += 1
            continue
        elif not (presents := _presents(track, cut, span)):
            skipped["track too short"] += 1
        for present in presents:
            window = _window(track, present, cut.shape, span)
            if fault := _fault(window, cut):
                skipped[fault] += 1
            else:
                yield track, present, window


def cut_samples(scenario: Scenario, cut: TrackCut, skipped: Counter[str], origin: str = "") -> AgentSamples:
    """A sample's id is `<scenario>/<track>/<step of the present, from 0>`."""
    skipped.update(scenario.skipped)
    moments = list(_moments(scenario, cut, skipped))
    samples = AgentSamples.empty(cut.shape, len(moments))
    segments = lane_segments(scenario.lanes if moments and cut.shape.lanes else ())
    for row, (track, present, window) in enumerate(moments):
        samples.names[row] = f"{scenario.name}/{track.id}/{present}", scenario.name, track.id, scenario.place, origin
        heading = np.nan if track.headings is None else float(track.headings[present - track.first_step])
        history, future = np.split(window, [cut.shape.history])
        centre(samples, row, filled(history), heading, segments)
        samples["size"][row] = track.size or 0.0
        samples["future"][row] = to_ego_frame(future, samples["pose"][row]) if np.isfinite(future).all() else np.nan
    return samples
