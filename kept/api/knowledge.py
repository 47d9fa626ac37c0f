"""Building, opening and changing a knowledge base."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from data_builders.arguments import require_counts
from data_builders.control.envelope import Envelope
from data_builders.drives.clip import PAST_TIMES, STEP_S
from data_builders.drives.clip_rows import CLIPS, clips_of, paths_of
from data_builders.drives.formats import ReaderKeywords
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.files.outputs import require_apart
from data_builders.geometry import FloatArray
from data_builders.reading.clips import ClipSources
from data_builders.reading.conventions import read_like
from data_builders.reading.offsets import check_alignments
from data_builders.route_knowledge import RouteKnowledgeBase
from data_builders.runtime.sharding import choose_device
from data_builders.sources import Part, PathName
from kept.api.data import read_clips
from kept.folders import locate_encoder, locate_model
from kept.retrieval.index import IndexSettings, describe_index, index_files

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName
    from data_builders.places import PlaceMap
    from data_builders.report.content import Report


class KeptKnowledgeBase(RouteKnowledgeBase):
    """This knowledge base stores clips under their embeddings.

    A pipeline that holds it takes up each change at its next plan.
    """

    samples = CLIPS
    outcome = "future"

    def _index_files(self, keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
        return index_files(keys, settings)

    def _describe_index(self) -> dict[str, Any]:
        return describe_index(self.stored)

    def _envelope(self) -> Envelope:
        return Envelope.of_paths(paths_of(self.stored))

    def _times_and_speeds(self) -> tuple[FloatArray, FloatArray]:
        before, now = paths_of(self.stored)[:, len(PAST_TIMES) - 2 : len(PAST_TIMES)].swapaxes(0, 1)
        return self.stored.column("time").to_numpy(), np.linalg.norm(now - before, axis=1) / STEP_S

    def _moments(self) -> list[tuple[str, float, Frame]]:
        clips = clips_of(self.stored)
        presents = [(clip.drive, clip.time, clip.frames[-1]) for clip in clips if clip.frames]
        return presents + [(clip.drive, end.time, end.frame) for clip in clips for end in clip.ends if end.frame]

    def places(self, whole: bool = False) -> "PlaceMap":
        """Return its drives as a map to localize on. A keyframe's `frame` counts hundredths of a second.

        With `whole`, the map also has the first and last 3 s of each drive, in which no clip stands.
        """
        from kept.retrieval.retriever import open_retriever
        from kept.retrieval.route_rows import RouteRows
        from kept.retrieval.stored_rows import StoredRows

        retriever = open_retriever(locate_model(self._model), self.folder, None, choose_device(self._device))
        assert retriever is not None
        assert isinstance(retriever.rows, StoredRows)
        places = (RouteRows(retriever.rows) if whole else retriever.rows).places
        if places is None or not len(places.sample):
            raise InputError(f"{self._name}: holds no frames under place keys. Build it with frames, or a backbone.")
        return places

    def _clusters(self) -> "Report":
        from kept.evaluation.report import knowledge_report

        return knowledge_report(self.stored)

    def add(
        self,
        sources: ClipSources,
        *,
        model: "ModelName" = None,
        device: str | None = None,
        part: Part = (0, 1),
        stride: float = 0.5,
        no_frames: bool = False,
        replace: bool = False,
        **reader: Unpack[ReaderKeywords],
    ) -> dict[str, Any]:
        """Add the clips that it does not hold yet. Returns the counts `added`, `entries` and `skipped`.

        `replace` puts each recording in the place of the stored one of its name, and `added` is then the net change.
        `model` and `device` replace those that it was opened with. The other arguments are `read_clips`'s.
        """
        before = self._for_writing()
        clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **read_like(before, reader))
        clips = clips.with_future().require_clips()
        from kept.retrieval.key_choice import keys_for
        from kept.retrieval.knowledge import add_to_knowledge_base

        keys = keys_for(before, locate_encoder(model or self._model), choose_device(device or self._device))
        return self._add(lambda base: add_to_knowledge_base(base, clips, keys, replace), clips.skipped)

    def encode(self, model: "ModelName" = None, *, device: str | None = None) -> dict[str, int]:
        """Store a model's visual tokens for every frame, so that no exemplar is encoded again.

        Args:
            model, device: replace those that the knowledge base was opened with.
        """
        from kept.engines.vision import VisionCache
        from kept.planning.loading import load_model

        loaded = load_model(model or self._model, device or self._device)
        return {"encoded": VisionCache(loaded).store(self._for_writing())}


def open_knowledge_base(
    name: PathName, model: "ModelName" = None, *, device: str | None = None, **hub_options: Any
) -> KeptKnowledgeBase:
    """Open a stored knowledge base.

    Args:
        name: a folder or a Hub dataset id.
        model: for adding to one with TFSF keys, the model whose encoder made them.
        hub_options: such as `token`, `revision` and `cache_dir`.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    return KeptKnowledgeBase(name, model, device, **hub_options)


def build_knowledge_base(
    sources: ClipSources,
    out: PathName,
    model: "ModelName" = None,
    *,
    backbone: str | None = None,
    by_position: bool = False,
    clusters: int = 1,
    probes: int = 3,
    ef: int = 32,
    device: str | None = None,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> KeptKnowledgeBase:
    """Store clips, with their frames and futures, in the folder `out`, and return that knowledge base.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: the model that says which embeddings to make, or a TFSF encoder.
        backbone: a pretrained image model to recognise places with.
        by_position: these drives and later queries share a world frame, so recall by pose.
        clusters: k-means cells, each with an HNSW graph of its own.
        probes: the cells that a query searches.
        ef: the candidates that a search of a graph holds.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        part, stride, no_frames, reader: how the sources are read, as in `read_clips`.
    """
    require_counts(clusters=clusters, probes=probes, ef=ef)
    clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **reader)
    require_apart(Path(out), *clips.sources, model, backbone)
    clips = clips.with_future().require_clips()
    check_alignments(clips.drives)
    from data_builders.places.place_map import rate_map
    from kept.retrieval import knowledge
    from kept.retrieval.key_choice import keys_of_model, place_keys
    from kept.retrieval.stored_rows import StoredRows

    place = choose_device(device)
    keys = keys_of_model(locate_model(model), place) if backbone is None else place_keys(backbone, place)
    settings = IndexSettings(clusters=clusters, probes=probes, ef=ef)
    stored = knowledge.build_knowledge_base(clips, Path(out), keys, settings, by_position, clips.conventions)
    built = KeptKnowledgeBase(out, model, device)
    built.skipped, built.distinctness = dict(clips.skipped), rate_map(StoredRows(stored, keys).places)
    return built
