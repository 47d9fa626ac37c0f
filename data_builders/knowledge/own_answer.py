"""The one rule that keeps a query from retrieving its own answer."""

from collections.abc import Sequence

import numpy as np

from data_builders.geometry import IntArray


class Moments:
    """The drive and time of each entry of a memory. Time is in the unit of the `span` that it is asked with."""

    def __init__(self, drives: Sequence[str] = (), times: Sequence[float] = ()) -> None:
        self._numbers = {name: number for number, name in enumerate(dict.fromkeys(drives))}
        self._drives = np.array([self._numbers[name] for name in drives], np.int32)
        self._times = np.array(times, float)

    def append(self, drive: str, time: float, keep: int) -> None:
        """Add an entry, and keep the last `keep`."""
        number = self._numbers.setdefault(drive, len(self._numbers))
        self._drives, self._times = np.append(self._drives, number)[-keep:], np.append(self._times, time)[-keep:]

    def of(self, row: int) -> tuple[str, float]:
        return list(self._numbers)[self._drives[row]], float(self._times[row])

    def overlapping(self, drive: str, time: float, span: float) -> IntArray:
        """The rows of that drive within `span` of `time`. A query that names no drive has none."""
        if not drive or drive not in self._numbers:
            return np.zeros(0, int)
        return np.flatnonzero((self._drives == self._numbers[drive]) & (abs(self._times - time) <= span + 1e-3))
