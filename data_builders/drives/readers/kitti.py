"""What the two KITTI formats share: files of numbers, times and numbered images."""

from pathlib import Path

import numpy as np

from data_builders.errors import InputError
from data_builders.files.frames import FileFrame, Frame
from data_builders.files.text import read_text
from data_builders.geometry import FloatArray, first_true


def read_number_rows(path: Path, width: int) -> FloatArray:
    """The first `width` numbers of each line."""
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if line.strip():
            try:
                rows.append(np.array(line.split()[:width], dtype=float).reshape(width))
            except ValueError:
                raise InputError(f"{path}, line {number}: expected {width} numbers. Unpack the file again.") from None
    if not rows:
        raise InputError(f"{path}: is empty. Unpack the file again.")
    return np.array(rows)


def require_rising(time: FloatArray, path: Path) -> FloatArray:
    if (row := first_true(~(np.diff(time) > 0))) is not None:
        raise InputError(f"{path}, line {row + 2}: time does not rise. Unpack the file again, or split the drive.")
    return time


def numbered_frames(folder: Path, count: int, digits: int) -> list[Frame]:
    """Frames 0 ... count - 1 of `folder`, whether PNG as released or converted."""
    found = {file.stem: file for file in folder.iterdir() if file.suffix.lower() in (".png", ".jpg", ".jpeg")}
    names = (f"{index:0{digits}d}" for index in range(count))
    return [FileFrame(found.get(name, folder / f"{name}.png")) for name in names]
