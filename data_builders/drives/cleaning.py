"""What is done to the positions of every track: held fixes, jumps, fixes that are too far apart, and noise."""

import numpy as np
from scipy.ndimage import median_filter

from data_builders.drives.record import heading_of_path, usual_interval
from data_builders.geometry import FloatArray, IntArray, wrap_angle

LONGEST_HOLD_S = 2.5
_HARDEST_START = 10.0  # m/s^2
_FULL_SPEED_MPS = 8.0  # from which no one brakes to a stop between two fixes
_LEAST_JUMP_M, _JUMP_OVER_USUAL, _LONGEST_JUMP_S = 5.0, 8.0, 3.5
_JUMP_S = 0.5  # of driving at the top speed: odometry that leaps further has jumped
_LEAST_ODOMETRY_JUMP_M, _LEAST_JUMP_RAD = 0.1, 0.5
_SPARSE_S, _CORNER_RAD, _LEAST_CHORD_M = 1.5, 0.6, 3.0
_SLOWEST_FITTED_HZ, _LONGEST_FIT_S, _FEWEST_FITTED, _MOST_FITTED = 4.0, 3.0, 5, 64
_HEADING_ERROR_RAD, _ROUGH_M, _MOVING_MPS = 0.002, 0.03, 1.5
_ROWS_AT_ONCE = 4096


def _outages(time: FloatArray, positions: FloatArray, changes: IntArray, interval: float) -> np.ndarray:
    """Return the rows that repeat the last fix for long while the vehicle drives on, as in a tunnel.

    Such a hold is followed by a leap of about the way that was driven meanwhile, which no start from rest explains.
    If the log ends in it, it began at full speed. `changes` are the rows with a new position.
    """
    held, ends = np.zeros(len(time), bool), np.append(changes[1:], len(time))
    gentle = _HARDEST_START * interval**2 / 2
    is_long = (time[ends - 1] - time[changes] > LONGEST_HOLD_S - interval) & (ends - changes > 1) & (changes > 0)
    for run in np.flatnonzero(is_long).tolist():
        before, start, end = changes[run - 1], changes[run], ends[run]
        entry = float(np.linalg.norm(positions[start] - positions[before]))
        speed = entry / (time[start] - time[before])
        if end == len(time):
            held[start + 1 :] = entry > gentle and speed > _FULL_SPEED_MPS
        else:
            leap, driven = np.linalg.norm(positions[end] - positions[start]), speed * (time[end] - time[start])
            held[start + 1 : end] = leap > gentle and driven / 3 < leap < 3 * driven
    return held


def held_rows(time: FloatArray, positions: FloatArray, resolution: float) -> tuple[np.ndarray, float]:
    """The rows that only repeat a slower receiver's last fix, and the time between its fixes.

    A standstill repeats a position too, but a vehicle leaves that gently. Rounding leaves it by one digit.
    """
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    changes = np.append(0, np.flatnonzero(moves != 0) + 1)
    starts, ends = changes[:-1], changes[1:]
    gentle = np.maximum(_HARDEST_START * (time[ends] - time[ends - 1]) ** 2 / 2, 1.5 * resolution)
    is_jump = (ends - starts > 1) & (moves[ends - 1] > gentle)
    holds = (time[ends] - time[starts])[is_jump]
    interval = float(np.median(holds[holds <= LONGEST_HOLD_S])) if (holds <= LONGEST_HOLD_S).any() else 0.0
    held = _outages(time, positions, changes, max(interval, usual_interval(time)))
    if not interval:
        return held, 0.0
    for start, end in zip(starts[is_jump].tolist(), ends[is_jump].tolist(), strict=True):
        if time[end] - time[start] > LONGEST_HOLD_S:  # a standstill, up to the last fix before the jump
            start = max(start, int(np.searchsorted(time, time[end] - interval, side="right")) - 1)
        held[start + 1 : end] = True
    if len(holds) > 0.5 * len(starts):
        if time[-1] - time[changes[-1]] < interval:
            held[changes[-1] + 1 :] = True
        if time[changes[1]] - time[0] < 0.8 * interval:  # the first fix is older than the first row
            held[0] = True
    return held, interval


def _leaps(seconds: FloatArray, steps: FloatArray, least: float) -> tuple[FloatArray, np.ndarray]:
    """Return how far each of `steps` (n, columns) is from those around it, and whether that is too far for motion."""
    rates = steps / seconds[:, None]
    leaps = steps - seconds[:, None] * median_filter(rates, (5, 1), mode="mirror")
    usual = np.median(np.linalg.norm(np.diff(rates, axis=0), axis=1)) * seconds
    allowed = np.maximum(np.maximum(least, _HARDEST_START * seconds**2), _JUMP_OVER_USUAL * usual)
    return leaps, np.linalg.norm(leaps, axis=1) > allowed


