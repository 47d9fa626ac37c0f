"""The one reader of delimited text: finds the header and the delimiter, and parses numbers, units and times."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_builders.errors import InputError
from data_builders.files.text import read_lines
from data_builders.files.units import UNITS, is_unit, size_of
from data_builders.geometry import FloatArray, IntArray, first_true

MAX_TABLE_BYTES = 1 << 30
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_CELLS_AT_ONCE = 20_000
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # but not a spreadsheet's error, such as #REF!
_BRACKETED = re.compile(r"(.+)[\[(]([^\[\]()]*)[\])]")
_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-"}

Synonyms = Mapping[str, Sequence[str]]
"""The other names that a column may have, the likeliest first."""


@dataclass(frozen=True)
class Table:
    """Cells by column name (lower case, underscores for spaces), and the file's line number of each row."""

    path: Path
    cells: dict[str, pa.ChunkedArray]
    lines: IntArray
    units: dict[str, str]
    """Of the columns whose header names one."""

    def __contains__(self, name: str) -> bool:
        """Whether there is such a column, with anything in it."""
        return name in self.cells and pc.any(pc.not_equal(self.cells[name], "")).as_py()

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def cell(self, name: str, row: int) -> str:
        return self.cells[name][int(row)].as_py()

    def texts(self, name: str) -> list[str]:
        return self.cells[name].to_pylist()

    def groups(self, name: str) -> dict[str, IntArray]:
        """The rows that hold each value of a column, in the order in which the values first appear."""
        coded = self.cells[name].combine_chunks().dictionary_encode()
        codes = coded.indices.to_numpy()
        rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        return dict(zip(coded.dictionary.to_pylist(), rows, strict=True))

    def unused(self, *used: str) -> Counter[str]:
        """For a reader's `skipped`."""
        return Counter(f"unused column {name[:40]}" for name in self.cells if name not in used and name in self)

    def _parsed(self, name: str, cells: list[str], first_row: int, has_points: bool) -> Iterator[float]:
        for row, cell in enumerate(cells, start=first_row):
            try:
                # Beside decimal points a comma groups thousands or is a slip, and we do not guess which.
                yield _parse_number(cell if has_points else cell.replace(",", "."))
            except ValueError:
                raise InputError(
                    f"{self.place(row)}: {name} is {cell[:40]!r}, not a plain number. "
                    "Write digits and one decimal mark, with no unit or grouping."
                ) from None

    def numbers(self, name: str, kind: str | None = None) -> FloatArray:
        """A column as floats; an empty cell is NaN. With a `kind` of `UNITS`, its header's unit is converted."""
        values, start = np.empty(len(self.lines)), 0
        has_points = pc.any(pc.match_substring(self.cells[name], ".")).as_py()
        for chunk in self.cells[name].chunks:
            try:
                values[start : start + len(chunk)] = chunk.cast(pa.float64())
            except pa.ArrowInvalid:
                values[start : start + len(chunk)] = list(self._parsed(name, chunk.to_pylist(), start, has_points))
            start += len(chunk)
        if kind is not None and name in self.units:
            size = size_of(self.units[name], kind)
            if size is None:
                known = ", ".join(UNITS[kind])
                raise InputError(
                    f"{self.path}: {name} is in {self.units[name][:40]!r}. The units of {kind} are {known}."
                )
            values *= size
        return values

    def finite(self, name: str, kind: str | None = None) -> FloatArray:
        values = self.numbers(name, kind)
        if (row := first_true(~np.isfinite(values))) is not None:
            raise InputError(f"{self.place(row)}: {name} is missing or not finite. Fill it in or delete the row.")
        return values

    def moments(self, name: str) -> FloatArray:
        """A column of seconds or its header's unit, of epoch milli-, micro- or nanoseconds, or of ISO 8601 times."""
        if re.match(r"\d{4}-\d\d-\d\d", self.cell(name, 0)):
            cells = enumerate(chain.from_iterable(chunk.to_pylist() for chunk in self.cells[name].chunks))
            return np.fromiter((parse_iso_time(cell, self.place(row)) for row, cell in cells), float)
        if name in self.units and self.units[name].lower() not in ("utc", "unix", "epoch"):
            return self.finite(name, "time")
        return epoch_seconds(self.finite(name))

    def seconds(self, name: str) -> FloatArray:
        """`moments` that never go back."""
        time = self.moments(name)
        if (row := first_true(time[1:] < time[:-1])) is not None:
            raise InputError(
                f"{self.place(row + 1)}: {name} goes back from {self.cell(name, row)} to {self.cell(name, row + 1)}. "
                "Split the file there, one drive a folder."
            )
        return time


