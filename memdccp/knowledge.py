"""Building and growing the controller's memory."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from data_builders.drives.windows import Window, window_samples, windows_of
from data_builders.files.frames import show_the_same
from data_builders.hub.embedding import Entries, add_entries, ids_of_groups, not_yet_in, sole_writer, write_entries
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import with_stored_names
from data_builders.knowledge.manifest import Conventions
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.progress import notices
from data_builders.runtime.sharding import on_main_process
from memdccp.batching import Network, read_windows_with
from memdccp.descriptors import describe_windows, descriptor_of, recorded_as, stores_places
from memdccp.index import SAMPLES, index_files
from memdccp.retrieval import has_retired_keys, stored_readings


def _entries(
    model: Network, windows: Sequence[Window], descriptor: PlaceDescriptor | None, with_time: bool = True
) -> Entries:
    readings = read_windows_with(model, windows)
    samples = window_samples(windows, with_time).with_vectors("features", readings.features)
    if descriptor is not None:
        samples = samples.with_vectors("place", describe_windows(descriptor, windows))
    return Entries(samples, readings.prediction)


def build_knowledge_base(
    model: Network,
    windows: Sequence[Window],
    folder: Path,
    descriptor: PlaceDescriptor | None = None,
    by_place: bool = True,
    conventions: Conventions | None = None,
) -> KnowledgeBase:
    """Without `by_place` it is searched as in the paper by default, which suits a sample of a model's training data."""
    places = descriptor or PlaceDescriptor()
    recorded = recorded_as(places) | ({"default": "place"} if by_place else {})
    embed = partial(_entries, model, windows, places)
    return write_entries(folder, embed, model.fingerprint(), index_files, recorded, conventions)


def _described_again(base: KnowledgeBase, descriptor: PlaceDescriptor) -> KnowledgeBase:
    notices.warning("%s: has the place keys of an earlier release. They are being replaced by new ones.", base.folder)
    vectors, manifest = describe_windows(descriptor, windows_of(base)), base.manifest
    settings = str(manifest.encoder), manifest.index_settings, index_files, manifest.keys | recorded_as(descriptor)
    on_main_process(lambda: base.replace_keys(vectors, *settings, column="place"))
    return KnowledgeBase(base.folder)


def _embedded_again(base: KnowledgeBase, model: Network) -> KnowledgeBase:
    """The fingerprint changes last, so that a kill between the two steps leaves one that is embedded again."""
    readings, manifest = stored_readings(base, model), base.manifest
    settings = manifest.index_settings, index_files, manifest.keys

    def write() -> None:
        halfway = base.replace_keys(readings.features, str(manifest.encoder), *settings, column="features")
        halfway.replace_keys(readings.prediction, model.fingerprint(), *settings)

    on_main_process(write)
    return KnowledgeBase(base.folder)


def add_to_knowledge_base(
    model: Network, base: KnowledgeBase, windows: Sequence[Window], replace: bool = False
) -> KnowledgeBase:
    """Add the windows that `base` does not hold yet, or with `replace` put their drives in. Returns its new state."""

    def stored(window: Window) -> Window:
        return windows_of(base, base.table.slice(base.rows[window.id], 1))[0]

    def collides(window: Window) -> bool:
        return window.id in base.rows and stored(window).target != window.target

    def differs(window: Window) -> bool:
        return window.id in base.rows and (collides(window) or not show_the_same(stored(window).frames, window.frames))

    with sole_writer(base) as base:
        base.require(SAMPLES)
        if not has_retired_keys(base, model):
            base.require_encoder(model.fingerprint(), "memdccp")
        named = with_stored_names(base.manifest, windows, (lambda _: False) if replace else collides)
        fresh = named if replace else not_yet_in(base, named, differs, "window")
        replaced = ids_of_groups(base, "drive", {window.drive for window in named}) if replace else []
        descriptor = descriptor_of(base, model.device) if "place" in base.manifest.keys else None
        with_time = not len(base) or "time" in base.table.column_names
        entries = _entries(model, fresh, descriptor, with_time) if fresh else None
        if has_retired_keys(base, model):
            base = _embedded_again(base, model)
        if descriptor is not None and not stores_places(base):
            base = _described_again(base, descriptor)
        return add_entries(base, entries, index_files, reindex=True, replacing=replaced)
