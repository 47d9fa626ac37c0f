"""Numbers and angles in a table's cells, as people and loggers write them."""

import re

import numpy as np

_ABSENT = {"", "na", "n/a", "#n/a", "null", "none", "-"}
GROUPED = r"^-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$"
_GROUPED_WITH_POINTS = re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+,\d+")
_NUMBER = r"\d+(?:[.,]\d+)?"
WITH_A_UNIT = re.compile(rf"([-+]?{_NUMBER}) ?([A-Za-zµ°][A-Za-z/°]{{0,7}})")
_SECONDS = rf"({_NUMBER})(?:\"|''|\u2033)?"
_MINUTES = rf"({_NUMBER})(?:['\u2032m: ] ?(?:{_SECONDS})?)?"
_ANGLE = re.compile(rf"([NSEW+-]?) ?({_NUMBER})(?:[°d: ] ?(?:{_MINUTES})?)? ?([NSEW]?)")


def plain_number(cell: str, has_points: bool, is_grouped: bool) -> float:
    """NaN if it is absent. A comma groups thousands if the column `is_grouped`, and is else the decimal mark."""
    if cell.lower() in _ABSENT:
        return np.nan
    if is_grouped and re.match(GROUPED, cell):
        cell = cell.replace(",", "")
    elif _GROUPED_WITH_POINTS.fullmatch(cell):
        cell = cell.replace(".", "").replace(",", ".")
    elif not has_points:  # beside decimal points a comma is a slip, and we do not guess what was meant
        cell = cell.replace(",", ".")
    if "_" in cell:
        raise ValueError(cell)
    return float(cell.replace("\N{MINUS SIGN}", "-"))


def degrees_of(cell: str, side: str = "") -> float:
    """Of 48.1173N, S 48° 7.038', 48 7 2.3 or NMEA's 4807.038 N. `side` is a hemisphere from another column."""
    if cell.lower() in _ABSENT:
        return np.nan
    match = _ANGLE.fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
    if match is None:
        return float(cell)
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4))
    marks = {match[1], match[5], side[:1].upper()}
    if marks & set("NSEW") and match[3] is None and len(re.split("[.,]", match[2])[0]) > 3:
        degrees, minutes = divmod(degrees, 100)
    if minutes >= 60 or seconds >= 60:
        raise ValueError(cell)
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if marks & set("SW-") else 1)
