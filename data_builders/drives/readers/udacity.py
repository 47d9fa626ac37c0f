"""Logs of Udacity's driving simulator: `driving_log.csv` beside `IMG/`."""

import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath

import numpy as np

from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.errors import InputError
from data_builders.files.frames import named_frame
from data_builders.files.tables import split_rows
from data_builders.files.text import read_text

DEFAULT_WHEELBASE_M = 2.7
_FULL_LOCK = np.radians(25.0)
_MPS_PER_MPH = 0.44704
_COLUMNS = ("center", "left", "right", "steering", "throttle", "brake", "speed")
_CENTRE_IMAGE = re.compile(r"center_(\d{4})_(\d\d)_(\d\d)_(\d\d)_(\d\d)_(\d\d)_(\d{3})\.\w+", re.IGNORECASE)


def _controls(cells: list[str]) -> list[float]:
    """Steering, throttle, brake and speed, from the cells of a row."""
    images = [index for index, cell in enumerate(cells) if re.search(r"\.(jpe?g|png)$", cell, re.IGNORECASE)]
    numbers = [cell for cell in cells[max(images[-1] + 1, 3) :] if cell]
    if len(numbers) != 4:
        raise ValueError(cells)
    return [float(number.replace(",", ".")) for number in numbers]


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    text = read_text(path)
    delimiter = next((mark for mark in ";\t" if text.count(mark) >= 3 * text.count("center_") > 0), ",")
    if delimiter == ",":
        # In some locales the simulator writes decimal commas, and only a space tells them from separators.
        text = "\n".join(
            re.sub(r"(?<=\d),(?=\d)", ".", line) if line.count(", ") >= 6 else line for line in text.split("\n")
        )
    rows = split_rows(path, text.split("\n"), delimiter)
    for position, (_, cells) in enumerate(rows[:10]):
        names = [cell.lower() for cell in cells]
        if set(_COLUMNS) <= set(names):  # a header may reorder the columns, or add some
            order = [names.index(name) for name in _COLUMNS]
            return [(line, [row[i] if i < len(row) else "" for i in order]) for line, row in rows[position + 1 :]]
    return rows


def read_udacity(path: Path, wheelbase: float = DEFAULT_WHEELBASE_M) -> Drive:
    """The log has no poses: they are integrated from speed and steering with a bicycle model of that `wheelbase`."""
    rows: list[tuple[float, float, float]] = []
    names = []
    skipped: Counter[str] = Counter()
    for line, cells in _rows(path):
        name = PureWindowsPath(cells[0]).name  # the folders are another machine's
        stamp = _CENTRE_IMAGE.fullmatch(name)
        if not rows and not re.search(r"\.(jpe?g|png)", "".join(cells), re.IGNORECASE):
            continue  # a title or a header
        try:
            year, month, day, hour, minute, second, millisecond = map(int, stamp.groups() if stamp else ())
            time = datetime(year, month, day, hour, minute, second, millisecond * 1000, UTC).timestamp()
            steering, _, _, speed = _controls(cells)
        except (ValueError, IndexError):
            skipped["unreadable line"] += 1
            continue
        if rows and time < rows[-1][0]:
            raise InputError(
                f"{path}, line {line}: time goes back at {name}. Split the file there, one drive a folder."
            )
        if rows and time == rows[-1][0]:
            skipped["repeated line"] += 1
            continue
        rows.append((time, steering, speed * _MPS_PER_MPH))
        names.append(name)
    if not rows:
        raise InputError(
            f"{path}: no line holds three images, the first named center_<date and time>, and four numbers. "
            "With decimal commas, a space must follow each separating comma."
        )
    times, steerings, speeds = np.array(rows).T
    yaw_rate = -speeds * np.tan(steerings * _FULL_LOCK) / wheelbase  # their steering is positive to the right
    camera = Camera([named_frame(path.parent / "IMG", name) for name in names])
    drive = path.absolute().parent.resolve().name if path.name.lower() == "driving_log.csv" else path.stem
    return Drive.from_motion(drive, times, speeds, yaw_rate, cameras={FRONT: camera}, skipped=skipped)
