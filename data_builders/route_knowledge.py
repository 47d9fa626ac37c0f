"""A knowledge base of drives with frames, and keeping it in order: listing, checking and pruning."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from data_builders.arguments import require_counts, setting
from data_builders.drives.clip import HORIZON_S
from data_builders.errors import InputError
from data_builders.files.clocks import is_epoch
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import locked
from data_builders.live_knowledge import LiveKnowledgeBase, Names
from data_builders.progress import notices
from data_builders.sources import PathName

if TYPE_CHECKING:
    from data_builders.places import PlaceMap
    from data_builders.places.checking import Verdict
    from data_builders.places.passes import Pass
    from data_builders.report.content import Report

_COMPARED_ON_ADDING, _MAPPED, _MAPPED_DRIVES = 2_000, 6_000, 24  # keyframes, at 2 Hz


class RouteKnowledgeBase(LiveKnowledgeBase):
    group = "drive"

    @abstractmethod
    def places(self) -> "PlaceMap": ...

    @abstractmethod
    def _times_and_speeds(self) -> tuple[FloatArray, FloatArray]:
        """Of each entry."""

    @abstractmethod
    def _clusters(self) -> "Report": ...

    def _rows_by_drive(self) -> dict[str, list[int]]:
        """In the order in which they were added."""
        rows = defaultdict(list)
        for row, drive in enumerate(self.stored.column("drive").to_pylist() if len(self) else ()):
            rows[drive].append(row)
        return rows

    def _megabytes_an_entry(self) -> float:
        manifest = self.stored.manifest
        parts = {"rows": manifest.rows, "frames": manifest.frames, "index": manifest.index.values()}
        files = [self.folder / part / name for part, names in parts.items() for name in names]
        return sum(file.stat().st_size for file in files if file.exists()) / 1e6 / len(self)

    def _drives(self) -> list[dict[str, Any]]:
        if not len(self):
            return []
        (times, speeds), size, drives = self._times_and_speeds(), self._megabytes_an_entry(), []
        for name, members in self._rows_by_drive().items():
            rows = sorted(members, key=times.__getitem__)
            steps, start = np.diff(times[rows]), float(times[rows[0]])
            steps[steps > HORIZON_S] = 0
            date = datetime.fromtimestamp(round(start), UTC) if is_epoch(start) else None
            lengths = {"seconds": round(float(steps.sum()), 1), "metres": round(float(steps @ speeds[rows[1:]]), 1)}
            sizes = {"entries": len(rows), "megabytes": round(size * len(rows), 2)}
            drives.append({"name": name, "recorded": date and date.isoformat()} | lengths | sizes)
        return drives

    def info(self, report: PathName | None = None) -> dict[str, Any]:
        """What `kb info --json` prints. `report` names an HTML page to write, which maps what is covered how often."""
        return super().info(report) | {"drives": self._drives()}

    def _passes(self) -> list["Pass"]:
        from data_builders.places.passes import passes_of

        return passes_of(self.places())

    def _passes_if_any(self) -> list["Pass"]:
        """Empty if it has no frames, or no place keys."""
        try:
            return self._passes() if self.stored.manifest.frames else []
        except InputError:
            return []

    def _report(self) -> "Report":
        from data_builders.places.passes import Meetings
        from data_builders.report.content import Coverage

        report, passes = self._clusters(), self._passes_if_any()
        if not 0 < sum(len(each.keyframes) for each in passes) <= _MAPPED:
            return report
        meetings = Meetings(passes)
        coverage = [
            Coverage(each.name, each.path(), [1 + len(visits) for visits in meetings.along(each, own_laps=True)])
            for each in passes[:_MAPPED_DRIVES]
        ]
        return replace(report, coverage=coverage)

    def check(self) -> dict[str, Any]:
        """Find drives that are mirrored, late or mislabelled. Each of `drives` has its `name` and its `problems`.

        Its `agreements` hold the correlation of its turning with that of each drive which it meets on bends. One with
        no frames cannot be checked, and `checked` is then false.
        """
        from data_builders.places.checking import check_passes

        passes = self._passes()
        verdicts, drives = {verdict.drive: verdict for verdict in check_passes(passes, passes)}, []
        for name in self._rows_by_drive():
            verdict = verdicts.get(name)
            problems = [verdict.fault] if verdict and verdict.fault else []
            agreements = verdict.agreements if verdict else {}
            drives.append({"name": name, "problems": problems, "checked": name in verdicts, "agreements": agreements})
        return {"drives": drives}

    def _warn_of(self, drives: Collection[str]) -> None:
        from data_builders.places.checking import check_passes

        passes = self._passes_if_any() if drives else []
        added = [each for each in passes if each.name in drives]
        is_small = sum(len(each.keyframes) for each in passes) <= _COMPARED_ON_ADDING
        for verdict in check_passes(passes if is_small else [], added):
            if verdict.fault:
                notices.warning("%s: %s. Mend it and add it again, or remove it.", verdict.drive, verdict.fault)

    def _add(self, add: Callable[[KnowledgeBase], KnowledgeBase], skipped: dict[str, int]) -> dict[str, Any]:
        before = self._rows_by_drive().keys()
        counts = super()._add(add, skipped)
        self._warn_of(self._rows_by_drive().keys() - before)
        return counts

    def remove(self, ids: Names = (), *, drive: Names = ()) -> dict[str, int]:
        """Remove entries by id, and whole drives by name. Returns the counts `removed` and `entries`."""
        return self._remove(ids, drive)

    def _ranked(self, passes: list["Pass"], keep: str) -> list["Pass"]:
        """The faulty ones come last. The best is the one that agrees most with the others."""
        from data_builders.places.checking import check_passes

        dates = {drive["name"]: (drive["recorded"] or "", n) for n, drive in enumerate(self._drives())}
        is_dated = all(date for date, _ in dates.values())

        def merit(verdict: "Verdict") -> tuple[Any, ...]:
            agreement = round(float(np.median([*verdict.agreements.values()] or [0])), 2) if keep == "best" else 0
            return not verdict.fault, agreement, dates[verdict.drive] if is_dated else dates[verdict.drive][1]

        merits = {verdict.drive: merit(verdict) for verdict in check_passes(passes, passes)}
        return sorted(passes, key=lambda each: merits[each.name], reverse=True)

    def _rows_in(self, cover: list["Pass"]) -> set[int]:
        from data_builders.places.passes import seconds_of

        (times, _), drives, rows = self._times_and_speeds(), self._rows_by_drive(), set[int]()
        for each in cover:
            start, end = seconds_of(each.recorded[0]) - 1e-6, seconds_of(each.recorded[-1]) + 1e-6
            rows.update(row for row in drives[each.name] if start <= times[row] <= end)
        return rows

    def prune(
        self, *, passes: int | None = None, megabytes: float | None = None, keep: str = "best", dry_run: bool = False
    ) -> dict[str, Any]:
        """Keep a few passes of each place, and remove the rest. No place is forgotten, nor any drive without frames.

        Args:
            passes: the most of each place. With neither this nor `megabytes`, it is 3.
            megabytes: keep as many passes of each place as fit in about this size.
            keep: "best", those that agree most with the others, or "newest".
            dry_run: only say what would be removed.
        """
        from data_builders.places.pruning import covers

        passes = 3 if passes is None and megabytes is None else passes
        require_counts(passes=1 if passes is None else passes)
        if keep not in ("best", "newest"):
            raise InputError(f"{setting('keep')} is {keep!r}. Choose best or newest.")
        with locked(self._for_writing().folder):
            seen, drives = self._passes(), self._rows_by_drive()
            size, unseen = self._megabytes_an_entry(), drives.keys() - {each.name for each in seen}
            kept = {row for drive in unseen for row in drives[drive]}
            for number, cover in enumerate(islice(covers(self._ranked(seen, keep)), passes)):
                more = kept | self._rows_in(cover)
                if megabytes is not None and not size * len(more) <= megabytes:
                    if number:
                        break
                    raise InputError(
                        f"{self._name}: one pass of each place takes {size * len(more):.1f} MB. Allow that."
                    )
                kept = more
            unwanted = [name for row, name in enumerate(self.stored.ids) if row not in kept]
            dropped = [drive for drive, rows in drives.items() if kept.isdisjoint(rows)]
            if unwanted and not dry_run:
                self._remove_now(unwanted, ())
        sizes = {"entries": len(kept), "megabytes": round(size * len(kept), 2)}
        return {"removed": len(unwanted), "removed_drives": dropped, "dry_run": dry_run} | sizes
