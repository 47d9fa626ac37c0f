"""The folder of a training run, with its record of the steps that are done."""

import hashlib
import json
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from data_builders.errors import InputError
from data_builders.files.outputs import require_vacant, staged_folder, write_json
from data_builders.files.text import read_json
from data_builders.hub.folders import RECORD
from data_builders.knowledge.manifest import require_known_version
from data_builders.progress import notices
from data_builders.runtime.sharding import on_main_process

Metrics = dict[str, Any]

FORMAT_VERSION = 1
# These may change between a run and its resumption.
_INCIDENTAL = ("report_to", "run_name", "logging_", "save_", "eval_", "dataloader_", "disable_tqdm", "per_device_eval")


def _fingerprint(data: str, settings: BaseModel) -> str:
    # Defaults are left out, so that a setting added in a later release does not disown earlier runs.
    fields = settings.model_dump(mode="json", exclude_defaults=True)
    fields["trainer"] = {k: v for k, v in fields.get("trainer", {}).items() if not k.startswith(_INCIDENTAL)}
    return hashlib.sha256(json.dumps([data, fields], sort_keys=True).encode()).hexdigest()[:16]


def shuffled(names: Iterable[str], seed: int) -> list[str]:
    """An order that depends on the seed and the names alone."""
    return sorted(set(names), key=lambda name: hashlib.sha256(f"{seed}/{name}".encode()).digest())


def held_out(groups: Sequence[str] | np.ndarray, share: float, seed: int) -> np.ndarray:
    """Marks the samples of about that `share` of the groups: at least one group, and never all."""
    order = shuffled(groups, seed)
    held = set(order[: min(max(1, round(share * len(order))), len(order) - 1)])
    return np.array([group in held for group in groups])


@dataclass(frozen=True)
class Run:
    """`training.json` lists the steps begun, in order, with a fingerprint of their data and settings."""

    path: Path

    def record(self) -> dict[str, Any]:
        record = read_json(self.path / RECORD)
        if not isinstance(record, dict) or not {"recipe", "steps"} <= record.keys():
            raise InputError(f"{self.path / RECORD}: is not a record of ours. Choose another folder.")
        require_known_version(record.get("format_version"), FORMAT_VERSION, self.path / RECORD)
        return record

    def finished(self) -> dict[str, Metrics]:
        """The validation metrics of each finished step."""
        return {name: step["metrics"] for name, step in self.record()["steps"].items() if "metrics" in step}

    def checkpoints(self, step: str) -> Path:
        return self.path / "checkpoints" / step

    def open(self, recipe: BaseModel, fixed: Collection[str], start: Callable[[Path], dict[str, Any] | None]) -> None:
        """Have `start` write the untrained model, or check that the run here began with the same `fixed` settings.

        What `start` returns is added to the record.
        """
        on_main_process(lambda: self._open(recipe, fixed, start))

    def _open(self, recipe: BaseModel, fixed: Collection[str], start: Callable[[Path], Any]) -> None:
        settings = recipe.model_dump(mode="json")
        if (self.path / RECORD).exists():
            record, chosen = self.record(), recipe.model_dump(exclude_defaults=True)
            # A run of an earlier release had the defaults of the settings that were added since.
            began = {name: value for name, value in settings.items() if name not in chosen} | record["recipe"]
            if changed := [name for name in sorted(fixed) if began.get(name) != settings[name]]:
                raise InputError(
                    f"{self.path}: was started with another `{changed[0]}`. Use that recipe or a new folder."
                )
            self.write_record(record)
            return
        require_vacant(self.path)
        with staged_folder(self.path) as scratch:
            record = {"format_version": FORMAT_VERSION, "recipe": settings} | (start(scratch) or {})
            write_json(scratch / RECORD, record | {"steps": {}})

    def write_record(self, record: dict[str, Any]) -> None:
        write_json(self.path / RECORD, record)
        for name in self.finished():
            shutil.rmtree(self.checkpoints(name), ignore_errors=True)
        if (checkpoints := self.path / "checkpoints").is_dir() and not any(checkpoints.iterdir()):
            checkpoints.rmdir()

    def perform(
        self, step: str, data: str, recipe: BaseModel, settings: BaseModel, work: Callable[[], Metrics]
    ) -> None:
        """Do `work` unless it is done. `data` is a digest, and `settings` the step's own section of `recipe`."""
        done = step in self.finished()
        on_main_process(lambda: self._begin(step, _fingerprint(data, settings), recipe))
        if done:
            notices.info("Step %s is already in %s.", step, self.path)
            return
        notices.info("Training step %s", step)
        start = time.monotonic()
        metrics = work() | {"seconds": round(time.monotonic() - start)}
        on_main_process(lambda: self._finish(step, metrics))

    def keeping(self, model: Any, work: Callable[[], Metrics]) -> Metrics:
        """Do `work`, which trains `model`, and then put the model's weights in place of the run's."""
        model.folder = None  # checkpoints need no copy of the knowledge base
        metrics = work()

        def keep() -> None:
            final = self.checkpoints("final")
            model.save_pretrained(final)
            (final / "model.safetensors").replace(self.path / "model.safetensors")
            shutil.rmtree(final)

        on_main_process(keep)
        return metrics

    def _begin(self, step: str, fingerprint: str, recipe: BaseModel) -> None:
        record = self.record()
        earlier = record["steps"].get(step)
        if earlier and earlier["fingerprint"] != fingerprint:
            if "metrics" in earlier:
                raise InputError(f"{self.path}: holds step {step} from other data or settings. Choose a new folder.")
            if any(self.checkpoints(step).glob("checkpoint-*")):
                raise InputError(
                    f"{self.checkpoints(step)}: holds checkpoints from other data or settings. "
                    "Repeat the first command to resume, or delete that folder to start the step again."
                )
        if not earlier or "metrics" not in earlier:
            record["steps"].pop(step, None)
            record["steps"][step] = {"fingerprint": fingerprint}
            section = step.rstrip("0123456789")  # numbered phases share one
            record["recipe"][section] = recipe.model_dump(mode="json")[section]
            self.write_record(record)

    def _finish(self, step: str, metrics: Metrics) -> None:
        record = self.record()
        record["steps"][step]["metrics"] = metrics
        self.write_record(record)
