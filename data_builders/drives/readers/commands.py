"""Logs of numbered frames and the commands given at each, as JdeRobot and DonkeyCar write them."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.files.frames import Frame


class LoggedCommand(NamedTuple):
    """A log of commands has one of these for each frame. Speed is in m/s, and yaw rate in rad/s."""

    number: int
    time: float | None
    speed: float
    yaw_rate: float
    frame: Frame | None


def drive_of_commands(name: str, commands: Iterable[LoggedCommand], frame_rate: float, skipped: Counter[str]) -> Drive:
    """Where a number is missing or the clock was reset, the drive has a hole, which no clip or window crosses."""
    rows: list[LoggedCommand] = []
    last, time = None, 0.0
    for command in sorted(commands, key=lambda command: command.number):
        if last is None:
            time = command.time or 0.0
        elif command.number == last.number:
            skipped["repeated line"] += 1
            continue
        else:
            timed = command.time is not None and last.time is not None
            step = (command.time or 0) - (last.time or 0) if timed else (command.number - last.number) / frame_rate
            is_hole, step = command.number > last.number + 1 or step < 0, max(step, 1e-3)
            if is_hole:
                rows.append(LoggedCommand(-1, time + step / 2, np.nan, np.nan, None))
            time += step
        rows.append(command._replace(time=time))
        last = command
    times, speeds, yaw_rates = np.array([row[1:4] for row in rows], dtype=float).T
    camera = Camera([row.frame for row in rows])
    return Drive.from_motion(name, times, speeds, yaw_rates, cameras={FRONT: camera}, skipped=skipped)
