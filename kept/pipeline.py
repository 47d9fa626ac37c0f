"""`pipeline("trajectory-planning")`."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any

from transformers import Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from kept.configuration import TASK
from kept.folders import BUNDLED
from kept.inputs import clip_from_input
from kept.modeling import KeptModel
from kept.planner import KeptPlanner
from kept.plans import Plan, PlanOptions
from kept.retrieval import open_retriever
from prompts.templates import Templates

_OPTIONS = [field.name for field in fields(PlanOptions)]
_PASSED_ON_BY_TRANSFORMERS = ("local_files_only",)


class TrajectoryPlanningPipeline(Pipeline):
    """Plans 3 s from `{"frames": seven images or paths, "history": seven (x, y) rows}`, or from a Clip.

    `knowledge_base`, `encoder` and `templates` replace the model's own. The fields of `PlanOptions` can be given
    here or at each call.
    """

    # The model brings its own processor.
    _load_processor = _load_image_processor = _load_video_processor = _load_feature_extractor = _load_tokenizer = False

    def __init__(
        self,
        model: KeptModel,
        knowledge_base: str | Path | None = None,
        encoder: str | Path | None = None,
        templates: str | Path | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, **kwargs)
        if templates is not None:
            model.templates = Templates.load(templates, model.templates)
        self.retriever = open_retriever(model.folder, knowledge_base, encoder, self.device)

    def _sanitize_parameters(self, **parameters: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        for name in sorted(parameters.keys() - {*_OPTIONS, *_PASSED_ON_BY_TRANSFORMERS}):
            raise TypeError(f"{name} is not an option of the planner. The options are {', '.join(_OPTIONS)}.")
        return {}, {name: value for name, value in parameters.items() if name in _OPTIONS}, {}

    def preprocess(self, item: Any) -> Clip:
        return clip_from_input(item)

    def _forward(self, clips: list[Clip], **options: Any) -> list[Plan]:
        return KeptPlanner(self.model, self.retriever, PlanOptions(**options)).plan(clips)

    def postprocess(self, plan: Plan) -> dict[str, Any]:
        return plan.to_json()

    def __call__(self, inputs: Any, batch_size: int | None = None, **parameters: Any) -> Any:
        """One result for one input; a list of results for a list, a Dataset or any other iterable."""
        single = isinstance(inputs, Mapping | Clip | str) or not isinstance(inputs, Iterable)
        size = next(size for size in (batch_size, self._batch_size, 1) if size is not None)
        if size < 1:
            raise InputError(f"batch_size is {size}. Give 1 or more.")
        options = self._forward_params | self._sanitize_parameters(**parameters)[1]
        items, results = iter([inputs] if single else inputs), []
        while clips := [self.preprocess(item) for item in islice(items, size)]:
            results += [self.postprocess(plan) for plan in self.forward(clips, **options)]
        return results[0] if single else results

    def save_pretrained(self, folder: str | os.PathLike[str], **options: Any) -> None:
        self.model.save_pretrained(folder, **options)


def register() -> None:
    """Make `pipeline("trajectory-planning")` and `AutoModel` know KEPT."""
    if TASK not in PIPELINE_REGISTRY.supported_tasks:
        default = {"model": (str(BUNDLED), None)}
        PIPELINE_REGISTRY.register_pipeline(TASK, TrajectoryPlanningPipeline, pt_model=KeptModel, default=default)
