"""Which steps a run takes, and what each learns from."""

import math
from collections.abc import Callable, Sequence

from data_builders.drives.clip import Clip
from data_builders.drives.record import SURROUND
from data_builders.errors import InputError
from data_builders.progress import notices
from data_builders.runtime.sharding import has_bfloat16, lacks_accelerator, process_state
from kept.batching import Batcher
from kept.retrieval.draft import Draft
from kept.training.questions import ASKS, find_sightings
from kept.training.recipe import Recipe, StageSettings
from kept.training.splits import require_part, split_clips, spread_rows
from kept.training.tasks import PerceptionTask, PlanningTask, Task
from prompts.templates import Templates

_NEEDS = {"encoder": "front frames", "a": "boxes and calibrated cameras", "b": "six cameras"}


def _samples_drawn(settings: StageSettings) -> float:
    """How many samples a run of fixed length can draw; infinite if it runs by epochs."""
    trainer = settings.trainer
    if trainer.get("max_steps", -1) <= 0:
        return math.inf
    names = ("max_steps", "per_device_train_batch_size", "gradient_accumulation_steps")
    return math.prod(trainer.get(name, 1) for name in names) * process_state().num_processes


class Schedule:
    """Of several `steps`, one that the data cannot feed is left out with a notice. A single one is refused."""

    def __init__(self, clips: Sequence[Clip], recipe: Recipe, steps: Sequence[str]) -> None:
        self.recipe, self.parts = recipe, split_clips(clips, recipe.split, recipe.seed)
        for part in ("encoder", "knowledge"):
            self.parts[part] = [self.parts[part][row] for row in self._rows(part, len(self.parts[part]))]
        wanted = [step for step in steps if len(steps) == 1 or step not in recipe.skip]
        if len(wanted) > 1 and "encoder" in wanted and recipe.memory.keys == "place":
            wanted.remove("encoder")  # nothing would use it
        for part in ("validation", "stages") if set(wanted) - {"encoder"} else ("validation",):
            require_part(self.parts, part)
        for step in [step for step in wanted if not self._can_feed(step)]:
            if len(steps) == 1:
                raise InputError(f"Step {step} needs {_NEEDS[step]}, in its part of the split and in validation.")
            notices.warning("Skipping step %s: it needs %s.", step, _NEEDS[step])
            wanted.remove(step)
        self.trains_encoder = "encoder" in wanted
        self.stages: dict[str, StageSettings] = {step: getattr(recipe, step) for step in wanted if step != "encoder"}
        if self.stages and (recipe.base is None or recipe.warm_up_base):
            self.stages = {f"warmup{n}": phase for n, phase in enumerate(recipe.warmup, start=1)} | self.stages
        searching = [stage for name, stage in self.stages.items() if name not in ("a", "b") and max(stage.exemplars)]
        if not all(stage.practice or recipe.memory.practice for stage in searching):
            require_part(self.parts, "knowledge")
        elif not self.parts["knowledge"]:
            notices.warning(
                "The split leaves no clips for `knowledge`, so the model gets no knowledge base of its own. "
                "Widen split.knowledge in the recipe, or build one with `kept kb build`."
            )

    def _rows(self, name: str, count: int) -> list[int]:
        """Return which of `count` clips the recipe's `most_clips` leaves to a part or a stage."""
        return spread_rows(count, next((most for key, most in self.recipe.most_clips.items() if key == name), None))

    def usable(self, step: str, part: str) -> list[Clip]:
        clips = self.parts[part]
        if step == "encoder":
            return [clip for clip in clips if clip.frames]
        if step == "b":
            return [c for c in clips if all(name in c.views and c.views[name].frame.exists() for name in SURROUND)]
        return clips

    def _can_feed(self, step: str) -> bool:
        if step == "a":
            return all(find_sightings(self.parts[part], limit=1) for part in ("stages", "validation"))
        return all(self.usable(step, part) for part in ("encoder" if step == "encoder" else "stages", "validation"))

    def dtype(self) -> str:
        """Of the frozen weights."""
        if self.recipe.dtype not in ("auto", "fastest"):
            return self.recipe.dtype
        is_small = self.recipe.base is None or (lacks_accelerator() and self.recipe.dtype == "auto")
        return "float32" if is_small or not has_bfloat16(process_state().device) else "bfloat16"

    def task(
        self,
        name: str,
        part: str,
        settings: StageSettings,
        batcher: Batcher,
        templates: Templates,
        retrieve: Callable[[], Callable[[int], Draft]],
    ) -> Task:
        """`retrieve` searches for the part's exemplars, and is called only if the step shows any."""
        clips = self.usable(name, part)
        rows = self._rows(name if part == "stages" else part, len(clips))
        clips = [clips[row] for row in rows]
        if name == "a":
            most = math.ceil(self.recipe.max_questions / len(ASKS))
            limit = self.recipe.validation_samples if part == "validation" else min(_samples_drawn(settings), most)
            return PerceptionTask(find_sightings(clips, int(limit))[:most], templates, batcher)
        config = batcher.config
        past, is_numeric = (config.history_seconds, config.history_step_seconds), config.uses_numeric_modules
        if name == "b":
            return PlanningTask(clips, templates, settings, surround=True, past=past, is_numeric=is_numeric)
        drafts = None
        if max(settings.exemplars):
            draft_of_row = retrieve()
            drafts = [draft_of_row(row) for row in rows].__getitem__
        return PlanningTask(
            clips,
            templates,
            settings,
            drafts,
            has_draft=bool(config.candidates),
            guidance=self.recipe.guidance,
            past=past,
            is_numeric=is_numeric,
        )
