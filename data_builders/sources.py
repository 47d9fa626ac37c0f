"""What reading drives and reading scenarios share: naming sources, finding them, and counting what was left out."""

import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar, overload

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.hub import locate

Sample = TypeVar("Sample")
PathName = str | os.PathLike[str]
Sources = PathName | Iterable[PathName]
"""Files, folders, prepared datasets, knowledge bases, Hub dataset ids or `sim:<seed>`: one, or several."""
Part = str | tuple[float, float]
"""A span of each recording's time: (0, 0.8) or "0:0.8"."""


def source_names(sources: Any) -> tuple[str, ...]:
    names = []
    for source in [sources] if isinstance(sources, str | os.PathLike) or not isinstance(sources, Iterable) else sources:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"A source is a {type(source).__name__}. Give a path, a Hub dataset id or sim:<seed>.")
        names.append(os.fspath(source))
    if not names:
        raise InputError("There is no source. Give a path, a Hub dataset id or sim:<seed>.")
    return tuple(dict.fromkeys(names))


def optional_path(name: PathName | None) -> Path | None:
    return None if name is None else Path(name).expanduser()


def parse_part(part: Part) -> tuple[float, float]:
    try:
        start, end = part.split(":") if isinstance(part, str) else part
        return float(start or 0), 1.0 if end in ("", None) else float(end)
    except (TypeError, ValueError):
        raise InputError(f"{setting('part')} is {part!r}. Give two fractions, such as 0:0.8.") from None


def found_in(
    source: str, find: Callable[[Path], Iterable[tuple[str, Any]]], noun: str, formats: Iterable[str]
) -> Iterator[tuple[str, Any, Path]]:
    """The format and place of each recording that `find` sees in `source`, and the source's own local path."""
    is_empty = True
    try:
        root = locate(source, "dataset")
        for name, place in find(root):
            is_empty = False
            yield name, place, root
    except OSError as error:
        raise InputError(f"{error.filename or source}: cannot be read ({error.strerror}).") from error
    if is_empty:
        seen = sorted(file.name for file in islice(root.rglob("[!.]*"), 1000) if file.is_file())
        files = f" Its files are {', '.join(seen[:8])}{' and more' if seen[8:] else ''}." if seen else ""
        raise InputError(f"{source}: holds no {noun} that we can read.{files} The formats are {', '.join(formats)}.")


class SourceCounts:
    """What came of reading some sources."""

    sources: Sequence[str]
    formats: Collection[str]
    recordings: int
    skipped: Counter[str]
    """Reason -> count."""

    @abstractmethod
    def _count(self) -> int: ...

    def summary(self) -> dict[str, Any]:
        return {
            "format": "+".join(self.formats),
            "recordings": self.recordings,
            "samples": self._count(),
            "skipped": dict(self.skipped),
        }

    def _nothing_usable(self, noun: str, remedy: str) -> InputError:
        reasons = ", ".join(f"{reason}: {count}" for reason, count in self.skipped.items()) or "nothing was selected"
        return InputError(f"{', '.join(self.sources) or 'The samples'}: no usable {noun} ({reasons}). {remedy}")


class SampleList(SourceCounts, Sequence[Sample]):
    """Samples in a sequence, which a pipeline, a `DataLoader` or a `Trainer` takes as it is."""

    @abstractmethod
    def _samples(self) -> list[Sample]: ...

    def _count(self) -> int:
        return len(self._samples())

    def __len__(self) -> int:
        return self._count()

    @overload
    def __getitem__(self, index: int) -> Sample: ...

    @overload
    def __getitem__(self, index: slice) -> list[Sample]: ...

    def __getitem__(self, index: int | slice) -> Sample | list[Sample]:
        return self._samples()[index]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.summary().items())})"


def samples_given(sources: Any, kind: type[Sample], is_cut_again: bool) -> list[Sample] | None:
    """`sources` as a list, if they are samples of `kind` that were read before, and else None."""
    if isinstance(sources, kind):
        sources = [sources]
    if not isinstance(sources, Sequence) or not sources or not all(isinstance(item, kind) for item in sources):
        return None
    if is_cut_again:
        raise InputError("These samples are cut already, so settings for reading cannot apply. Give the source's name.")
    return list(sources)
