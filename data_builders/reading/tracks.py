"""From the SOURCE arguments of a command to agent samples, with a count of what was left out."""

import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.readers.navsim import is_navsim_log
from data_builders.errors import InputError
from data_builders.knowledge.manifest import read_manifest
from data_builders.knowledge.shards import read_shard_in_batches
from data_builders.knowledge.store import Samples, require_samples, save_dataset
from data_builders.progress import track
from data_builders.reading.drive_tracks import WITH_BOXES, find_annotated_drives, read_annotated_drives, scenario_of
from data_builders.scenarios.cutting import TrackCut, cut_samples
from data_builders.scenarios.formats import READERS, find_scenarios
from data_builders.scenarios.record import Scenario
from data_builders.scenarios.samples import AGENT_SAMPLES, SCHEMA, AgentSamples
from data_builders.simulator.seeds import is_route, road_kind, simulated_passes, simulated_seeds
from data_builders.sources import SourceCounts, Sources, found_in, source_names

_Part = tuple[AgentSamples, int, Counter[str]]
"""Samples, the number of scenarios that they came from, and what was skipped."""


def _find(path: Path) -> Iterator[tuple[str, Path]]:
    """Scenarios, or where there are none, drives with boxes."""
    if path.suffix == ".pkl" and is_navsim_log(path):
        return iter([("navsim", path)])
    scenarios = find_scenarios(path)
    first = next(scenarios, None)
    return find_annotated_drives(path) if first is None else chain([first], scenarios)


def _units(sources: Sequence[str]) -> Iterator[tuple[str, Any]]:
    for source in dict.fromkeys(sources):
        if source.startswith("sim:street"):
            yield from (("simulator", ("street", seed)) for seed in simulated_seeds(source, "sim:street"))
        elif is_route(source):
            yield from (("simulator", (road_kind(source), *each)) for each in simulated_passes(source))
        elif source.startswith("sim:"):
            named = simulated_passes(source) if source.startswith("sim:junction") else simulated_seeds(source)
            yield from (("simulator", each) for each in named)
        else:
            yield from (
                (name, where) for name, where, _ in found_in(source, _find, "scenario", [*READERS, *WITH_BOXES])
            )


def _scenarios(name: str, where: Any) -> Iterable[Scenario]:
    if name != "simulator":
        return read_annotated_drives(name, where) if name in WITH_BOXES else READERS[name](where)
    from data_builders.simulator.episodes import simulate_road
    from data_builders.simulator.junctions import simulate_junction
    from data_builders.simulator.recording import simulate_drive
    from data_builders.simulator.scenarios import simulate_scenario

    if isinstance(where, tuple) and isinstance(where[0], str):
        return [scenario_of(simulate_drive(where[1]) if where[0] == "street" else simulate_road(*where))]
    return [simulate_junction(*where) if isinstance(where, tuple) else simulate_scenario(where)]


def _cut_unit(name: str, where: Any, cut: TrackCut) -> _Part:
    skipped: Counter[str] = Counter()
    parts = [cut_samples(scenario, cut, skipped, name) for scenario in _scenarios(name, where)]
    return AgentSamples.joined([AgentSamples.empty(cut.shape), *parts]), len(parts), skipped


def _require_uncut(name: str, cut: TrackCut) -> None:
    if cut.stride or cut.focal or cut.part != (0, 1):
        settings = f"{setting('stride')}, {setting('part')} and {setting('focal')}"
        raise InputError(f"{name}: is cut already, so {settings} cannot apply. Leave them out.")


def _usable(samples: AgentSamples, scenarios: int, cut: TrackCut) -> _Part:
    usable = samples.has_future() | (not cut.scored)
    return samples.take(usable), scenarios, Counter({"no whole future": int((~usable).sum())})


def _given_part(samples: AgentSamples, cut: TrackCut) -> _Part:
    _require_uncut("The samples", cut)
    return _usable(samples.fitted_to(cut.shape), len(set(samples["scenario"])), cut)


