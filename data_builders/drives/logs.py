"""From a log as it was really written to a Drive: repeated, bunched and held rows, and motion that no vehicle makes."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from data_builders.drives.cleaning import LONGEST_HOLD_S, held_rows, jumps, sparse_corners, with_headings
from data_builders.drives.clip import HORIZON_S, STEP_S
from data_builders.drives.record import SLOW_LOG_S, Drive, usual_interval
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray, along_arcs, first_true
from data_builders.progress import notices

_MOST_LATE_ROWS, _WILD_S = 3, 86_400.0
_FASTEST_MPS = 120.0
_HARDEST_CORNERING = 60.0  # m/s^2, beyond a racing car's
_LARGEST = 1e13  # of any second, metre or radian


@dataclass(frozen=True, eq=False)
class Log:
    """Rows of numbers, as they were written."""

    path: Path
    time: FloatArray
    values: FloatArray
    """(rows, 2 or 3): x, y and perhaps yaw, or speed and yaw rate."""
    skipped: Counter[str] = field(default_factory=Counter)
    rows: IntArray | None = None
    """After `with_rising_time`, each row's place among those that were given."""
    is_absolute: bool = False
    """Whether its times are a satellite receiver's, which are right in whatever order they come."""
    resolution: float = 0.0
    """The metres that its positions are rounded to."""

    def with_rising_time(self) -> "Log":
        """Without repeated rows, and with rows that were stamped together spread over the time that they cover."""
        if not len(self.time) or not (abs(self.time) < _LARGEST).all():
            raise InputError(f"{self.path}: holds no rows, or a time that is none. Check that the export finished.")
        order = _order(self.path, self.time, self.is_absolute)
        time, values = self.time[order], np.where(abs(self.values) < _LARGEST, self.values, np.nan)[order]
        is_same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        rows = np.flatnonzero(np.append(True, ~is_same.all(axis=1) | (np.diff(time) > 0)))
        time = _spread(time[rows], values[rows])
        is_later = np.append(True, np.diff(time) > 0)
        dropped = {
            "row with a wild time": len(self.time) - len(order),
            "repeated row": len(order) - len(rows),
            "row with the time of the one before": int((~is_later).sum()),
        }
        rows, skipped = rows[is_later], self.skipped + Counter(dropped)
        return replace(self, time=time[is_later], values=values[rows], skipped=skipped, rows=order[rows])


def clock_reset(time: FloatArray) -> int | None:
    """The first row from which the clock has gone back. A few rows that were merely written late are none."""
    behind = np.maximum.accumulate(time) - time
    late_rows = np.convolve(behind > 0, np.ones(_MOST_LATE_ROWS + 1))[_MOST_LATE_ROWS:]
    is_reset = (late_rows > _MOST_LATE_ROWS) | (behind > LONGEST_HOLD_S)
    is_reset[-1] |= behind[-1] > 0
    return first_true(is_reset & (behind > 0))


def _order(path: Path, time: FloatArray, is_absolute: bool) -> IntArray:
    rows = np.arange(len(time))
    if is_absolute and len(time) > 3:
        rows = rows[abs(time - median_filter(time, 3, mode="mirror")) <= _WILD_S]
    if not is_absolute and (row := clock_reset(time)) is not None:
        raise InputError(f"{path}: time goes back after row {row}. Split it there, one drive a folder.")
    return rows[np.argsort(time[rows], kind="stable")]


def _spread(time: FloatArray, values: FloatArray) -> FloatArray:
    """A coarse clock stamps several rows with their first moment, and a buffer with about their last."""
    steps, usual = np.diff(time), usual_interval(time)
    together = steps < 0.15 * usual
    if together.sum() < max(2, 0.2 * len(steps)) or together.all():
        return time
    moves = np.nan_to_num(np.linalg.norm(np.diff(values[:, :2], axis=0), axis=1))
    is_coarse = np.median(steps[together]) == 0
    if not is_coarse and moves[together].mean() < 0.2 * moves[~together].mean():
        return time  # they did come together
    bursts = np.append(0, np.cumsum(~together))
    firsts, sizes = np.flatnonzero(np.append(True, ~together)), np.bincount(bursts)
    slots = sizes.copy()
    slots[[0, -1]] = np.maximum(sizes[[0, -1]], round(np.median(sizes)))  # a recording starts and stops at any moment
    before = (firsts + sizes - 1)[bursts] - np.arange(len(time))  # how many rows of its burst follow each row
    if is_coarse:
        spans = np.diff(time[firsts], append=np.inf)
        places = sizes[bursts] - 1 - before + np.where(bursts == 0, slots[0] - sizes[0], 0)
        return time[firsts][bursts] + places * (np.where(spans < 2.5 * usual, spans, usual) / slots)[bursts]
    ends = time[firsts + sizes - 1]
    spans = np.diff(ends, prepend=-np.inf)
    return ends[bursts] - before * (np.where(spans < 2.5 * usual, spans, usual) / slots)[bursts]


def _between_fixes(time: FloatArray, values: FloatArray, measured: np.ndarray, longest: float) -> FloatArray:
    """`values` with the other rows interpolated. They are NaN outside the fixes, and in a gap beyond `longest`."""
    known = time[measured]
    filled = np.column_stack([np.interp(time, known, column, np.nan, np.nan) for column in values[measured].T])
    after = np.searchsorted(known, time).clip(0, len(known) - 1)
    filled[known[after] - known[(after - 1).clip(0)] > longest] = np.nan
    return np.where(measured[:, None], values, filled)


