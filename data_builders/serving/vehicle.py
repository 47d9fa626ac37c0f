"""A vehicle that is taught a route and then drives it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel

from data_builders.arguments import setting
from data_builders.control.driver import Driver
from data_builders.control.footprint import require_footprint
from data_builders.drives.record import Drive
from data_builders.errors import InputError, TooShortError
from data_builders.files.frames import require_rotation
from data_builders.files.hub import is_local, locate
from data_builders.files.outputs import require_vacant
from data_builders.hub.embedding import build_or_add
from data_builders.knowledge.base import KnowledgeBase
from data_builders.knowledge.manifest import Conventions, is_stored
from data_builders.serving.messages import Finished, Steering
from data_builders.serving.recorder import Recorder
from data_builders.sources import PathName


class DrivingService(ABC):
    """A model, and the knowledge base that its vehicles share. That may be a folder which does not exist yet."""

    name: ClassVar[str]
    step_request: ClassVar[type[BaseModel]]
    plan_request: ClassVar[type[BaseModel]]

    def __init__(
        self, knowledge_base: PathName | None, footprint: Any = None, goal: str | None = None, rotate: int | None = None
    ) -> None:
        self._first_conventions = Conventions.model_validate({"rotate": require_rotation(rotate)})
        self.footprint, self.goal = require_footprint(footprint), goal
        self.folder: Path | None = None
        self._is_download = False
        if knowledge_base is None:
            if rotate:
                raise InputError(f"{setting('rotate')} is for teaching. Give {setting('knowledge_base')} a new folder.")
            return
        knowledge_base = os.fspath(knowledge_base)
        is_new = Path(knowledge_base).absolute().parent.is_dir() and not is_stored(Path(knowledge_base))
        if is_new:
            require_vacant(Path(knowledge_base))
        self.folder = (Path(knowledge_base) if is_new else locate(knowledge_base, "dataset")).absolute()
        self._is_download = not is_new and not is_local(knowledge_base)
        if rotate is not None and rotate != (remembered := self.conventions().rotate):
            raise InputError(f"{knowledge_base}: was taught with {setting('rotate', remembered)}. Teach a new one.")

    def conventions(self) -> Conventions:
        stored = self.stored()
        return self._first_conventions if stored is None else stored.conventions

    @abstractmethod
    def new_driver(self) -> Driver: ...

    @abstractmethod
    def new_pipeline(self) -> Callable[..., dict[str, Any]]: ...

    @abstractmethod
    def cut_samples(self, drive: Drive) -> Sequence[Any]:
        """Cut a taught drive into the model's samples, and refuse a drive that is too short."""

    @abstractmethod
    def build_knowledge_base(self, samples: Sequence[Any], folder: Path) -> None: ...

    @abstractmethod
    def add_samples(self, samples: Sequence[Any], folder: Path) -> None: ...

    def check_driver(self) -> None:
        """Make a driver at once, unless the route is yet to be taught, so that a fault shows before any request."""
        if self.folder is None or self.stored():
            self.driver_to(self.goal)

    def driver_to(self, goal: Any) -> Driver:
        driver = self.new_driver()
        if goal is not None:
            driver.go_to(goal)
        return driver

    def learn(self, drive: Drive, folder: Path) -> KnowledgeBase:
        """Add a drive to the knowledge base in `folder`, or build one there."""
        samples = self.cut_samples(drive)

        def add(base: KnowledgeBase) -> KnowledgeBase:
            self.add_samples(samples, base.folder)
            return KnowledgeBase(base.folder)

        return build_or_add(folder, partial(self.build_knowledge_base, samples), add)

    @cached_property
    def _pipeline(self) -> Callable[..., dict[str, Any]]:
        return self.new_pipeline()

    def plan(self, request: dict[str, Any]) -> dict[str, Any]:
        """Return the pipeline's result for the fields of a `plan_request`."""
        return self._pipeline(request)

    def stored(self) -> KnowledgeBase | None:
        return KnowledgeBase(self.folder) if self.folder is not None and is_stored(self.folder) else None

    def require_taught(self) -> None:
        if self.folder is not None and not is_stored(self.folder):
            raise InputError("No route has been taught yet. Teach one first.")

    def folder_to_teach(self) -> Path:
        if self.folder is None or self._is_download:
            raise InputError("There is no folder to teach into. Start again with --kb FOLDER, which may be new.")
        return self.folder


