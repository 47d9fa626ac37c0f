"""From a log as it was really written to a Drive: repeated, bunched and held rows, and motion that no vehicle makes."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_builders.drives.clip import STEP_S
from data_builders.drives.record import Drive, heading_of_path, usual_interval
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray, first_true

_LONGEST_HOLD_S = 2.5
_HARDEST_START = 10.0  # m/s^2
_FASTEST_MPS = 120.0
_HARDEST_CORNERING = 60.0  # m/s^2, beyond a racing car's
_LARGEST = 1e13  # of any second, metre or radian


@dataclass(frozen=True, eq=False)
class Log:
    """Rows of numbers whose time never goes back."""

    path: Path
    time: FloatArray
    values: FloatArray
    """(rows, 2 or 3): x, y and perhaps yaw, or speed and yaw rate."""
    skipped: Counter[str] = field(default_factory=Counter)
    rows: IntArray | None = None
    """After `with_rising_time`, each row's place among those that were given."""

    def with_rising_time(self) -> "Log":
        """Without repeated rows, and with rows that were stamped together spread over the time that they cover."""
        if not len(self.time) or not (abs(self.time) < _LARGEST).all():
            raise InputError(f"{self.path}: holds no rows, or a time that is none. Check that the export finished.")
        if (row := first_true(self.time[1:] < self.time[:-1])) is not None:
            raise InputError(f"{self.path}: time goes back after row {row + 1}. Split it there, one drive a folder.")
        values = np.where(abs(self.values) < _LARGEST, self.values, np.nan)
        is_same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        rows = np.flatnonzero(np.append(True, ~is_same.all(axis=1) | (np.diff(self.time) > 0)))
        skipped = self.skipped + Counter({"repeated row": len(self.time) - len(rows)})
        time = _spread(self.time[rows], values[rows])
        is_later = np.append(True, np.diff(time) > 0)
        skipped += Counter({"row with the time of the one before": int((~is_later).sum())})
        return Log(self.path, time[is_later], values[rows[is_later]], skipped, rows[is_later])


def _spread(time: FloatArray, values: FloatArray) -> FloatArray:
    """A coarse clock stamps several rows with their first moment, and a buffer with about their last."""
    steps, usual = np.diff(time), usual_interval(time)
    together = steps < 0.05 * usual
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


def _held_rows(time: FloatArray, positions: FloatArray) -> tuple[np.ndarray, float]:
    """The rows that only repeat a slower receiver's last fix, and the time between its fixes.

    A standstill repeats a position too, but a vehicle leaves that gently, and never in one jump.
    """
    moves = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    changes = np.append(0, np.flatnonzero(moves != 0) + 1)
    starts, ends = changes[:-1], changes[1:]
    is_jump = (ends - starts > 1) & (moves[ends - 1] > _HARDEST_START * (time[ends] - time[ends - 1]) ** 2 / 2)
    holds = (time[ends] - time[starts])[is_jump]
    held = np.zeros(len(time), bool)
    if not (holds <= _LONGEST_HOLD_S).any():
        return held, 0.0
    interval = float(np.median(holds[holds <= _LONGEST_HOLD_S]))
    for start, end in zip(starts[is_jump].tolist(), ends[is_jump].tolist(), strict=True):
        if time[end] - time[start] > _LONGEST_HOLD_S:  # a standstill, up to the last fix before the jump
            start = max(start, int(np.searchsorted(time, time[end] - interval, side="right")) - 1)
        held[start + 1 : end] = True
    if len(holds) > 0.5 * len(starts):
        if time[-1] - time[changes[-1]] < interval:
            held[changes[-1] + 1 :] = True
        if time[changes[1]] - time[0] < 0.8 * interval:  # the first fix is older than the first row
            held[0] = True
    return held, interval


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


def drive_of_positions(name: str, log: Log) -> Drive:
    """`log` has rising time. A clip's present is always a row that was measured, so its past reads no later fix."""
    time, values = log.time, log.values.copy()
    is_blank = np.isnan(values[:, :2]).any(axis=1)
    held, interval = _held_rows(time, values[:, :2])
    if 0.4 < is_blank.mean() < 1:  # the rows of a faster sensor, between the fixes
        held, interval = held | is_blank, max(interval, usual_interval(time[~is_blank]))
    measured = ~held
    if held.any() and measured.any():
        if values.shape[1] == 3 and (known := np.isfinite(values[:, 2])).any():
            values[known, 2] = np.unwrap(values[known, 2])
        if values.shape[1] == 2:
            values = np.column_stack([values, np.full(len(time), np.nan)])
            values[measured, 2] = np.unwrap(heading_of_path(time[measured], values[measured, :2]))
        values = _between_fixes(time, values, measured, max(2.5 * interval, _LONGEST_HOLD_S))
    yaw = values[:, 2] if values.shape[1] == 3 else None
    drive = Drive.from_poses(name, time, values[:, :2], yaw, skipped=log.skipped)
    _require_a_vehicle(log.path, drive)
    return replace(drive, measured=measured if held.any() else None)


def drive_of_motion(name: str, log: Log) -> Drive:
    """`log` has rising time, and holds speed and yaw rate. Two sensors may write on rows of their own."""
    values = log.values.copy()
    for column, is_known in enumerate(np.isfinite(log.values).T):
        if 0 < is_known.mean() < 0.6:
            values[:, [column]] = _between_fixes(log.time, values[:, [column]], is_known, _LONGEST_HOLD_S)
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
