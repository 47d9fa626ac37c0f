"""Building and growing the controller's memory."""

from collections.abc import Sequence
from pathlib import Path

from data_builders.drives.windows import Window, window_samples
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.drive_names import with_stored_names
from data_builders.models.embedding import Entries, add_entries, not_yet_in, write_entries
from memdccp.batching import read_windows_with
from memdccp.index import SAMPLES, index_files
from memdccp.modeling import MemDCCPModel


def _entries(model: MemDCCPModel, windows: Sequence[Window]) -> Entries:
    readings = read_windows_with(model, windows)
    return Entries(window_samples(windows).with_vectors("features", readings.features), readings.prediction)


def build_knowledge_base(model: MemDCCPModel, windows: Sequence[Window], folder: Path) -> KnowledgeBase:
    return write_entries(folder, lambda: _entries(model, windows), model.fingerprint(), index_files)


def add_to_knowledge_base(model: MemDCCPModel, base: KnowledgeBase, windows: Sequence[Window]) -> KnowledgeBase:
    """Add the windows that `base` does not hold yet, and return its new state."""
    base.require(SAMPLES)
    base.require_encoder(model.fingerprint(), "memdccp")

    def differs(window: Window) -> bool:
        return window.id in base.rows and tuple(base.table["target"][base.rows[window.id]].as_py()) != window.target

    fresh = not_yet_in(base, with_stored_names(base.manifest, windows, differs), differs, "window")
    return add_entries(base, _entries(model, fresh) if fresh else None, index_files, reindex=True)