class Vehicle:
    """It drives the knowledge base as that was at its last reset. It takes one caller at a time."""

    def __init__(self, service: DrivingService, name: str) -> None:
        self.service, self.name = service, name
        self._driver: Driver | None = None
        self._goal: Any = service.goal
        self._known: KnowledgeBase | None = None
        self._recorder: Recorder | None = None

    @property
    def is_teaching(self) -> bool:
        return self._recorder is not None

    def _driver_to(self, goal: Any, is_new_run: bool) -> Driver:
        """Return its driver. A new one is made if it has none, or for a new run on a changed knowledge base."""
        if self._recorder is not None:
            raise InputError(f"{self.name}: is being taught. Save that pass, or discard it.")
        self.service.require_taught()
        if self._driver is None or (is_new_run and self._known is not None and self._known.is_outdated()):
            known = self.service.stored()
            self._driver, self._known = self.service.driver_to(goal), known
        return self._driver

    def reset(self) -> None:
        """Start a new run, to the same goal. With a changed knowledge base, this takes seconds."""
        self._driver_to(self._goal, is_new_run=True).reset()

    def go_to(self, goal: Any) -> None:
        """As `Driver.go_to`."""
        self._driver_to(goal, is_new_run=False).go_to(goal)
        self._goal = goal

    def step(self, frame: Any, time: float, pose: Any = None, **more: Any) -> Steering:
        """While the vehicle is being taught, the step is recorded. `more` is as for `Driver.step`."""
        if self._recorder is not None:
            self._recorder.step(frame, time, pose, speed=more.get("speed"), yaw_rate=more.get("yaw_rate"))
            return Steering(v=0.0, w=0.0, status="teaching", path=None)
        driver = self._driver_to(self._goal, is_new_run=False)
        command, path = driver.step(frame, time, pose, **more), driver.planned_path()
        place = None if command.place is None else command.place.to_json()
        points = None if path is None else path.round(3).tolist()
        return Steering(
            v=command.v, w=command.w, status=command.status, reason=command.reason, place=place, path=points
        )

    def teach(self) -> None:
        self.service.folder_to_teach()
        if self._recorder is not None:
            raise InputError(f"{self.name}: is being taught already. Save that pass, or discard it.")
        self._recorder, self._driver = Recorder(self.service.conventions().rotate), None

    def save(self, drive: str | None = None) -> dict[str, Any]:
        """End the teaching, and add the pass to the knowledge base. If that fails, the teaching goes on."""
        if self._recorder is None:
            raise InputError(f"{self.name}: is not being taught, so there is nothing to save.")
        drive = drive or f"{self.name}-{datetime.now(UTC):%Y%m%dT%H%M%S}"
        if (known := self.service.stored()) and drive in known.column("drive").to_pylist():
            raise InputError(f"{drive}: the knowledge base has a drive of that name. Choose another.")
        stored = self.service.learn(self._recorder.drive(drive), self.service.folder_to_teach())
        self._recorder = None
        return {"drive": drive, "entries": len(stored)}

    def finish(self) -> Finished:
        """End any teaching: save the pass, or drop it if it is too short to be learnt."""
        try:
            return Finished(drive=self.save()["drive"] if self.is_teaching else None)
        except TooShortError as error:
            self.discard()
            return Finished(dropped=str(error))

    def discard(self) -> None:
        """End the teaching, and keep nothing of it."""
        self._recorder = None
