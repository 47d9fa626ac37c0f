"""Building and growing the controller's memory."""

from collections.abc import Sequence
from pathlib import Path

from data_builders.drives.windows import Window, window_samples
from data_builders.errors import InputError
from data_builders.geometry import FloatArray
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.store import Samples, require_replaceable
from data_builders.models.sharding import on_main_process
from memdccp.batching import read_windows_with
from memdccp.index import SAMPLES, index_files
from memdccp.modeling import MemDCCPModel


def _entries(model: MemDCCPModel, windows: Sequence[Window]) -> tuple[Samples, FloatArray]:
    readings = read_windows_with(model, windows)
    return window_samples(windows).with_vectors("features", readings.features), readings.prediction


def build_knowledge_base(model: MemDCCPModel, windows: Sequence[Window], folder: Path) -> KnowledgeBase:
    require_replaceable(folder, "knowledge base")  # before the long part
    samples, keys = _entries(model, windows)
    on_main_process(lambda: KnowledgeBase.build(folder, samples, keys, model.fingerprint(), {}, index_files))
    return KnowledgeBase(folder)


def add_to_knowledge_base(model: MemDCCPModel, base: KnowledgeBase, windows: Sequence[Window]) -> KnowledgeBase:
    """Add the windows that `base` does not hold yet, and return its new state."""
    base.require(SAMPLES)
    base.require_encoder(model.fingerprint(), "memdccp")
    known = base.rows
    again = [window for window in windows if window.id in known]
    targets = base.vectors("target")[[known[window.id] for window in again]] if again else ()
    for window, target in zip(again, targets, strict=True):
        if tuple(target) != window.target:
            raise InputError(f"{base.folder}: holds a different window called {window.id}. Rename the new drive.")
    if fresh := [window for window in windows if window.id not in known]:
        samples, keys = _entries(model, fresh)
        on_main_process(lambda: base.add(samples, keys, index_files))
    return KnowledgeBase(base.folder)
