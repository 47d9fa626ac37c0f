"""The one reader of delimited text: finds the header and the delimiter, and parses numbers and times."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from data_builders.errors import InputError
from data_builders.files.text import read_text
from data_builders.geometry import FloatArray, first_true

_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # but not a spreadsheet's error, such as #REF!
_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-"}


@dataclass(frozen=True)
class Table:
    """Cells by column name (lower case, underscores for spaces), and the file's line number of each row."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def numbers(self, name: str) -> FloatArray:
        """A column as floats; an empty cell is NaN."""
        cells = self.columns[name]
        has_points = any("." in cell for cell in cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                # Beside decimal points a comma groups thousands or is a slip, and we do not guess which.
                values[row] = _parse_number(cell if has_points else cell.replace(",", "."))
            except ValueError:
                raise InputError(
                    f"{self.place(row)}: {name} is {cell[:40]!r}, not a plain number. "
                    "Write digits and one decimal mark, with no unit or grouping."
                ) from None
        return values

    def finite(self, name: str) -> FloatArray:
        values = self.numbers(name)
        if (row := first_true(~np.isfinite(values))) is not None:
            raise InputError(f"{self.place(row)}: {name} is missing or not finite. Fill it in or delete the row.")
        return values

    def moments(self, name: str) -> FloatArray:
        """A column of seconds, epoch milli-, micro- or nanoseconds, or ISO 8601 times, as seconds."""
        cells = self.columns[name]
        if re.match(r"\d{4}-\d\d-\d\d", cells[0]):
            return np.array([parse_iso_time(cell, self.place(row)) for row, cell in enumerate(cells)])
        time = self.finite(name)
        # Each unit's epoch times since 1973 are larger than the coarser unit's before the year 5000.
        return time / next((unit for unit in (1e9, 1e6, 1e3) if abs(time[0]) > unit * 1e8), 1.0)

    def seconds(self, name: str) -> FloatArray:
        """`moments` that must increase."""
        cells, time = self.columns[name], self.moments(name)
        for row in np.flatnonzero(np.diff(time) <= 0)[:1] + 1:
            if time[row] == time[row - 1]:
                raise InputError(f"{self.place(row)}: {name} repeats {cells[row]}. Give each row its own time.")
            raise InputError(
                f"{self.place(row)}: {name} goes back from {cells[row - 1]} to {cells[row]}. "
                "Split the file there, one drive a folder."
            )
        return time


def _parse_number(cell: str) -> float:
    if "_" in cell:
        raise ValueError(cell)
    return np.nan if cell.lower() in _ABSENT else float(cell.replace("\N{MINUS SIGN}", "-"))


def parse_iso_time(text: str, where: str) -> float:
    """Epoch seconds of an ISO 8601 time; one with no zone is read as UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"{where}: {text[:40]!r} is not an ISO 8601 time such as 2024-05-17T09:30:00.5.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def split_rows(path: Path, lines: Sequence[str], delimiter: str, first_line: int = 1) -> list[tuple[int, list[str]]]:
    """(line number, trimmed cells) of every row that is neither blank nor a # comment."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(first_line + reader.line_num - 1, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        line = first_line + reader.line_num - 1
        raise InputError(f"{path}, line {line}: {error}. Look for a quote that is never closed.") from error
    return [(line, cells) for line, cells in rows if any(cells) and not _COMMENT.match(cells[0])]


def _find_header(path: Path, lines: Sequence[str], required: Sequence[str]) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            for _, cells in split_rows(path, [line], delimiter, index + 1):
                names = [re.sub(r"[\s_-]+", "_", cell.lower()) for cell in cells]
                if set(required) <= set(names) and len(names) > 1:
                    return index, delimiter, names
    raise InputError(f"{path}: found no header row with {', '.join(required)}. Add one that names the columns.")


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read the table whose header names all `required` columns. Lines above the header are passed over."""
    lines = read_text(path).split("\n")
    index, delimiter, names = _find_header(path, lines, required)
    for name in names:
        if name and names.count(name) > 1:
            raise InputError(f"{path}, line {index + 1}: two columns are named {name}. Rename or delete one.")
    rows = split_rows(path, lines[index + 1 :], delimiter, index + 2)
    if not rows:
        raise InputError(f"{path}: has a header but no rows. Check that the export finished.")
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line}: has {len(cells)} cells, and the header {len(names)}. "
                "With decimal commas, separate the columns with semicolons."
            )
        cells.extend([""] * (len(names) - len(cells)))
    columns = {name: [cells[column] for _, cells in rows] for column, name in enumerate(names) if name}
    return Table(path, columns, [line for line, _ in rows])
