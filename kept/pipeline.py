"""`pipeline("trajectory-planning")`."""

import os
from dataclasses import fields, replace
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.files.frames import upright
from data_builders.hub.pipelines import BatchPipeline
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import Conventions
from data_builders.live_knowledge import up_to_date
from data_builders.perception.sight import load_detector
from data_builders.runtime.turns import turn_at
from data_builders.sources import PathName
from kept.configuration import STUB
from kept.engines.served import ServedModel
from kept.folders import BUNDLED
from kept.modeling import KeptModel
from kept.planning.answering import Caches
from kept.planning.inputs import KEYS, clip_from_input
from kept.planning.loading import ServerOptions, load_served_model, suit_dtype
from kept.planning.planner import KeptPlanner
from kept.planning.plans import Plan, PlanOptions
from kept.planning.stream import PlanStream
from kept.retrieval.growing_rows import CAPACITY, GrowingRows
from kept.retrieval.key_choice import keys_of_model
from kept.retrieval.localization import Localize, StreamLocalizer, localize
from kept.retrieval.retriever import Retriever, open_retriever
from kept.trajectories.kinematics import steps_in
from prompts.templates import Templates

_LONGEST_HORIZON_S = 8.0


class TrajectoryPlanningPipeline(BatchPipeline):
    """This pipeline plans 3 s from `{"frames": seven images or paths, "history": seven (x, y) rows}`, or from a Clip.

    `knowledge_base`, `encoder` and `templates` replace the model's own. `detector` names an object detector, for
    whose finds the plan brakes. `server`, `server_model` and `server_timeout` are as in `kept.predict`. The fields of
    `PlanOptions` can be given here or at each call, and so can `horizon_seconds`, in place of the model's own.
    """

    options = (*(field.name for field in fields(PlanOptions)), "horizon_seconds")
    input_keys = KEYS
    other_names = BatchPipeline.other_names | {"question": "instruction"}
    unused_columns = (*(field.name for field in fields(Clip)), "key", "lenses", "end_frames")

    def __init__(
        self,
        model: KeptModel,
        knowledge_base: PathName | None = None,
        encoder: PathName | None = None,
        templates: PathName | None = None,
        detector: str | None = None,
        server: str | None = None,
        server_model: str | None = None,
        server_timeout: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(model, **kwargs)
        served = ServerOptions(server, server_model, server_timeout, self._batch_size or ServerOptions.batch_size)
        self._served: ServedModel | None = None
        if server is not None:  # where no model is named, transformers has loaded the bundled one
            named = None if model.folder == BUNDLED else model
            self._served = load_served_model(named, served, self.device, templates)
        else:
            if kwargs.get("dtype") == "auto":
                suit_dtype(model)
            if templates is not None:
                model.templates = Templates.load(os.fspath(templates), model.templates)
        self.caches, self._encoder = Caches(model), encoder
        self.retriever = self._open_retriever(knowledge_base)
        self._detector = load_detector(detector, self.device)

    @property
    def _vlm(self) -> KeptModel | ServedModel:
        return self._served or self.model

    def preprocess(self, item: Any) -> Clip:
        self._reopen()
        by_position = self.retriever is not None and self.retriever.rows.by_position
        clip = clip_from_input(item, by_position, history_seconds=self._vlm.config.history_seconds)
        was_read = isinstance(item, Clip) or "origin" in item  # a stored row has an origin, and upright frames
        return clip if was_read else self.with_upright_frames(clip)

    @property
    def _conventions(self) -> Conventions:
        return Conventions() if self.retriever is None else self.retriever.base.conventions

    def with_upright_frames(self, clip: Clip) -> Clip:
        """Return `clip` with its frames turned as those of the knowledge base were."""
        return replace(clip, frames=tuple(upright(frame, self._conventions.rotate) for frame in clip.frames))

    def _reopen(self) -> None:
        """Take up a change to the knowledge base's folder."""
        self.retriever = up_to_date(self.retriever, self._retriever_of)

    def _retriever_of(self, base: KnowledgeBase) -> Retriever | None:
        if self.retriever is not None and base.manifest.encoder == self.retriever.rows.keys.fingerprint:
            return Retriever.of(base, self.retriever.rows.keys)  # a backbone need not be loaded again
        return self._open_retriever(base)

    def _open_retriever(self, knowledge_base: PathName | None) -> Retriever | None:
        hub = self.model.hub_access or {}
        return open_retriever(self._vlm.folder, knowledge_base, self._encoder, self.device, **hub)

    def _forward(
        self,
        clips: list[Clip],
        remembered: Retriever | None = None,
        localize: Localize = localize,
        horizon_seconds: float | None = None,
        **options: Any,
    ) -> list[Plan]:
        self._reopen()
        chosen = PlanOptions(**options)
        planner = KeptPlanner(self._vlm, self.retriever, chosen, self.caches, remembered, detector=self._detector)
        seconds = self._vlm.config.horizon_seconds if horizon_seconds is None else horizon_seconds
        steps = steps_in(seconds, "horizon_seconds", _LONGEST_HORIZON_S)
        return [plan.reaching(steps) for plan in planner.plan(clips, localize)]

    def stream(
        self,
        remember: bool = False,
        capacity: int = CAPACITY,
        by_position: bool | None = None,
        name: str | None = None,
        **options: Any,
    ) -> PlanStream:
        """Return a stream, which is fed a frame and a pose every 0.5 s, or at any rate with their time.

        Args:
            remember: have each moment join the stream's own memory once its 3 s have passed.
            capacity: how many moments that memory holds. The oldest make room.
            by_position: search it by position. None does as the knowledge base does.
            name: the drive's name in the ids of its moments. None makes a new one.
            options: any of the pipeline's own, for this stream's plans.
        """
        options, memory, localizer = self.options_with(options), None, StreamLocalizer()
        if remember:
            known = self.retriever
            keys = keys_of_model(self._vlm.folder, self.device) if known is None else known.rows.keys
            if by_position is None:
                by_position = known is not None and known.rows.by_position
            memory = GrowingRows(keys, capacity, by_position)
        elif by_position is not None or capacity != CAPACITY:
            raise InputError("capacity and by_position describe a stream's own memory. Pass remember=True as well.")

        remembered = None if memory is None else Retriever(memory)

        def plan(clip: Clip) -> dict[str, Any]:
            return self.postprocess(self.forward([clip], remembered=remembered, localize=localizer, **options)[0])

        return PlanStream(plan, memory, name, turn_at(self.model), self._conventions)


def register() -> None:
    """Make `pipeline("trajectory-planning")` and `AutoModel` know KEPT."""
    TrajectoryPlanningPipeline.register(STUB.task, KeptModel, BUNDLED)
