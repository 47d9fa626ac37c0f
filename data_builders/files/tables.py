"""The one reader of delimited text: finds the header and the delimiter, and parses numbers, units and times."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_builders.errors import InputError
from data_builders.files.cells import GROUPED, WITH_A_UNIT, degrees_of, plain_number
from data_builders.files.clocks import from_serial_dates, midnights, past_midnight, time_of_day
from data_builders.files.clocks import parse_iso_time as parse_iso_time
from data_builders.files.text import read_lines, read_start
from data_builders.files.units import UNITS, is_unit, size_of
from data_builders.geometry import FloatArray, IntArray, first_true

MAX_TABLE_BYTES = 1 << 30
_DELIMITERS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_CELLS_AT_ONCE = 20_000
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # but not a spreadsheet's error, such as #REF!
_ROW_OF_NUMBERS = re.compile(r'[ "]*-?\d.*')
_BRACKETED = re.compile(r"(.+)[\[(]([^\[\]()]*)[\])]")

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
    _marks: dict[str, tuple[bool, bool]] = field(default_factory=dict, repr=False)
    """For a column: whether it has decimal points, and whether its commas group thousands."""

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

    def _is_grouped(self, name: str, has_points: bool) -> bool:
        """Whether its commas group thousands. 1,500 alone could be a decimal, but not beside 900 or 2.5."""
        cells = self.cells[name]
        has_comma = pc.match_substring(cells, ",")
        if not pc.all(pc.match_substring_regex(cells.filter(has_comma), GROUPED)).as_py():
            return False
        return has_points or pc.any(pc.match_substring_regex(cells, r"^-?\d{3}$|,.*,")).as_py()

    def _parsed(self, name: str, cells: list[str], first_row: int, kind: str | None) -> Iterator[float]:
        if name not in self._marks:
            has_points = pc.any(pc.match_substring(self.cells[name], ".")).as_py()
            self._marks[name] = has_points, self._is_grouped(name, has_points)
        for row, cell in enumerate(cells, start=first_row):
            own = WITH_A_UNIT.fullmatch(cell) if kind else None
            size = size_of(own[2], kind) if own and kind else None
            try:
                value = plain_number(own[1] if own and size else cell, *self._marks[name])
            except ValueError:
                raise InputError(
                    f"{self.place(row)}: {name} is {cell[:40]!r}, not a plain number. "
                    "Write digits and one decimal mark, with no unit or grouping."
                ) from None
            yield value * (size or self._size(name, kind))

    def _size(self, name: str, kind: str | None) -> float:
        if kind is None or name not in self.units:
            return 1.0
        if (size := size_of(self.units[name], kind)) is None:
            known = ", ".join(UNITS[kind])
            raise InputError(f"{self.path}: {name} is in {self.units[name][:40]!r}. The units of {kind} are {known}.")
        return size

    def numbers(self, name: str, kind: str | None = None) -> FloatArray:
        """A column as floats; an empty cell is NaN. With a `kind` of `UNITS`, any unit that is named is converted."""
        values, start = np.empty(len(self.lines)), 0
        for chunk in self.cells[name].chunks:
            try:
                values[start : start + len(chunk)] = chunk.cast(pa.float64()).to_numpy() * self._size(name, kind)
            except pa.ArrowInvalid:
                values[start : start + len(chunk)] = list(self._parsed(name, chunk.to_pylist(), start, kind))
            start += len(chunk)
        return values

    def degrees(self, name: str, sides: str) -> FloatArray:
        """Latitudes or longitudes. `sides` names the column of their hemispheres, if there is one."""
        if sides not in self and not pc.any(pc.match_substring_regex(self.cells[name], r"[^-+\d.,]")).as_py():
            return self.numbers(name)
        values, hemispheres = np.empty(len(self.lines)), self.texts(sides) if sides in self else repeat("")
        for row, (cell, side) in enumerate(zip(self.texts(name), hemispheres, strict=False)):
            try:
                values[row] = degrees_of(cell, side)
            except ValueError:
                raise InputError(
                    f"{self.place(row)}: {name} is {cell[:40]!r}. Write it as -48.1173 or 48.1173S."
                ) from None
        return values

    def finite(self, name: str, kind: str | None = None) -> FloatArray:
        values = self.numbers(name, kind)
        if (row := first_true(~np.isfinite(values))) is not None:
            raise InputError(f"{self.place(row)}: {name} is missing or not finite. Fill it in or delete the row.")
        return values

    def _calendar_times(self, name: str, dates: list[str] | None, clocks: list[str]) -> FloatArray:
        seconds = np.array([time_of_day(cell, may_be_packed=dates is not None) for cell in clocks])
        if (row := first_true(np.isnan(seconds))) is not None:
            raise InputError(f"{self.place(row)}: {name} is {self.cell(name, row)[:40]!r}. Write it as 09:30:00.5.")
        if dates is None:
            return past_midnight(seconds)
        if (days := midnights(dates)) is None:
            raise InputError(f"{self.path}: its dates, such as {dates[0][:40]!r}, fit no one form. Write 2024-05-17.")
        return days + seconds

    def moments(self, name: str) -> FloatArray:
        """A column of seconds or its unit, of epoch times, or of dates and times. The date may have its own column."""
        first = self.cell(name, 0)
        is_packed = "date" in self and name not in self.units and re.fullmatch(r"\d{5,6}([.,]\d+)?", first)
        if is_packed or np.isfinite(time_of_day(first)):
            return self._calendar_times(name, self.texts("date") if "date" in self else None, self.texts(name))
        if re.match(r"(\d+[/.]\d+[/.]\d+|\d\d?-\d\d?-\d{4}) ", first):
            dates, _, clocks = zip(*(cell.partition(" ") for cell in self.texts(name)), strict=True)
            return self._calendar_times(name, list(dates), list(clocks))
        if re.match(r"\d{4}-\d\d-\d\d", first):
            cells = enumerate(chain.from_iterable(chunk.to_pylist() for chunk in self.cells[name].chunks))
            return np.fromiter((parse_iso_time(cell, self.place(row)) for row, cell in cells), float)
        if name in self.units and self.units[name].lower() not in ("utc", "unix", "epoch"):
            return self.finite(name, "time")
        return epoch_seconds(from_serial_dates(self.finite(name, None if name in self.units else "time")))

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
    name = name.lstrip("%_") or name  # as rostopic and PlotJuggler mark their time
    if bracketed or name in known:
        return name, bracketed[2].strip() if bracketed else ""
    for stem in sorted(known, key=len, reverse=True):
        if name.startswith(f"{stem}_") and is_unit(name.removeprefix(f"{stem}_")):
            return stem, name.removeprefix(f"{stem}_")
    return name, ""


def _by_its_ending(names: list[str], wanted: Sequence[str]) -> str | None:
    """Return the column that is named by a path, such as `pose.position.x`, which ends in one of `wanted`."""
    for ending in (ending for ending in wanted if len(ending) > 2):
        for name in names:
            if name[: -len(ending)].endswith((".", "/")) and re.sub("[./]", "_", name).endswith(ending):
                return name
    return None


def _header(cells: list[str], synonyms: Synonyms) -> list[tuple[str, str]]:
    known = {name for ours, others in synonyms.items() for name in (ours, *others)}
    names, units = (list(column) for column in zip(*(_name_and_unit(cell, known) for cell in cells), strict=True))
    for place, cell in enumerate(cells):
        if units[place] and names.count(names[place]) > 1:  # one quantity in two units
            names[place] = cell.lower()
    for ours, others in synonyms.items():
        given = next((name for name in (ours, *others) if name in names), None)
        given = given or _by_its_ending(names, (ours, *others))
        if given is not None:
            names[names.index(given)] = ours
    return list(zip(names, units, strict=True))


def find_header(
    path: Path, lines: Sequence[str], required: Sequence[str], synonyms: Synonyms
) -> tuple[int, str, list[tuple[str, str]]] | None:
    """Return the header's place among `lines`, its delimiter, and each name and unit.

    Of the lines that name all `required` columns it is the one that names the most known ones, since a line of a
    preamble may begin with "Time" too. A comment may be the header, as NumPy writes it.
    """
    found, best = None, (-1, False)
    for index, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        if found is not None and _ROW_OF_NUMBERS.fullmatch(line):
            break
        for delimiter in (delimiter for delimiter in _DELIMITERS if delimiter in line):
            for _, cells in split_rows(path, [line.lstrip("# ")], delimiter, index + 1):
                header = _header(cells[:1000], synonyms)
                names = {name for name, _ in header}
                merit = len(names & synonyms.keys()), not line.startswith("#")
                if set(required) <= names and len(header) > 1 and merit > best:
                    found, best = (index, delimiter, header), merit
    return found


def has_columns(path: Path, required: Sequence[str], synonyms: Synonyms) -> bool:
    """Return whether a file begins as a table that has these columns."""
    try:
        return find_header(path, read_start(path).splitlines(), required, synonyms) is not None
    except InputError:
        return False


def _padded(path: Path, line: int, cells: list[str], width: int) -> list[str]:
    if any(cells[width:]):
        raise InputError(
            f"{path}, line {line}: has {len(cells)} cells, and the header {width}. "
            "With decimal commas, separate the columns with semicolons."
        )
    return cells if len(cells) == width else (cells + [""] * width)[:width]


def _names_units(cells: dict[str, str], required: Sequence[str]) -> bool:
    """Whether a row holds units, or only dashes in their place, and no value in a `required` column."""
    has_values = any(re.search(r"\d", cells.get(name, "")) for name in required)
    return not has_values and (any(map(is_unit, cells.values())) or set(cells.values()) <= {"", "-"})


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
    units, first_row = {name: unit for name, unit in header if unit}, list(islice(rows, 1))
    if first_row and _names_units(named := dict(zip(names, first_row[0][1], strict=False)), required):
        units |= {name: unit.strip("[]()") for name, unit in named.items() if is_unit(unit)}
        first_row = []
    rows = chain(first_row, rows)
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
    return Table(path, table, np.concatenate(numbers), units)
