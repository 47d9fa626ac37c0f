"""Building, opening and changing a knowledge base."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from data_builders.arguments import require_counts, setting
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from data_builders.geometry import FloatArray
from data_builders.live_knowledge import LiveKnowledgeBase, Names
from data_builders.scenarios.samples import AGENT_SAMPLES
from data_builders.sources import Part, PathName
from rag_tp.api.data import TrackSources, stream_of
from rag_tp.index import Clustering, index_files

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName
    from data_builders.report.content import Report


class RagTpKnowledgeBase(LiveKnowledgeBase):
    """This knowledge base stores tracks under their embeddings.

    A pipeline that holds it takes up each change at its next forecast.
    """

    samples, group = AGENT_SAMPLES, "scenario"

    def _index_files(self, keys: FloatArray, settings: dict[str, Any]) -> dict[str, bytes]:
        return index_files(keys, settings)

    def _report(self) -> "Report":
        from rag_tp.report import knowledge_report

        return knowledge_report(self.stored)

    def add(
        self,
        sources: TrackSources,
        *,
        model: "ModelName" = None,
        device: str | None = None,
        part: Part = (0, 1),
        stride: float | None = None,
        focal: bool = False,
        replace: bool = False,
    ) -> dict[str, Any]:
        """Add every sample that it does not hold yet. Returns the counts `added`, `entries` and `skipped`.

        `replace` puts each recording in the place of the stored one of its name, and `added` is then the net change.
        `model` and `device` replace those that it was opened with. The other arguments are `read_samples`'s.
        """
        from rag_tp.knowledge import add_to_knowledge_base
        from rag_tp.loading import load_model

        self._for_writing()
        loaded = load_model(model or self._model, device or self._device)
        stream = stream_of(sources, loaded.config.sample_shape, part, stride, focal)
        samples = stream.read()
        return self._add(lambda base: add_to_knowledge_base(loaded, base, samples, replace), stream.skipped)

    def remove(self, ids: Names = (), *, scenario: Names = ()) -> dict[str, int]:
        """Remove the entries `ids`, and those of each named `scenario`. Return the counts `removed` and `entries`."""
        return self._remove(ids, scenario)

    def prune(
        self,
        sources: TrackSources,
        *,
        recalls: int = 10,
        below: float = 0.02,
        dry_run: bool = False,
        same_place: bool = False,
        model: "ModelName" = None,
        device: str | None = None,
        part: Part = (0, 1),
        stride: float | None = None,
        focal: bool = False,
    ) -> dict[str, Any]:
        """Drop the entries that these samples recall `recalls` times or more, always at a weight under `below`.

        Args:
            sources: the samples whose recalls are counted.
            dry_run: only say which entries would be removed.
            same_place, model, device: are as in `predict`.
            part, stride, focal: how the sources are read, as in `read_samples`.
        """
        from rag_tp.forecaster import ignored_entries
        from rag_tp.loading import load_forecaster

        forecaster = load_forecaster(model or self._model, self, device or self._device, same_place)
        samples = stream_of(sources, forecaster.model.config.sample_shape, part, stride, focal, scored=False).read()
        ignored = ignored_entries(forecaster, samples, recalls, below)
        if len(ignored) == len(self):
            remedy = f"Lower {setting('below')}."
            raise InputError(f"{self._name}: that would drop every entry, so nothing was removed. {remedy}")
        if dry_run or not ignored:
            return {"ignored": ignored, "removed": 0, "entries": len(self)}
        return {"ignored": ignored, **self.remove(ignored)}


def open_knowledge_base(
    name: PathName, model: "ModelName" = None, *, device: str | None = None, **hub_options: Any
) -> RagTpKnowledgeBase:
    """Open a stored knowledge base.

    Args:
        name: a folder or a Hub dataset id.
        model: for adding to it, the model that it was built with. None is the bundled one.
        hub_options: such as `token`, `revision` and `cache_dir`.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
    """
    return RagTpKnowledgeBase(name, model, device, **hub_options)


def build_knowledge_base(
    sources: TrackSources,
    out: PathName,
    model: "ModelName" = None,
    *,
    clusters: int = 64,
    per_cluster: int = 200,
    by_position: bool = False,
    device: str | None = None,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> RagTpKnowledgeBase:
    """Cluster samples, store each cluster's representatives in the folder `out`, and return that knowledge base.

    Args:
        sources: files, folders, prepared datasets, Hub dataset ids or `sim:<seed>`.
        model: the model whose encoders embed them. None is the bundled one.
        clusters: k-means clusters of history and map.
        per_cluster: the representatives kept of each.
        by_position: these recordings and later queries share a world frame at each `place`. Keep every sample, and
            recall the tracks that passed where an agent is.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        part, stride, focal: how the sources are read, as in `read_samples`.
    """
    require_counts(clusters=clusters, per_cluster=per_cluster)
    from rag_tp import knowledge
    from rag_tp.loading import load_model

    loaded = load_model(model, device)
    stream = stream_of(sources, loaded.config.sample_shape, part, stride, focal)
    require_apart(Path(out), *stream.sources, model)
    clustering = Clustering(clusters=clusters, per_cluster=per_cluster)
    knowledge.build_knowledge_base(loaded, stream.read(), Path(out), clustering, by_position)
    built = RagTpKnowledgeBase(out, loaded, device)
    built.skipped = dict(stream.skipped)
    return built
