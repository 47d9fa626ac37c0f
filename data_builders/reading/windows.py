"""From the SOURCE arguments of a command to control windows, with a count of what was left out."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

from data_builders.arguments import require_counts, setting
from data_builders.drives.cutting import Cut
from data_builders.drives.formats import ReaderOptions
from data_builders.drives.record import Drive
from data_builders.drives.windows import SPAN, Window, cut_windows, read_stored_windows
from data_builders.errors import InputError
from data_builders.knowledge.manifest import Conventions
from data_builders.progress import notices
from data_builders.reading.conventions import conventions_of
from data_builders.reading.recordings import drives_among, read_recordings
from data_builders.sources import SampleList, Sources, samples_given, source_names


@dataclass(frozen=True, repr=False)
class WindowList(SampleList[Window]):
    """The windows of some sources, and the reasons for those that are not among them."""

    sources: tuple[str, ...]
    windows: list[Window]
    formats: tuple[str, ...]
    recordings: int
    skipped: Counter[str]
    first_missing_image: str | None
    drives: tuple[Drive, ...] = ()
    conventions: Conventions = field(default_factory=Conventions)

    def _samples(self) -> list[Window]:
        return self.windows

    def require_windows(self) -> "WindowList":
        """Refuse a list with no windows, and point out a missing image."""
        missing = self.first_missing_image
        if not self.windows:
            remedy = (
                f"The first missing image is {missing}." if missing else f"A window needs {SPAN + 1} frames in a row."
            )
            raise self._nothing_usable("window", remedy)
        if missing:
            count = self.skipped["missing image"]
            notices.warning("Skipping %d windows with a missing image, such as %s", count, missing)
        return self


WindowSources = Sources | Window | Sequence[Window]
"""Sources by name, or windows that were read before."""


def _simulate(seed: int) -> Drive:
    from data_builders.simulator.circuits import simulate_lap

    return simulate_lap(seed)


def read_windows(
    sources: WindowSources,
    part: tuple[float, float] = (0, 1),
    every: int = 1,
    options: ReaderOptions | None = None,
) -> WindowList:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`. No image is opened."""
    require_counts(every=every)
    part, options = Cut(part=part).part, options or ReaderOptions()
    if options.tokens:
        raise InputError(f"{setting('tokens')} selects NAVSIM's scenes, which are clips. Leave it out.")
    given = samples_given(sources, Window, (part, every, options) != ((0, 1), 1, ReaderOptions()))
    if isinstance(sources, WindowList):
        return sources
    if given is not None:
        formats = tuple({window.origin: None for window in given})
        return WindowList((), given, formats, len({window.drive for window in given}), Counter(), None)
    names = source_names(sources)
    skipped: Counter[str] = Counter()
    found = read_recordings(names, options, skipped, _simulate, read_stored_windows)
    windows: dict[str, Window] = {}
    exists, missing, recordings = cache(lambda frame: frame.exists()), None, 0
    for name, path, recording in found:
        if isinstance(recording, Drive):
            new, recordings = cut_windows(recording, part, every, skipped), recordings + 1
        elif name != "dataset":
            raise InputError(f"{path}: holds clips with no commands. Give the recording itself.")
        elif part != (0, 1):
            raise InputError(
                f"{path}: is cut into windows already, so {setting('part')} cannot apply. Use the recording itself."
            )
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
    drives, conventions = drives_among(found), conventions_of(found, options)
    return WindowList(names, list(windows.values()), formats, recordings, skipped, missing, drives, conventions)