def epoch_seconds(time: FloatArray) -> FloatArray:
    """Each unit's epoch times since 1973 are larger than the coarser unit's before the year 5000."""
    return time / next((unit for unit in (1e9, 1e6, 1e3) if abs(time[0]) > unit * 1e8), 1.0)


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


def _rows(path: Path, lines: Iterable[str], delimiter: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for given in reader:
            cells = [cell.strip() for cell in given]
            if any(cells) and not _COMMENT.match(cells[0]):
                yield first_line + reader.line_num - 1, cells
    except csv.Error as error:
        line = first_line + reader.line_num - 1
        raise InputError(f"{path}, line {line}: {error}. Look for a quote that is never closed.") from error


def split_rows(path: Path, lines: Sequence[str], delimiter: str, first_line: int = 1) -> list[tuple[int, list[str]]]:
    """(line number, trimmed cells) of every row that is neither blank nor a # comment."""
    return list(_rows(path, lines, delimiter, first_line))


def _name_and_unit(cell: str, known: set[str]) -> tuple[str, str]:
    """A unit after an underscore counts only if what stands before it is a `known` name."""
    bracketed = _BRACKETED.fullmatch(cell[:200])
    name = re.sub(r"[\s_-]+", "_", (bracketed[1] if bracketed else cell).strip().lower())
    if bracketed or name in known:
        return name, bracketed[2].strip() if bracketed else ""
    for stem in sorted(known, key=len, reverse=True):
        if name.startswith(f"{stem}_") and is_unit(name.removeprefix(f"{stem}_")):
            return stem, name.removeprefix(f"{stem}_")
    return name, ""


def _header(cells: list[str], synonyms: Synonyms) -> list[tuple[str, str]]:
    known = {name for ours, others in synonyms.items() for name in (ours, *others)}
    names, units = (list(column) for column in zip(*(_name_and_unit(cell, known) for cell in cells), strict=True))
    for place, cell in enumerate(cells):
        if units[place] and names.count(names[place]) > 1:  # one quantity in two units
            names[place] = cell.lower()
    for ours, others in synonyms.items():
        given = next((name for name in (ours, *others) if name in names), None)
        if given is not None:
            names[names.index(given)] = ours
    return list(zip(names, units, strict=True))


def find_header(
    path: Path, lines: Sequence[str], required: Sequence[str], synonyms: Synonyms
) -> tuple[int, str, list[tuple[str, str]]] | None:
    """The place among `lines` of the first that names all `required` columns, its delimiter, and each name and unit."""
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in _DELIMITERS:
            for _, cells in split_rows(path, [line], delimiter, index + 1):
                header = _header(cells[:1000], synonyms)
                if set(required) <= {name for name, _ in header} and len(header) > 1:
                    return index, delimiter, header
    return None


def _padded(path: Path, line: int, cells: list[str], width: int) -> list[str]:
    if any(cells[width:]):
        raise InputError(
            f"{path}, line {line}: has {len(cells)} cells, and the header {width}. "
            "With decimal commas, separate the columns with semicolons."
        )
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def read_table(path: Path, required: Sequence[str], synonyms: Synonyms | None = None) -> Table:
    """Read the table whose header names all `required` columns. Lines above the header are passed over."""
    lines = read_lines(path, MAX_TABLE_BYTES)
    first_lines = list(islice(lines, _HEADER_WITHIN_LINES))
    found = find_header(path, first_lines, required, synonyms or {})
    if found is None:
        raise InputError(f"{path}: found no header row with {', '.join(required)}. Add one that names the columns.")
    index, delimiter, header = found
    names = [name for name, _ in header]
    if twice := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{path}, line {index + 1}: two columns are named {twice[0]}. Rename or delete one.")

    rows = _rows(path, chain(first_lines[index + 1 :], lines), delimiter, index + 2)
    chunks: list[list[pa.Array]] = [[] for _ in names]
    numbers = []
    while block := list(islice(rows, _CELLS_AT_ONCE // len(names))):
        numbers.append(np.array([line for line, _ in block], np.int32))
        columns = zip(*(_padded(path, line, cells, len(names)) for line, cells in block), strict=True)
        for column, cells in zip(chunks, columns, strict=True):
            column.append(pa.array(cells, pa.string()))
    if not numbers:
        raise InputError(f"{path}: has a header but no rows. Check that the export finished.")
    table = {name: pa.chunked_array(column) for name, column in zip(names, chunks, strict=True) if name}
    return Table(path, table, np.concatenate(numbers), {name: unit for name, unit in header if unit})
