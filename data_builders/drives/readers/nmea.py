"""The fixes in a log of NMEA 0183 sentences, up to version 4.11."""

import re
from collections import Counter, defaultdict
from datetime import date, time
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pynmeagps import NMEAReader

from data_builders.errors import InputError
from data_builders.files.clocks import DAY_S, past_midnight
from data_builders.files.text import read_start, read_text
from data_builders.geometry import FloatArray

_SENTENCE = re.compile(r"\$([A-OQ-Z][A-Z])([A-Z]{3}),([^$*\n]*)(?:\*([0-9A-Fa-f]{2}))?")  # P starts a maker's own
_WITH_FIXES = ("GGA", "RMC", "GNS", "GLL")  # of two with as many fixes, the first is taken
_ROLLOVER_DAYS = 1024 * 7  # of the satellites' week number
_NO_FIX_MODES = "NMS"  # none, typed in and simulated
_GGA_QUALITIES = (1, 2, 3, 4, 5, 6, 9)  # 6 is dead reckoning, and 9 a NovAtel's WAAS


class _Sentence(NamedTuple):
    number: int
    """Its place in the log."""
    seconds: float
    """Since midnight."""
    latitude: float
    longitude: float


def is_nmea(path: Path) -> bool:
    return bool(re.search(rf"\$[A-OQ-Z][A-Z]({'|'.join(_WITH_FIXES)}),", read_start(path, 65_536)))


def _parsed(match: re.Match[str], needs_checksum: bool) -> Any:
    """None for a damaged one. Every talker's sentences are laid out as those of GN."""
    talker, kind, fields, checksum = match.groups()
    right = reduce(int.__xor__, f"{talker}{kind},{fields}".encode())
    if (checksum is None and needs_checksum) or (checksum is not None and int(checksum, 16) != right):
        return None
    try:
        return NMEAReader.parse(f"$GN{kind},{fields.strip()}*00\r\n".encode(), validate=0)
    except Exception:  # its errors share no other class
        return None


def _has_fix(kind: str, message: Any) -> bool:
    mode, place = str(getattr(message, "posMode", "")), (getattr(message, "lat", ""), getattr(message, "lon", ""))
    sides = getattr(message, "NS", "") in ("N", "S") and getattr(message, "EW", "") in ("E", "W")
    if not sides or not all(isinstance(each, float) for each in place) or (mode and not mode.strip(_NO_FIX_MODES)):
        return False
    return getattr(message, "quality", 0) in _GGA_QUALITIES if kind == "GGA" else getattr(message, "status", "A") == "A"


def _day_of(kind: str, message: Any) -> int | None:
    """Since 1970."""
    try:
        day = date(message.year, message.month, message.day) if kind == "ZDA" else message.date
        return (day - date(1970, 1, 1)).days
    except (AttributeError, TypeError, ValueError, OverflowError):
        return None


def _times(sentences: list[_Sentence], dates: list[tuple[int, float, int]]) -> FloatArray:
    """Each goes by the nearest sentence with a date. With none, the log starts on the first day of 1970."""
    numbers, seconds = np.array(sentences)[:, :2].T
    if not dates:
        return past_midnight(seconds)
    dated, then, days = np.array(dates).T
    days -= np.rint((days - days[-1]) / _ROLLOVER_DAYS) * _ROLLOVER_DAYS
    nearest = np.rint(np.interp(numbers, dated, np.arange(len(dated)))).astype(int)
    return (days[nearest] + np.rint((then[nearest] - seconds) / DAY_S)) * DAY_S + seconds


def read_fixes(path: Path) -> tuple[FloatArray, Counter[str], float]:
    """Rows of time, latitude and longitude, what was skipped, and the time of the first sentence.

    They come from the kind of sentence that has most fixes, since the kinds round their times differently.
    """
    matches = list(_SENTENCE.finditer(read_text(path)))
    needs_checksum = sum(match[4] is not None for match in matches) > len(matches) / 2
    sentences, dates, damaged = defaultdict[str, list[_Sentence]](list), [], Counter[str]()
    for number, match in enumerate(matches):
        if (kind := match[2]) not in (*_WITH_FIXES, "ZDA"):
            continue
        message = _parsed(match, needs_checksum)
        if not isinstance(clock := getattr(message, "time", None), time):
            damaged[kind] += message is None
            continue
        seconds = clock.hour * 3600 + clock.minute * 60 + clock.second + clock.microsecond / 1e6
        has_fix = _has_fix(kind, message)
        sentences[kind].append(_Sentence(number, seconds, *((message.lat, message.lon) if has_fix else (np.nan,) * 2)))
        if (has_fix or kind == "ZDA") and (day := _day_of(kind, message)) is not None:
            dates.append((number, seconds, day))

    def fixes_in(kind: str) -> int:
        return len({each.seconds for each in sentences[kind] if np.isfinite(each.latitude)})

    if not fixes_in(best := max(_WITH_FIXES, key=fixes_in)):
        if any(sentences[kind] for kind in _WITH_FIXES):
            raise InputError(f"{path}: the receiver never had a fix. Record again, under an open sky.")
        raise InputError(f"{path}: has no whole RMC, GGA, GNS or GLL sentence. Check that it is an NMEA log.")
    rows = np.column_stack([_times(sentences[best], dates), np.array(sentences[best])[:, 2:]])
    has_fix = np.isfinite(rows[:, 1])
    skipped = Counter(f"unused sentence {match[2]}" for match in matches if match[2] != best)
    skipped += Counter({"damaged sentence": damaged[best], "no fix": int((~has_fix).sum())})
    return rows[has_fix], skipped, float(rows[0, 0])
