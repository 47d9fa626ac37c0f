"""Dates and times of day, as loggers write them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from data_builders.errors import InputError
from data_builders.geometry import FloatArray

DAY_S = 86_400
EPOCH_TIMES = (1e9, 4e9)
"""A clock between these seconds counts from 1970."""
_SERIAL_DATE_OF_1970, _SHORTEST_STEP_S = 25_569, 5e-4
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?) ?([ap]m)?z?", re.IGNORECASE | re.ASCII)
_PACKED_CLOCK = re.compile(r"(\d\d)(\d\d)(\d\d(?:[.,]\d+)?)()", re.ASCII)
_DATES = ("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%y%m%d", "%d%m%y", "%Y%m%d", "%y/%m/%d", "%d/%m/%y", "%m/%d/%y")


def is_epoch(seconds: float) -> bool:
    return EPOCH_TIMES[0] < seconds < EPOCH_TIMES[1]


def parse_iso_time(text: str, where: str) -> float:
    """Epoch seconds of an ISO 8601 time; one with no zone is read as UTC."""
    try:
        moment = datetime.fromisoformat(text.strip())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"{where}: {text[:40]!r} is not an ISO 8601 time such as 2024-05-17T09:30:00.5.") from None


def time_of_day(text: str, may_be_packed: bool = False) -> float:
    """The seconds since midnight of 09:30:00.5, or of 093000.5 if it `may_be_packed`. NaN for anything else."""
    whole = len(re.split("[.,]", text)[0])
    match = _CLOCK.fullmatch(text) or (
        _PACKED_CLOCK.fullmatch("0" * (6 - whole) + text) if may_be_packed and text else None
    )
    if not match:
        return np.nan
    hours, minutes, seconds = int(match[1]), int(match[2]), float(match[3].replace(",", "."))
    if match[4]:
        hours = hours % 12 + (12 if match[4].lower() == "pm" else 0)
    return hours * 3600 + minutes * 60 + seconds if hours < 24 and minutes < 60 and seconds < 61 else np.nan


def past_midnight(seconds: FloatArray) -> FloatArray:
    """Times of day that go on rising when the day changes."""
    return np.unwrap(seconds, period=DAY_S)


def from_serial_dates(times: FloatArray) -> FloatArray:
    """Return epoch seconds if `times` are a spreadsheet's days since 1900, and else `times` themselves.

    As seconds, those would be rows at over 2,000 Hz.
    """
    if not is_epoch((float(times[0]) - _SERIAL_DATE_OF_1970) * DAY_S):
        return times
    steps = np.diff(times)
    are_days = (steps > 0).any() and np.median(steps[steps > 0]) < _SHORTEST_STEP_S
    return ((times - _SERIAL_DATE_OF_1970) * DAY_S).round(3) if are_days else times


def midnights(dates: Sequence[str]) -> FloatArray | None:
    """Epoch seconds. Of the orders of year, month and day that fit all `dates`, it takes that with the least span."""
    readings, distinct = [], {text: re.sub(r"[-.]", "/", text.removesuffix(".0")).zfill(6) for text in set(dates)}
    for layout in _DATES:
        try:
            days = {text: datetime.strptime(plain, layout).replace(tzinfo=UTC) for text, plain in distinct.items()}
        except ValueError:
            continue
        if min(days.values()).year >= 1970:
            readings.append({text: day.timestamp() for text, day in days.items()})
    best = min(readings, key=lambda days: max(days.values()) - min(days.values()), default=None)
    return None if best is None else np.array([best[text] for text in dates])
