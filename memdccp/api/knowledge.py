"""Building, opening and changing the controller's memory."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from data_builders.control.envelope import Envelope
from data_builders.drives.formats import ReaderKeywords
from data_builders.drives.windows import WINDOWS, windows_of
from data_builders.files.frames import Frame
from data_builders.files.outputs import require_apart
from data_builders.geometry import FloatArray
from data_builders.reading.conventions import read_like
from data_builders.reading.offsets import check_alignments
from data_builders.reading.windows import WindowSources
from data_builders.route_knowledge import RouteKnowledgeBase
from data_builders.sources import Part, PathName
from memdccp.api.data import read_windows
from memdccp.index import index_files

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName
    from data_builders.places import PlaceMap
    from data_builders.report.content import Report


class MemDCCPKnowledgeBase(RouteKnowledgeBase):
    """This knowledge base stores windows with their commands.

    A running controller that holds it takes up each change at its next step.
    """

    samples = WINDOWS
    outcome = "target"

    def _index_files(self, keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
        return index_files(keys, settings)

    def _envelope(self) -> Envelope:
        return Envelope.of_commands(self.stored.vectors("target", 2))

    def _times_and_speeds(self) -> tuple[FloatArray, FloatArray]:
        from data_builders.places.passes import UNTIMED_FRAME_S

        windows = windows_of(self.stored)
        times = [window.frame * UNTIMED_FRAME_S if window.time is None else window.time for window in windows]
        return np.array(times), np.array([abs(window.target[0]) for window in windows])

    def _moments(self) -> list[tuple[str, float, Frame]]:
        pairs = zip(windows_of(self.stored), self._times_and_speeds()[0].tolist(), strict=True)
        return [(window.drive, time, window.frames[-1]) for window, time in pairs]

    def places(self) -> "PlaceMap":
        """Return its drives as a map to localize on."""
        from memdccp.loading import load_network
        from memdccp.retrieval import WindowMemory

        return WindowMemory(self.stored, load_network(self._model, self._device)).by_place.places

    def _clusters(self) -> "Report":
        from memdccp.report import knowledge_report

        return knowledge_report(self.stored)

    def add(
        self,
        sources: WindowSources,
        *,
        model: "ModelName" = None,
        device: str | None = None,
        part: Part = (0, 1),
        every: int = 1,
        replace: bool = False,
        **reader: Unpack[ReaderKeywords],
    ) -> dict[str, Any]:
        """Add the windows that it does not hold yet. Returns the counts `added`, `entries` and `skipped`.

        `replace` puts each recording in the place of the stored one of its name, and `added` is then the net change.
        `model` and `device` replace those that it was opened with. The other arguments are `read_windows`'s.
        """
        reader = read_like(self._for_writing(), reader)
        windows = read_windows(sources, part=part, every=every, **reader).require_windows()
        from memdccp.knowledge import add_to_knowledge_base
        from memdccp.loading import load_network

        loaded = load_network(model or self._model, device or self._device)
        return self._add(lambda base: add_to_knowledge_base(loaded, base, windows, replace), windows.skipped)


def open_knowledge_base(
    name: PathName, model: "ModelName" = None, *, device: str | None = None, **hub_options: Any
) -> MemDCCPKnowledgeBase:
    """Open a stored knowledge base.

    Args:
        name: a folder or a Hub dataset id.
        model: for adding to it, the model that it was built with. None is the bundled one.
        hub_options: such as `token`, `revision` and `cache_dir`.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    return MemDCCPKnowledgeBase(name, model, device, **hub_options)


def build_knowledge_base(
    sources: WindowSources,
    out: PathName,
    model: "ModelName" = None,
    *,
    backbone: str | None = None,
    device: str | None = None,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> MemDCCPKnowledgeBase:
    """Store windows, with their frames and commands, in the folder `out`, and return that knowledge base.

    It is searched by place, unless a `key` or another of the paper's retrieval settings is given.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: the network that the memory is to correct. None is the bundled one. Its ONNX export starts faster.
        backbone: a pretrained image model, by Hub id or folder, to recognise places with. None needs no download.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    windows = read_windows(sources, part=part, every=every, **reader)
    require_apart(Path(out), *windows.sources, model)
    check_alignments(windows.require_windows().drives)
    from data_builders.places.descriptors import PlaceDescriptor
    from data_builders.places.place_map import rate_map
    from memdccp import knowledge
    from memdccp.loading import load_network

    loaded = load_network(model, device)
    descriptor = PlaceDescriptor.load(backbone, loaded.device)
    knowledge.build_knowledge_base(loaded, windows, Path(out), descriptor, conventions=windows.conventions)
    built = MemDCCPKnowledgeBase(out, cast("ModelName", loaded), device)
    built.skipped, built.distinctness = dict(windows.skipped), rate_map(built.places())
    return built
