"""Telling apart recordings whose folders have one name, such as `2024-05-01/drive` and `2024-05-02/drive`."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from data_builders.knowledge.manifest import Manifest

Sample = TypeVar("Sample", bound=Any)


@dataclass(frozen=True)
class Provenance:
    """Where a sample's recording lay, and what it held."""

    parents: tuple[str, ...]
    """The folders above it, the nearest last."""
    content: str
    """A digest of its poses."""

    def marks(self) -> list[str]:
        """What a manifest keeps, which gives away no folder's name."""
        return [hashlib.sha256("/".join(self.parents[-2:]).encode(errors="replace")).hexdigest()[:8], self.content]


def marks_of(samples: Iterable[Any]) -> dict[str, list[str]]:
    provenances = {sample.drive: sample.provenance for sample in samples}
    return {drive: provenance.marks() for drive, provenance in provenances.items() if provenance}


def _longer_names(drive: str, provenance: Provenance) -> list[str]:
    base, parents = drive.rsplit("/", 1)[-1], provenance.parents
    return ["/".join([*parents[-depth:], base]) for depth in range(1, len(parents) + 1)] + [
        f"{provenance.content}/{base}"
    ]


def stored_name(manifest: Manifest, drive: str, provenance: Provenance | None) -> str:
    """What a knowledge base calls that recording, or would call it.

    It is the stored one of its name unless it differs both in place and in content, so that a recording which was
    moved or edited still never recalls itself.
    """
    if provenance is None or not manifest.drives:
        return drive
    place, content = provenance.marks()
    base = drive.rsplit("/", 1)[-1]
    same = [
        name
        for name, marks in manifest.drives.items()
        if name.rsplit("/", 1)[-1] == base and (marks[:1] == [place] or marks[1:] == [content])
    ]
    if same:
        return drive if drive in same else same[0]
    names = [drive, *_longer_names(drive, provenance)]
    return next((name for name in names if name not in manifest.drives), names[-1])


def renamed(sample: Sample, drive: str) -> Sample:
    if drive == sample.drive:
        return sample
    return replace(sample, drive=drive, id=drive + sample.id.removeprefix(sample.drive))


def with_stored_names(
    manifest: Manifest, samples: Sequence[Sample], collides: Callable[[Sample], bool]
) -> list[Sample]:
    """`samples`, named for adding. Where the manifest has no marks of a drive, `collides` tells another's sample."""
    drives = defaultdict(list)
    for sample in samples:
        drives[sample.drive].append(sample)
    names = {}
    for drive, members in drives.items():
        provenance = members[0].provenance
        names[drive] = stored_name(manifest, drive, provenance)
        if provenance and names[drive] not in manifest.drives and any(map(collides, members)):
            names[drive] = next(
                name for name in _longer_names(drive, provenance) if name not in (drive, *manifest.drives)
            )
    return [renamed(sample, names[sample.drive]) for sample in samples]
