"""The paper's ablations (its tables 3 and 4), two controls and the baselines, all on the same clips."""

import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from data_builders.arguments import setting
from data_builders.drives.clip import Clip
from data_builders.files.outputs import staged_folder, write_json
from data_builders.hub.folders import RECORD
from data_builders.hub.pretrained import ModelName
from data_builders.knowledge.token_files import TOKENS_FOLDER
from data_builders.progress import notices
from data_builders.reading.clips import NO_FUTURE, ClipList
from data_builders.runtime.sharding import on_main_process, release_memory
from data_builders.sources import PathName
from kept.configuration import KeptConfig
from kept.evaluation.baselines import BASELINES, load_baseline, require_unseen
from kept.evaluation.collisions import require_rule
from kept.evaluation.guidance import with_guidance_named
from kept.evaluation.predictions import path_of, read_predictions
from kept.evaluation.running import plan_all
from kept.evaluation.scoring import score
from kept.folders import ADAPTERS, locate_model
from kept.planning.loading import load_model
from kept.planning.planner import KeptPlanner
from kept.planning.plans import Planner, PlanOptions
from kept.retrieval.retriever import open_retriever
from kept.training.folder import RunFolder
from kept.training.recipe import Recipe
from kept.training.run import train

MOST_EXEMPLARS = 4
Scores = dict[str, dict[str, Any]]
"""By the name of the variant."""


def train_without(stage: str, model: Path, clips: Sequence[Clip], out: Path) -> None:
    """Train `model` again without `stage`, reusing all that came before it. `clips` are its training data."""
    record = RunFolder(model).record()
    dropped = [name for name in "abc" if name >= stage and name in record["steps"]]

    def copy() -> None:
        with staged_folder(out) as scratch:
            shutil.copytree(
                model,
                scratch,
                copy_function=shutil.copyfile,
                ignore=shutil.ignore_patterns("checkpoints", TOKENS_FOLDER),
            )
            for name in dropped:
                shutil.rmtree(scratch / ADAPTERS / name, ignore_errors=True)
            steps = {name: step for name, step in record["steps"].items() if name not in dropped}
            write_json(scratch / RECORD, record | {"steps": steps})

    on_main_process(lambda: None if out.exists() else copy())
    train(clips, Recipe.model_validate(record["recipe"]), out, dropped[1:], tokens_in=model)


@dataclass(frozen=True)
class Ablation:
    reading: ClipList
    knowledge_base: PathName | None = None
    out: Path | None = None
    collision: str = "exact"
    device: str | None = None
    batch_size: int = 8
    stages_at_top_k: int = 2
    resumes: bool = False
    """Whether a variant whose plans are in `out` is done. The caller answers for the model being the same."""

    options: PlanOptions = field(default_factory=PlanOptions)
    """What every variant has, apart from the option that it varies."""
    further: Mapping[str, PlanOptions] = field(default_factory=dict)
    """More variants to score, by name."""
    dtype: str = "auto"

    def run(self, model: ModelName, training: Sequence[Clip] | None = None) -> Scores:
        """Score every variant. `training` adds ego-mlp and, if there is an `out` folder, the stage ablations."""
        require_rule(self.collision)
        require_unseen(training or (), self.reading.clips)
        variants: dict[str, PlanOptions] = {}
        for top_k in range(MOST_EXEMPLARS + 1):
            variants |= self._with_and_without_status(f"top-{top_k}", top_k)
        variants["top-2, no frames"] = replace(self.options, top_k=2, frames=False)
        variants["top-2, random exemplars"] = replace(self.options, top_k=2, random_exemplars=True)
        scores = self._baselines(model, training) | self._variants(model, variants | dict(self.further))

        folder = locate_model(model)
        if not (training and self.out and (folder / RECORD).exists()):
            notices.info("Stages are ablated only with %s and %s, for a training run.", setting("data"), setting("out"))
            return scores
        if KeptConfig.from_pretrained(folder).is_legacy:
            notices.warning("%s: is of an earlier format, so it cannot be trained again without a stage.", folder)
            return scores
        finished, top_k = RunFolder(folder).finished(), self.stages_at_top_k
        for stage in (stage for stage in "ab" if stage in finished and "c" in finished):
            release_memory()  # of the model that has just been scored
            retrained = self.out / f"without-{stage}"
            train_without(stage, folder, training, retrained)
            name = f"top-{top_k}, without Stage {stage.upper()}"
            scores |= self._variants(str(retrained), self._with_and_without_status(name, top_k))
        return scores

    def _with_and_without_status(self, name: str, top_k: int) -> dict[str, PlanOptions]:
        variants = {name: replace(self.options, top_k=top_k)}
        if all(clip.status is not None for clip in self.reading.clips):
            variants[f"{name}, ego status"] = replace(self.options, top_k=top_k, ego_status=True)
        return variants

    def _score(self, name: str, planner: Planner) -> dict[str, Any]:
        notices.info("Evaluating %s", name)
        # Plans that were made with another decoding or dtype must not be taken for this run's.
        words = name.lower(), self.options.decoding, None if self.dtype == "auto" else self.dtype
        file = self.out and self.out / (re.sub(r"\W+", "-", " ".join(filter(None, words))) + ".jsonl")
        clips = self.reading.clips
        if self.resumes and file and file.exists():
            paths = read_predictions(file, clips)
        else:
            paths = list(map(path_of, plan_all(planner, clips, self.batch_size, file)))
        scores = score(clips, paths, self.collision, incomplete=self.reading.skipped[NO_FUTURE])
        settings = planner.settings()
        return scores | {"settings": settings if name in BASELINES else with_guidance_named(settings, self.reading)}

    def _baselines(self, model: ModelName, training: Sequence[Clip] | None) -> Scores:
        options, scores = PlanOptions(waypoint=self.options.waypoint), {}
        for name in BASELINES:
            if training or name != "ego-mlp":
                baseline = load_baseline(name, options, training, model, self.knowledge_base, device=self.device)
                scores[name] = self._score(name, baseline)
        return scores

    def _variants(self, model: ModelName, variants: Mapping[str, PlanOptions]) -> Scores:
        loaded = load_model(model, self.device, self.dtype)
        retriever = open_retriever(loaded.folder, self.knowledge_base, None, loaded.device)
        return {name: self._score(name, KeptPlanner(loaded, retriever, options)) for name, options in variants.items()}
