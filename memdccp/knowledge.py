"""Building and growing the controller's memory."""

from collections.abc import Sequence
from pathlib import Path

from data_builders.drives.windows import Window, window_samples
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import with_stored_names
from data_builders.knowledge.places import PlaceDescriptor
from data_builders.models.embedding import Entries, add_entries, not_yet_in, write_entries
from memdccp.batching import read_windows_with
from memdccp.index import SAMPLES, index_files
from memdccp.looks import describe_all, descriptor_of, new_descriptor, recorded_as
from memdccp.modeling import MemDCCPModel


def _entries(model: MemDCCPModel, windows: Sequence[Window], descriptor: PlaceDescriptor | None) -> Entries:
    readings = read_windows_with(model, windows)
    samples = window_samples(windows).with_vectors("features", readings.features)
    if descriptor is not None:
        samples = samples.with_vectors("place", describe_all(descriptor, [window.frames[-1] for window in windows]))
    return Entries(samples, readings.prediction)


def build_knowledge_base(
    model: MemDCCPModel, windows: Sequence[Window], folder: Path, descriptor: PlaceDescriptor | None = None
) -> KnowledgeBase:
    places = descriptor or new_descriptor()
    return write_entries(
        folder, lambda: _entries(model, windows, places), model.fingerprint(), index_files, recorded_as(places)
    )


def add_to_knowledge_base(model: MemDCCPModel, base: KnowledgeBase, windows: Sequence[Window]) -> KnowledgeBase:
    """Add the windows that `base` does not hold yet, and return its new state."""
    base.require(SAMPLES)
    base.require_encoder(model.fingerprint(), "memdccp")

    def differs(window: Window) -> bool:
        return window.id in base.rows and tuple(base.table["target"][base.rows[window.id]].as_py()) != window.target

    fresh = not_yet_in(base, with_stored_names(base.manifest, windows, differs), differs, "window")
    descriptor = descriptor_of(base, model.device) if "place" in base.manifest.keys else None
    return add_entries(base, _entries(model, fresh, descriptor) if fresh else None, index_files, reindex=True)
