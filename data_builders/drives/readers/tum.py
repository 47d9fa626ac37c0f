"""TUM trajectories, as SLAM systems write them: `time x y z qx qy qz qw` on each line."""

import re
from itertools import chain
from pathlib import Path

import numpy as np

from data_builders.drives.logs import Log, drive_name, drive_of_positions
from data_builders.drives.record import Drive
from data_builders.drives.world import from_space
from data_builders.errors import InputError
from data_builders.files.tables import MAX_TABLE_BYTES, epoch_seconds
from data_builders.files.text import read_lines, read_start

_WIDTH = 8
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # of output that was saved from a terminal


def _numbers(line: str) -> list[float] | None:
    try:
        numbers = [float(cell) for cell in re.split(r"[\s,]+", _COLOUR.sub("", line).strip())]
    except ValueError:
        return None
    return numbers if len(numbers) == _WIDTH else None


def _holds_a_pose(line: str) -> bool:
    return _COLOUR.sub("", line).strip()[:1] not in ("", "#")


def is_tum(path: Path) -> bool:
    rows = [_numbers(line) for line in filter(_holds_a_pose, read_start(path).splitlines()[:-1])]
    return bool(rows) and all(row and abs(sum(value * value for value in row[4:]) - 1) < 0.1 for row in rows)


def read_tum(path: Path) -> Drive:
    def pose_on(number: int, line: str) -> list[float]:
        numbers = _numbers(line)
        if numbers is None:
            raise InputError(f"{path}, line {number}: is not `time x y z qx qy qz qw`. Repair or delete the line.")
        return numbers

    lines = enumerate(read_lines(path, MAX_TABLE_BYTES), start=1)
    poses = (pose_on(*line) for line in lines if _holds_a_pose(line[1]))
    rows = np.fromiter(chain.from_iterable(poses), float).reshape(-1, _WIDTH)
    if not len(rows):
        raise InputError(f"{path}: holds no pose. Check that the export finished.")
    time = epoch_seconds(rows[:, 0])
    rows[~(abs(rows) < 1e13)] = np.nan
    log = Log(path, time, from_space(path, rows[:, 1:4], rows[:, 4:]))
    return drive_of_positions(drive_name(path), log.with_rising_time())
