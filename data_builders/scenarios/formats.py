"""Telling which format a file is in, and which reader it goes to."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from data_builders.files.text import read_start
from data_builders.knowledge.manifest import is_stored
from data_builders.scenarios.readers.argoverse import read_argoverse
from data_builders.scenarios.readers.scenarionet import read_scenarionet
from data_builders.scenarios.readers.track_tables import read_argoverse_1, read_interaction, read_tracks_csv
from data_builders.scenarios.readers.waymo_json import is_waymo_json, read_waymo_json
from data_builders.scenarios.readers.waymo_tfrecord import read_waymo_tfrecord
from data_builders.scenarios.record import Scenario

READERS: dict[str, Callable[[Path], Iterable[Scenario]]] = {
    "argoverse2": lambda path: [read_argoverse(path)],
    "waymo-tfrecord": read_waymo_tfrecord,
    "waymo-json": lambda path: [read_waymo_json(path)],
    "scenarionet": lambda path: [read_scenarionet(path)],
    "interaction": lambda path: [read_interaction(path)],
    "argoverse1": lambda path: [read_argoverse_1(path)],
    "tracks-csv": lambda path: [read_tracks_csv(path)],
}


def _format_of(path: Path, named: bool) -> str | None:
    """A file that the user `named` goes by its suffix, so that its reader can say what is wrong with it."""
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".parquet") and (named or name.startswith("scenario_")):
        return "argoverse2"
    if re.search(r"\.tfrecords?(-\d+-of-\d+)?$", name):
        return "waymo-tfrecord"
    if name.endswith((".pkl", ".pickle")) and (named or name.startswith("sd_")):
        return "scenarionet"
    if name.endswith(".json") and (named or name.startswith("tfrecord-") or is_waymo_json(path)):
        return "waymo-json"
    if name.endswith((".csv", ".tsv", ".txt")):
        start = re.sub(r"[ _-]+", "_", read_start(path).lower())
        if all(name in start for name in ("timestamp", "track_id", "object_type", "city_name")):
            return "argoverse1"
        if "timestamp_ms" in start and "track_id" in start:
            return "interaction"
        return "tracks-csv" if named or ("track_id" in start and not name.endswith(".txt")) else None
    return None


def find_scenarios(path: Path, visited: set[Path] | None = None) -> Iterator[tuple[str, Path]]:
    """(format, path) of a file, or of everything that we can read in and under a folder."""
    if not path.is_dir():
        if name := _format_of(path, named=visited is None):
            yield name, path
        return
    if path.resolve() in (visited := visited or set()):  # links can form a loop
        return
    if is_stored(path):
        yield "dataset", path
        return
    above = visited | {path.resolve()}
    for entry in sorted(os.listdir(path)):  # noqa: PTH208 (a dataset's root can hold 200,000 folders)
        if not entry.startswith("."):
            yield from find_scenarios(path / entry, above)
