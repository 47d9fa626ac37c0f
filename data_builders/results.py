"""What `predict` returns."""

from collections.abc import Iterable
from typing import Any


class Predictions(list[dict[str, Any]]):
    """One dictionary for each sample: its `id` and the pipeline's result, as a line of the output file has them."""

    def __init__(self, lines: Iterable[dict[str, Any]] = (), summary: dict[str, Any] | None = None) -> None:
        super().__init__(lines)
        self.summary = summary or {}
        """What was read and skipped, the `settings`, and the files that were written."""
