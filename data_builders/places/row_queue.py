"""An array that gains rows at its end and loses them at its start, at a constant cost on average."""

import numpy as np

from data_builders.geometry import FloatArray


class RowQueue:
    def __init__(self, rows: FloatArray | None = None) -> None:
        self.rows = self._room = np.zeros((0, 0), np.float32) if rows is None else rows

    def append(self, row: FloatArray, keep: int) -> None:
        """Add `row`, and keep the last `keep`."""
        count = len(self.rows)
        if count == len(self._room):
            self._room = np.empty((count + count // 2 + 16, len(row)), np.float32)
            self._room[:count] = self.rows.reshape(count, len(row))
        self._room[count] = row
        dropped = max(0, count + 1 - keep)
        self._room = self._room[dropped:]
        self.rows = self._room[: count + 1 - dropped]
