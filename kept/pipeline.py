"""`pipeline("trajectory-planning")`."""

from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.knowledge.base import KnowledgeBase
from data_builders.models.pipelines import BatchPipeline
from kept.configuration import STUB
from kept.folders import BUNDLED
from kept.inputs import clip_from_input
from kept.loading import suit_dtype
from kept.modeling import KeptModel
from kept.planner import Caches, KeptPlanner
from kept.plans import Plan, PlanOptions
from kept.retrieval import Retriever, open_retriever
from kept.streaming import PlanStream
from prompts.templates import Templates


class TrajectoryPlanningPipeline(BatchPipeline):
    """Plans 3 s from `{"frames": seven images or paths, "history": seven (x, y) rows}`, or from a Clip.

    `knowledge_base`, `encoder` and `templates` replace the model's own. The fields of `PlanOptions` can be given
    here or at each call.
    """

    options = tuple(field.name for field in fields(PlanOptions))

    def __init__(
        self,
        model: KeptModel,
        knowledge_base: str | Path | None = None,
        encoder: str | Path | None = None,
        templates: str | Path | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, **kwargs)
        if kwargs.get("dtype") == "auto":
            suit_dtype(model)
        if templates is not None:
            model.templates = Templates.load(templates, model.templates)
        self.caches = Caches(model)
        self.retriever = open_retriever(model.folder, knowledge_base, encoder, self.device, **model.hub_access or {})

    def preprocess(self, item: Any) -> Clip:
        return clip_from_input(item)

    def _forward(self, clips: list[Clip], **options: Any) -> list[Plan]:
        if self.retriever is not None and self.retriever.base.is_outdated():
            self.retriever = Retriever(KnowledgeBase(self.retriever.base.folder), self.retriever.keys)
        return KeptPlanner(self.model, self.retriever, PlanOptions(**options), self.caches).plan(clips)

    def stream(self, **options: Any) -> PlanStream:
        return PlanStream(partial(self, **self.options_with(options)))


def register() -> None:
    """Make `pipeline("trajectory-planning")` and `AutoModel` know KEPT."""
    TrajectoryPlanningPipeline.register(STUB.task, KeptModel, BUNDLED)
