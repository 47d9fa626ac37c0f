"""A knowledge base of drives with frames, and keeping it in order: listing, searching, checking and pruning."""

import os
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection
from datetime import UTC, datetime
from itertools import islice
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from data_builders.arguments import require_counts, setting
from data_builders.drives.clip import HORIZON_S
from data_builders.errors import InputError
from data_builders.files.clocks import is_epoch
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import locked
from data_builders.live_knowledge import LiveKnowledgeBase, Names
from data_builders.perception.word_defaults import FITS_WELL, IMAGE_TEXT_MODEL
from data_builders.progress import notices
from data_builders.report.files import ReportFiles
from data_builders.sources import PathName

if TYPE_CHECKING:
    from data_builders.perception.words import ImageTextModel
    from data_builders.places import PlaceMap
    from data_builders.places.checking import Verdict
    from data_builders.places.passes import Pass
    from data_builders.report.content import Report

_COMPARED_ON_ADDING = 2_000  # keyframes, at 2 Hz


def verdict_on(words: str, places: list[dict[str, Any]]) -> str:
    """Say in a sentence how well the `places` that `find` gave fit its words."""
    if places[0]["score"] >= FITS_WELL:
        return f"{places[0]['drive']} at {places[0]['time']:.1f} s fits {words!r} best."
    return f"No remembered place fits {words!r} well. These are only the nearest."


class RouteKnowledgeBase(LiveKnowledgeBase):
    """This knowledge base holds drives with frames, which can be listed, searched by words, checked and pruned."""

    group = "drive"
    outcome: ClassVar[str]
    """The column that holds what the vehicle did."""
    _image_text: "tuple[str, ImageTextModel] | None" = None

    @abstractmethod
    def places(self) -> "PlaceMap":
        """Return its drives as a map to localize on."""

    @abstractmethod
    def _times_and_speeds(self) -> tuple[FloatArray, FloatArray]:
        """Of each entry."""

    @abstractmethod
    def _moments(self) -> list[tuple[str, float, Frame]]:
        """The drive, the time and the frame of each remembered moment that has a frame."""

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
        """Return what `kb info --json` prints. `report` names an HTML page to write, which maps each drive."""
        return super().info(report) | {"drives": self._drives()}

    def find(
        self, words: str, *, count: int = 5, model: PathName = IMAGE_TEXT_MODEL, report: PathName | None = None
    ) -> list[dict[str, Any]]:
        """Return the remembered places that `words` describe, the best first. A driver's `go_to` takes any of them.

        Each has a `drive`, a `time` and a `score` from 0 to 1. Below 0.5 the words do not fit it well, and if that is
        so for all of them, there is a warning. Frames are embedded when they are first searched, and that is stored.

        Args:
            count: the most places to return. They are at least 3 s apart.
            model: an image-text model, by folder or Hub id.
            report: FILE.html, which shows their pictures.
        """
        if not isinstance(words, str) or not words.strip():
            raise InputError(f'The words are {words!r}. Describe a place, such as "the railway bridge".')
        require_counts(count=count)
        files, name = ReportFiles.named(report), os.fspath(model)
        files.check(self.folder)
        if not (moments := self._moments() if len(self) else []):
            raise InputError(f"{self._name}: holds no frames, so it cannot be searched by words. Build it with them.")
        from data_builders.perception.words import ImageTextModel, best_moments
        from data_builders.report.sightings import places_report

        if self._image_text is None or self._image_text[0] != name:
            self._image_text = name, ImageTextModel(name, self._device)
        found = best_moments(self._image_text[1], self.stored, moments, words, count)
        places = [{"drive": drive, "time": round(time, 3), "score": round(fit, 4)} for (drive, time, _), fit in found]
        if found[0][1] < FITS_WELL:
            notices.warning("%s", verdict_on(words, places))
        files.write(lambda: places_report(words, verdict_on(words, places), places, [each[2] for each, _ in found]))
        return places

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
        from data_builders.report.coverage import coverage_report

        passes = self._passes_if_any()
        return coverage_report(self.folder.resolve().name, passes, self.info()) if passes else self._clusters()

    def _copies(self) -> dict[str, str]:
        """Return each drive whose frames and motion are all in a longer or an earlier one, with that one's name."""
        frames, outcomes = (self.stored.column(name).to_pylist() for name in ("frames", self.outcome))
        first_seen_in, copies = dict[str, str](), {}
        for drive, rows in sorted(self._rows_by_drive().items(), key=lambda each: -len(each[1])):
            seen_in = {first_seen_in.setdefault(repr((frames[row], outcomes[row])), drive) for row in rows}
            if drive not in seen_in and all(frames[row] for row in rows):
                copies[drive] = min(seen_in)
        return copies

    def check(self) -> dict[str, Any]:
        """Find drives that are mirrored, late, mislabelled or copies.

        Each of `drives` has its `name` and its `problems`. Its `agreements` hold the correlation of its turning with
        that of each drive which it meets on bends. A drive with no frames cannot be checked, and `checked` is false.
        """
        from data_builders.places.checking import check_passes

        passes, copies = self._passes(), self._copies()
        verdicts, drives = {verdict.drive: verdict for verdict in check_passes(passes, passes)}, []
        for name in self._rows_by_drive():
            verdict = verdicts.get(name)
            problems = [verdict.fault] if verdict and verdict.fault else []
            problems += [f"it is a copy of {copies[name]}"] if name in copies else []
            agreements = verdict.agreements if verdict else {}
            is_checked = name in verdicts or name in copies
            drives.append({"name": name, "problems": problems, "checked": is_checked, "agreements": agreements})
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
        """Remove the entries `ids`, and all those of each named `drive`. Return the counts `removed` and `entries`."""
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
            copies, drives = self._copies(), self._rows_by_drive()
            seen = [each for each in self._passes() if each.name not in copies]
            size, unseen = self._megabytes_an_entry(), drives.keys() - {each.name for each in seen} - copies.keys()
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
