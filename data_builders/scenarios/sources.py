"""From the SOURCE arguments of a command to agent samples, with a count of what was left out."""

import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.errors import InputError
from data_builders.files.hub import locate
from data_builders.knowledge.manifest import read_manifest
from data_builders.knowledge.shards import read_shard_in_batches
from data_builders.knowledge.store import Samples, require_samples, save_dataset
from data_builders.progress import track
from data_builders.scenarios.cutting import Cut, cut_samples
from data_builders.scenarios.formats import READERS, find_scenarios
from data_builders.scenarios.record import Scenario
from data_builders.scenarios.samples import AGENT_SAMPLES, SCHEMA, AgentSamples
from data_builders.simulator.seeds import simulated_seeds

_Part = tuple[AgentSamples, int, Counter[str]]
"""Samples, the number of scenarios that they came from, and what was skipped."""


def _units(sources: Sequence[str]) -> Iterator[tuple[str, Any]]:
    for source in dict.fromkeys(sources):
        if source.startswith("sim:"):
            yield from (("simulator", seed) for seed in simulated_seeds(source))
            continue
        found = False
        try:
            for unit in find_scenarios(locate(source, "dataset")):
                found = True
                yield unit
        except OSError as error:
            raise InputError(f"{error.filename or source}: cannot be read ({error.strerror}).") from error
        if not found:
            raise InputError(f"{source}: holds no scenario that we can read. The formats are {', '.join(READERS)}.")


def _scenarios(name: str, where: Any) -> Iterable[Scenario]:
    if name != "simulator":
        return READERS[name](where)
    from data_builders.simulator.scenarios import simulate_scenario

    return [simulate_scenario(where)]


def _cut_unit(name: str, where: Any, cut: Cut) -> _Part:
    skipped: Counter[str] = Counter()
    parts = [cut_samples(scenario, cut, skipped, name) for scenario in _scenarios(name, where)]
    return AgentSamples.joined([AgentSamples.empty(cut.shape), *parts]), len(parts), skipped


def _stored_parts(folder: Path, cut: Cut) -> Iterator[_Part]:
    manifest = read_manifest(folder)
    require_samples(manifest, AGENT_SAMPLES, folder)
    if cut.stride or cut.focal or cut.part != (0, 1):
        raise InputError(f"{folder}: is cut already, so --stride, --part and --focal cannot apply. Leave them out.")
    last = None
    for shard in manifest.rows:
        for batch in read_shard_in_batches(folder / "rows" / shard):
            try:
                samples = AgentSamples.from_table(batch, cut.shape)
            except (KeyError, ValueError, TypeError) as error:
                raise InputError(
                    f"{folder}: {error}. Prepare it again, with a matching --history and --future."
                ) from error
            scenarios = set(samples["scenario"]) - {last}
            last, usable = samples["scenario"][-1], samples.has_future() | (not cut.scored)
            yield samples.take(usable), len(scenarios), Counter({"no whole future": int((~usable).sum())})


@dataclass
class Stream:
    """Samples, a file at a time. Its counts grow as it is read, and its memory does not."""

    sources: Sequence[str]
    cut: Cut
    workers: int = 1
    formats: dict[str, None] = field(default_factory=dict)
    recordings: int = 0
    samples: int = 0
    skipped: Counter[str] = field(default_factory=Counter)

    def _parts(self, pool: ProcessPoolExecutor | None) -> Iterator[_Part]:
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

    def summary(self) -> dict[str, Any]:
        counts = {"recordings": self.recordings, "samples": self.samples, "skipped": dict(self.skipped)}
        return {"format": "+".join(self.formats)} | counts

    def required(self) -> Iterator[AgentSamples]:
        """The same samples, and an error at the end if there were none."""
        yield from self
        if not self.samples:
            reasons = ", ".join(f"{reason}: {count}" for reason, count in self.skipped.items()) or "it has no tracks"
            shape = self.cut.shape
            need = f"{shape.history} steps of past and {shape.future} of future" if self.cut.scored else "two positions"
            raise InputError(f"{', '.join(self.sources)}: no usable sample ({reasons}). One needs {need}, at 10 Hz.")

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


def read_samples(sources: Sequence[str | Path], cut: Cut | None = None) -> AgentSamples:
    """Read files, folders, prepared datasets, Hub dataset ids and `sim:<seed>`."""
    return Stream(list(map(str, sources)), cut or Cut()).read()
