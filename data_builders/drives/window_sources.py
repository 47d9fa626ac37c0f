"""From the SOURCE arguments of a command to control windows, with a count of what was left out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from data_builders.drives.cutting import Cut
from data_builders.drives.formats import ReaderOptions
from data_builders.drives.record import Drive
from data_builders.drives.recordings import read_recordings
from data_builders.drives.windows import SPAN, Window, cut_windows, read_stored_windows
from data_builders.errors import InputError


@dataclass(frozen=True)
class WindowReading:
    sources: tuple[str, ...]
    windows: list[Window]
    formats: tuple[str, ...]
    recordings: int
    skipped: Counter[str]
    first_missing_image: str | None

    def summary(self) -> dict[str, Any]:
        counts = {"recordings": self.recordings, "samples": len(self.windows), "skipped": dict(self.skipped)}
        return {"format": "+".join(self.formats)} | counts

    def require_windows(self) -> "WindowReading":
        if self.windows:
            return self
        reasons = ", ".join(f"{reason}: {count}" for reason, count in self.skipped.items()) or "nothing was selected"
        remedy = f"A window needs {SPAN + 1} frames in a row."
        if self.first_missing_image:
            remedy = f"The first missing image is {self.first_missing_image}."
        raise InputError(f"{', '.join(self.sources)}: no usable window ({reasons}). {remedy}")


def _simulate(seed: int) -> Drive:
    from data_builders.simulator.circuits import simulate_lap

    return simulate_lap(seed)


def read_windows(
    sources: Sequence[str | Path],
    part: tuple[float, float] = (0, 1),
    every: int = 1,
    options: ReaderOptions | None = None,
) -> WindowReading:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`. No image is opened."""
    names, part = tuple(map(str, sources)), Cut(part=part).part
    skipped: Counter[str] = Counter()
    found = read_recordings(names, options or ReaderOptions(), skipped, _simulate, read_stored_windows)
    windows: dict[str, Window] = {}
    exists, missing, recordings = cache(lambda frame: frame.exists()), None, 0
    for name, path, recording in found:
        if isinstance(recording, Drive):
            new, recordings = cut_windows(recording, part, every, skipped), recordings + 1
        elif name != "dataset":
            raise InputError(f"{path}: holds clips with no commands. Give the recording itself.")
        elif part != (0, 1):
            raise InputError(f"{path}: is cut into windows already, so --part cannot apply. Use the recording itself.")
        else:
            new = [window for window in recording if window.frame % every == 0]
            recordings += len({window.drive for window in new})
        for window in new:
            if absent := [frame for frame in window.frames if not exists(frame)]:
                skipped["missing image"] += 1
                missing = missing or str(absent[0])
            elif (earlier := windows.setdefault(window.id, window)) is not window:
                if earlier.target != window.target:
                    raise InputError(
                        f"{path}: another source has a different window called {window.id}. Rename a drive."
                    )
                skipped["same window twice"] += 1
    formats = tuple(dict.fromkeys(name for name, _, _ in found))
    return WindowReading(names, list(windows.values()), formats, recordings, skipped, missing)