def jumps(time: FloatArray, poses: FloatArray) -> tuple[np.ndarray, np.ndarray]:
    """The fixes that leapt aside and came back, and the first after each leap that did not come back.

    `poses` are (rows, 2) from a satellite receiver, which is often off by metres. With a yaw, as (rows, 3), they are
    odometry, whose jumps are measured against the vehicle's own speed.
    """
    astray, shifted = np.zeros((2, len(time)), bool)
    if len(time) < 6:
        return astray, shifted
    seconds, steps = np.diff(time), np.diff(poses[:, :2], axis=0)
    if poses.shape[1] == 2:
        leaps, is_jump = _leaps(seconds, steps, _LEAST_JUMP_M)
    else:
        top_speed = float(np.percentile(np.linalg.norm(steps, axis=1) / seconds, 90))
        leaps, is_jump = _leaps(seconds, steps, min(_LEAST_JUMP_M, max(_JUMP_S * top_speed, _LEAST_ODOMETRY_JUMP_M)))
        turns, has_spun = _leaps(seconds, np.nan_to_num(wrap_angle(np.diff(poses[:, 2:], axis=0))), _LEAST_JUMP_RAD)
        leaps, is_jump = np.hstack([leaps, turns]), is_jump | has_spun
    sizes, waiting = np.linalg.norm(leaps, axis=1), np.flatnonzero(is_jump).tolist()[::-1]
    while waiting:
        out = waiting.pop()
        back = waiting[-1] if waiting and time[waiting[-1]] - time[out] <= _LONGEST_JUMP_S else None
        if back is not None and np.linalg.norm(leaps[out] + leaps[back]) < sizes[out] / 2:
            astray[out + 1 : waiting.pop() + 1] = True
        else:
            shifted[out + 1] = True
    return astray, shifted


def sparse_corners(time: FloatArray, positions: FloatArray) -> np.ndarray:
    """The fixes at which the path turns sharply, with too long a time beside them to tell how."""
    seconds, steps = np.diff(time), np.diff(positions, axis=0)
    turns, lengths = abs(wrap_angle(np.diff(np.arctan2(steps[:, 1], steps[:, 0])))), np.linalg.norm(steps, axis=1)
    is_sparse = np.maximum(seconds[1:], seconds[:-1]) > _SPARSE_S
    is_corner = is_sparse & (turns > _CORNER_RAD) & (np.minimum(lengths[1:], lengths[:-1]) > _LEAST_CHORD_M)
    return np.concatenate([[False], is_corner, [False]])[: len(time)]


def _fitted(time: FloatArray, positions: FloatArray, seconds: float, count: int) -> tuple[FloatArray, FloatArray]:
    """Position and velocity at each row, from a parabola through the `count` rows up to it. NaN where there are few."""
    backs, fits = np.unique(np.linspace(0, count - 1, _MOST_FITTED).round().astype(int)), []
    for start in range(0, len(time), _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(time)))
        earlier = rows[:, None] - backs
        ages = time[earlier.clip(0)] - time[rows, None]
        counts = (earlier >= 0) & (ages >= -1.05 * seconds)
        terms = np.stack([counts, ages * counts, ages**2 * counts], axis=1)
        moments = terms @ terms.swapaxes(1, 2) + 1e-12 * np.eye(3)
        fit = np.linalg.solve(moments, terms @ (positions[earlier.clip(0)] - positions[rows, None]))
        fits.append(np.where((counts.sum(axis=1) >= _FEWEST_FITTED)[:, None, None], fit, np.nan))
    offsets, velocities, _ = np.concatenate(fits).swapaxes(0, 1)
    return positions + offsets, velocities


def with_headings(time: FloatArray, positions: FloatArray, resolution: float) -> FloatArray:
    """Poses (rows, 3), each from the rows up to it. The noisier a fast log is, the more of its past is fitted."""
    interval = usual_interval(time)
    if len(time) > 3 * _FEWEST_FITTED and 0 < interval <= 1 / _SLOWEST_FITTED_HZ:
        wobble = np.median(abs(np.diff(positions, 3, axis=0)), axis=0).max() / 3.0  # of white noise, its deviation
        noise, lag = max(float(wobble), resolution / np.sqrt(12)), min(round(1 / interval), len(time) - 1)
        speeds = np.linalg.norm(positions[lag:] - positions[:-lag], axis=1) / (time[lag:] - time[:-lag])
        tolerated = _HEADING_ERROR_RAD * max(np.percentile(speeds, 75), _MOVING_MPS)
        # The slope at the end of a parabola through n points over T seconds is off by noise * sqrt(192 / n) / T.
        seconds = min((noise * np.sqrt(192 * interval) / tolerated) ** (2 / 3), _LONGEST_FIT_S)
        if (count := round(seconds / interval) + 1) >= _FEWEST_FITTED:
            fitted, velocities = _fitted(time, positions, seconds, count)
            positions = np.where(np.isfinite(fitted) & (noise > _ROUGH_M), fitted, positions)
            is_moving = np.linalg.norm(velocities, axis=1) > _MOVING_MPS
            courses = np.arctan2(velocities[:, 1], velocities[:, 0])
            return np.column_stack([positions, np.where(is_moving, courses, heading_of_path(time, positions))])
    return np.column_stack([positions, heading_of_path(time, positions)])