def _require_a_vehicle(path: Path, drive: Drive) -> None:
    rows = np.flatnonzero(np.isfinite(drive.poses).all(axis=1))
    rows = rows[np.unique((drive.time[rows] - drive.time[0]) // STEP_S, return_index=True)[1]]
    if len(rows) < 4:
        return
    seconds = np.diff(drive.time[rows]).clip(STEP_S / 2)
    velocity = np.diff(drive.poses[rows, :2], axis=0) / seconds[:, None]
    speed = np.linalg.norm(velocity, axis=1)
    if np.mean(speed > _FASTEST_MPS) > 0.3:
        raise InputError(
            f"{path}: moves at up to {speed.max():.0f} m/s, which no vehicle does. Give metres and seconds, "
            "or name the units in the header, as in `x [cm]` or `speed [km/h]`."
        )
    turning = velocity[:-1, 0] * velocity[1:, 1] - velocity[:-1, 1] * velocity[1:, 0]
    sideways = abs(turning) / speed[:-1].clip(1.0) / seconds[1:]
    if np.mean(sideways > _HARDEST_CORNERING) > 0.3:
        raise InputError(
            f"{path}: turns at {np.median(sideways) / 9.81:.0f} g sideways, which no vehicle does. Check its units."
        )


def _cleaned(log: Log) -> tuple[FloatArray, np.ndarray, Counter[str]]:
    """Poses for all rows, which of them were measured, and what was dropped. A row that cannot be known is NaN."""
    time, values = log.time, log.values
    is_blank = np.isnan(values[:, :2]).any(axis=1)
    between, interval = held_rows(time, values[:, :2], log.resolution)
    if 0.4 < is_blank.mean() < 1:  # the rows of a faster sensor, between the fixes
        between, interval = between | is_blank, max(interval, usual_interval(time[~is_blank]))
    rows = np.flatnonzero(~between & ~is_blank)
    astray, shifted = jumps(time[rows], values[rows])
    between[rows[astray]], rows, shifted = True, rows[~astray], shifted[~astray]
    corners = sparse_corners(time[rows], values[rows, :2]) & ~shifted
    dropped = {"fix that jumps": astray.sum() + shifted.sum(), "corner between fixes that are far apart": corners.sum()}

    poses = np.full((len(time), 3), np.nan)
    for run in np.split(rows, np.flatnonzero(shifted)):
        has_yaw = values.shape[1] == 3
        poses[run] = values[run] if has_yaw else with_headings(time[run], values[run], log.resolution)
    poses[rows[shifted | corners]] = np.nan
    if between.any() and not between.all():
        known = np.isfinite(poses[:, 2])
        poses[known, 2] = np.unwrap(poses[known, 2])
        filled = _between_fixes(time, poses, ~between, max(2.5 * interval, LONGEST_HOLD_S))
        on_arcs = along_arcs(time[~between], poses[~between], time, SLOW_LOG_S)
        filled[:, :2] = np.where(between[:, None] & np.isfinite(filled[:, :2] + on_arcs), on_arcs, filled[:, :2])
        poses = filled
    return poses, ~between, Counter({reason: int(count) for reason, count in dropped.items()})


def _note_sparse_fixes(log: Log) -> Counter[str]:
    steps = np.diff(log.time)
    if len(steps) and np.median(steps) > HORIZON_S:
        cause = f"its fixes are {np.median(steps):.3g} s apart, and a path is drawn between those within 3 s only"
        notices.warning("%s: %s. Log at 1 Hz or more.", log.path, cause)
    return Counter({"gap of over 3 s between fixes": int((steps > HORIZON_S + 1e-3).sum())})


def drive_of_positions(name: str, log: Log) -> Drive:
    """`log` has rising time. A clip's present is always a row that was measured, so its past reads no later fix."""
    poses, measured, dropped = _cleaned(log)
    skipped = log.skipped + dropped + _note_sparse_fixes(log)
    drive = Drive.from_poses(name, log.time, poses[:, :2], poses[:, 2], skipped=skipped)
    _require_a_vehicle(log.path, drive)
    return replace(drive, measured=None if measured.all() else measured)


def drive_of_motion(name: str, log: Log) -> Drive:
    """`log` has rising time, and holds speed and yaw rate. Two sensors may write on rows of their own."""
    values = log.values.copy()
    for column, is_known in enumerate(np.isfinite(log.values).T):
        if 0 < is_known.mean() < 0.6:
            values[:, [column]] = _between_fixes(log.time, values[:, [column]], is_known, LONGEST_HOLD_S)
    drive = Drive.from_motion(name, log.time, values[:, 0], values[:, 1], skipped=log.skipped)
    _require_a_vehicle(log.path, drive)
    return drive


_PLAIN_FILE_NAMES = ("drive", "track", "location", "gps", "poses", "trajectory", "groundtruth")


def drive_name(path: Path) -> str:
    """The file's name, or its folder's where the file has a name that every drive's has."""
    is_plain = path.stem.lower() in _PLAIN_FILE_NAMES and (path.suffix.lower() != ".csv" or _is_usual_table(path))
    return path.absolute().parent.resolve().name if is_plain else path.stem


def _is_usual_table(path: Path) -> bool:
    """Any other table has always gone by its own name, which knowledge bases hold."""
    return path.name.lower() in ("drive.csv", "location.csv")
