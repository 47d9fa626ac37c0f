"""Progress bars and notices. Both go to standard error, so that standard output holds results alone."""

import logging
import os
import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm.auto import tqdm

Item = TypeVar("Item")

notices = logging.getLogger("kept_driving")


def is_main_process() -> bool:
    """False in all but the first process of `accelerate launch`."""
    return os.environ.get("RANK", "0") == "0"


def shows_bars() -> bool:
    """In a terminal or a notebook, and never into a file or a pipe."""
    return is_main_process() and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def track(items: Iterable[Item], description: str, unit: str = "it") -> Iterable[Item]:
    """Show a bar for work that takes more than a second."""
    return tqdm(items, desc=description, unit=unit, delay=1, mininterval=1, leave=False, disable=not shows_bars())