def _stored_parts(folder: Path, cut: TrackCut) -> Iterator[_Part]:
    manifest = read_manifest(folder)
    require_samples(manifest, AGENT_SAMPLES, folder)
    _require_uncut(str(folder), cut)
    last = None
    for shard in manifest.rows:
        for batch in read_shard_in_batches(folder / "rows" / shard):
            try:
                samples = AgentSamples.from_table(batch, cut.shape)
            except (KeyError, ValueError, TypeError) as error:
                raise InputError(
                    f"{folder}: {error}. Prepare it again, with the same {setting('history')} and {setting('future')}."
                ) from error
            scenarios = set(samples["scenario"]) - {last}
            last = samples["scenario"][-1]
            yield _usable(samples, len(scenarios), cut)


@dataclass
class SampleStream(SourceCounts):
    """Samples, a file at a time. Its counts grow as it is read, and its memory does not."""

    sources: Sequence[str]
    cut: TrackCut
    workers: int = 1
    given: AgentSamples | None = None
    """Samples that were read before, in place of `sources`."""
    formats: dict[str, None] = field(default_factory=dict)
    recordings: int = 0
    samples: int = 0
    skipped: Counter[str] = field(default_factory=Counter)

    def _parts(self, pool: ProcessPoolExecutor | None) -> Iterator[_Part]:
        if self.given is not None:
            self.formats.update(dict.fromkeys(self.given["origin"]))
            yield _given_part(self.given, self.cut)
        waiting: deque[Future[_Part]] = deque()
        for name, where in track(_units(self.sources), "Reading", "file"):
            self.formats[name] = None
            while len(waiting) > (0 if name == "dataset" else 2 * self.workers):
                yield waiting.popleft().result()
            if name == "dataset":
                yield from _stored_parts(where, self.cut)
            elif pool is None:
                yield _cut_unit(name, where, self.cut)
            else:
                waiting.append(pool.submit(_cut_unit, name, where, self.cut))
        while waiting:
            yield waiting.popleft().result()

    def __iter__(self) -> Iterator[AgentSamples]:
        # Spawned, because forking a process that has started threads can hang.
        context, leave_ctrl_c_to_us = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
        pool = (
            ProcessPoolExecutor(self.workers, context, signal.signal, leave_ctrl_c_to_us) if self.workers > 1 else None
        )
        try:
            for samples, recordings, skipped in self._parts(pool):
                self.recordings += recordings
                self.samples += len(samples)
                self.skipped += skipped
                yield samples
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)

    def _count(self) -> int:
        return self.samples

    def required(self) -> Iterator[AgentSamples]:
        """The same samples, and an error at the end if there were none."""
        yield from self
        if not self.samples:
            shape = self.cut.shape
            need = f"{shape.history} steps of past and {shape.future} of future" if self.cut.scored else "two positions"
            raise self._nothing_usable("sample", f"One needs {need}, at 10 Hz.")

    def save(self, folder: Path) -> None:
        """Write a prepared dataset."""
        save_dataset(Samples(AGENT_SAMPLES, SCHEMA, lambda _: (part.to_table() for part in self.required())), folder)

    def read(self) -> AgentSamples:
        """All samples, each once."""
        samples = AgentSamples.spooled(self.required(), self.cut.shape)
        first: dict[str, int] = {}
        for row, name in enumerate(samples["id"]):
            if abs(samples["history"][first.setdefault(name, row)] - samples["history"][row]).max() > 1e-3:
                raise InputError(f"{', '.join(self.sources)}: two different samples are called {name}. Rename a file.")
        if len(first) == len(samples):
            return samples
        self.skipped["same sample twice"], self.samples = len(samples) - len(first), len(first)
        return AgentSamples.spooled(samples.batches(1024, np.array(list(first.values()))), self.cut.shape)


def read_samples(sources: Sources, cut: TrackCut | None = None) -> AgentSamples:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`."""
    return SampleStream(source_names(sources), cut or TrackCut()).read()
