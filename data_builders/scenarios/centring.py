"""One agent's past and the lanes around it, in the agent's own frame. Only the present and past are read."""

from collections.abc import Sequence

import numpy as np

from data_builders.geometry import FloatArray, to_ego_frame
from data_builders.scenarios.record import TRACK_STEP_S, resampled
from data_builders.scenarios.samples import LANE_POINTS, AgentSamples

MAX_TRACK_SPEED_MPS = 100.0
_SEGMENT_M = 30.0
_HEADING_BASELINE_M = 1.0
_LOOK_AHEAD_S = 2.0
_LANES_WITHIN_M = 200.0
_LONGEST_LANE_M = 1e5
_VELOCITY_STEPS = 3


def lane_segments(lanes: Sequence[FloatArray]) -> FloatArray:
    """(segments, 20, 2): each lane in equal pieces of about 30 m at most. A lane with no length is left out."""
    segments = [np.empty((0, LANE_POINTS, 2))]
    for lane in lanes:
        line = lane[np.isfinite(lane).all(axis=1)]
        length = np.linalg.norm(np.diff(line, axis=0), axis=1).sum()
        if 0.1 < length < _LONGEST_LANE_M:
            pieces = max(1, int(np.ceil(length / _SEGMENT_M - 0.01)))
            points = resampled(line, pieces * (LANE_POINTS - 1) + 1)
            segments.append(points[np.arange(pieces)[:, None] * (LANE_POINTS - 1) + np.arange(LANE_POINTS)])
    return np.concatenate(segments)


def filled(history: FloatArray) -> FloatArray:
    """Close the gaps in (steps, 2) by straight lines, and continue it backwards at its earliest velocity.

    The present, and one more step, must have been seen.
    """
    seen = np.flatnonzero(np.isfinite(history).all(axis=1))
    if len(seen) == len(history):
        return history
    steps = np.arange(len(history))
    first, later = seen[0], seen[min(_VELOCITY_STEPS, len(seen) - 1)]
    before = np.minimum(steps - first, 0)[:, None] * (history[later] - history[first]) / (later - first)
    return np.column_stack([np.interp(steps, seen, history[seen, axis]) for axis in (0, 1)]) + before


def is_too_fast(positions: FloatArray) -> bool:
    return bool((np.hypot(*np.diff(positions, axis=0).T) > MAX_TRACK_SPEED_MPS * TRACK_STEP_S).any())


def courses_of(histories: FloatArray) -> FloatArray:
    """Unit vectors (agents, 2) along the last metre of each history; the x axis for an agent that stood still."""
    back = histories[:, -1:] - histories[:, ::-1]
    far = np.hypot(back[..., 0], back[..., 1]) >= _HEADING_BASELINE_M
    courses = np.where(far.any(axis=1, keepdims=True), back[np.arange(len(back)), far.argmax(axis=1)], [1.0, 0.0])
    return courses / np.linalg.norm(courses, axis=1, keepdims=True)


def _heading(history: FloatArray, recorded: float, segments: FloatArray) -> float:
    """The course of the last metre. For an agent that stood still: its recorded heading, or else its lane's."""
    back = history[-1] - history
    if np.hypot(*back.T).max() >= _HEADING_BASELINE_M:
        course = courses_of(history[None])[0]
    elif np.isfinite(recorded):
        return recorded
    elif len(segments):
        nearest = np.linalg.norm(segments[:, 1:] + segments[:, :-1] - 2 * history[-1], axis=2).argmin()
        course = np.diff(segments, axis=1).reshape(-1, 2)[nearest]
    else:
        course = back[0]
    return float(np.arctan2(course[1], course[0]))


def centre(samples: AgentSamples, row: int, history: FloatArray, heading: float, segments: FloatArray) -> None:
    """Fill in the pose, history and lanes of one row, from a whole history and lane segments in the world."""
    pose = np.append(history[-1], _heading(history, heading, segments))
    samples["pose"][row], samples["history"][row] = pose, to_ego_frame(history, pose)
    steps = min(_VELOCITY_STEPS, len(history) - 1)
    ahead = history[-1] + (history[-1] - history[-1 - steps]) * _LOOK_AHEAD_S / (steps * TRACK_STEP_S)
    offsets = segments[:, 2::5] - ahead
    distance = np.hypot(offsets[..., 0], offsets[..., 1]).min(axis=1, initial=np.inf)
    nearest = np.argsort(distance, kind="stable")[: min(samples.shape.lanes, (distance < _LANES_WITHIN_M).sum())]
    samples["lanes"][row, : len(nearest)] = to_ego_frame(segments[nearest], pose)
    samples["lane_count"][row] = len(nearest)
