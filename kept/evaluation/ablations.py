"""The paper's ablations (its tables 3 and 4), two controls and the baselines, all on the same clips."""

import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from data_builders.runtime.sharding import on_main_process
from data_builders.sources import PathName
from kept.configuration import KeptConfig
from kept.evaluation.baselines import BASELINES, load_baseline, require_unseen
from kept.evaluation.collisions import require_rule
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
            if (model / TOKENS_FOLDER).is_dir():  # they can be hundreds of gigabytes
                (scratch / TOKENS_FOLDER).symlink_to((model / TOKENS_FOLDER).resolve())
            for name in dropped:
                shutil.rmtree(scratch / ADAPTERS / name, ignore_errors=True)
            steps = {name: step for name, step in record["steps"].items() if name not in dropped}
            write_json(scratch / RECORD, record | {"steps": steps})

    on_main_process(lambda: None if out.exists() else copy())
    train(clips, Recipe.model_validate(record["recipe"]), out, dropped[1:])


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

    def run(self, model: ModelName, training: Sequence[Clip] | None = None) -> dict[str, dict[str, Any]]:
        """Scores by variant. `training` adds ego-mlp and, if there is an `out` folder, the stage ablations."""
        require_rule(self.collision)
        require_unseen(training or (), self.reading.clips)
        scores = {}
        for name, planner in self._planners(model, training):
            notices.info("Evaluating %s", name)
            file = self.out and self.out / (re.sub(r"\W+", "-", name.lower()) + ".jsonl")
            if self.resumes and file and file.exists():
                paths = read_predictions(file, self.reading.clips)
            else:
                paths = list(map(path_of, plan_all(planner, self.reading.clips, self.batch_size, file)))
            scores[name] = score(self.reading.clips, paths, self.collision, incomplete=self.reading.skipped[NO_FUTURE])
            scores[name]["settings"] = planner.settings()
        return scores

    def _variants(self, model: ModelName, variants: dict[str, PlanOptions]) -> Iterator[tuple[str, Planner]]:
        loaded = load_model(model, self.device)
        retriever = open_retriever(loaded.folder, self.knowledge_base, None, loaded.device)
        has_status = all(clip.status is not None for clip in self.reading.clips)
        for name, options in variants.items():
            if has_status or not options.ego_status:
                yield name, KeptPlanner(loaded, retriever, options)

    def _planners(self, model: ModelName, training: Sequence[Clip] | None) -> Iterator[tuple[str, Planner]]:
        for name in BASELINES:
            if training or name != "ego-mlp":
                yield name, load_baseline(name, PlanOptions(), training, model, self.knowledge_base, device=self.device)
        variants = {f"top-{k}": PlanOptions(top_k=k) for k in range(5)}
        variants |= {f"top-{k}, ego status": PlanOptions(top_k=k, ego_status=True) for k in range(5)}
        variants["top-2, no frames"] = PlanOptions(top_k=2, frames=False)
        variants["top-2, random exemplars"] = PlanOptions(top_k=2, random_exemplars=True)
        yield from self._variants(model, variants)

        folder = locate_model(model)
        if not (training and self.out and (folder / RECORD).exists()):
            notices.info("Stages are ablated only with %s and %s, for a training run.", setting("data"), setting("out"))
            return
        if KeptConfig.from_pretrained(folder).is_legacy:
            notices.warning("%s: is of an earlier format, so it cannot be trained again without a stage.", folder)
            return
        finished = RunFolder(folder).finished()
        for stage in (stage for stage in "ab" if stage in finished and "c" in finished):
            variant = self.out / f"without-{stage}"
            train_without(stage, folder, training, variant)
            top_k = self.stages_at_top_k
            name = f"top-{top_k}, without Stage {stage.upper()}"
            variants = {name: PlanOptions(top_k), f"{name}, ego status": PlanOptions(top_k, ego_status=True)}
            yield from self._variants(str(variant), variants)
