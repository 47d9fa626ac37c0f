"""The paper's experiment, from a download of nuScenes to its tables."""

import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_builders.arguments import require_counts, setting
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart, write_json, write_text
from data_builders.progress import notices
from data_builders.reading.clips import ClipList
from data_builders.runtime.sharding import memory_of, on_main_process, process_state, require_dtype
from data_builders.sources import PathName
from data_builders.training.recipes import Overrides
from kept.evaluation.collisions import require_rule
from kept.evaluation.paper_tables import Experiment, as_markdown, tables_of
from kept.evaluation.reproduction import read_splits
from kept.planning.plans import PlanOptions
from kept.training.recipe import STEPS, Recipe, load_recipe


def _without_waypoints(recipe: Recipe) -> Recipe:
    stages = {name: getattr(recipe, name).model_copy(update={"waypoint": 0.0}) for name in "abc"}
    warmup = [phase.model_copy(update={"waypoint": 0.0}) for phase in recipe.warmup]
    return recipe.model_copy(update=stages | {"warmup": warmup})


def _our_variants(options: PlanOptions) -> dict[str, PlanOptions]:
    """Return the rows in which the model at top-2 has the other decoding, or no waypoint."""
    name, decoding = ("numeric head", "head") if options.decoding == "text" else ("written answers", "text")
    variants = {f"top-2, {name}": replace(options, top_k=2, decoding=decoding)}
    if options.waypoint:
        variants["top-2, no waypoint"] = replace(options, top_k=2, waypoint=False)
    return variants


def _describe(
    recipe: Recipe, options: PlanOptions, training: ClipList, scored: ClipList, batch_size: int, dtype: str
) -> dict[str, Any]:
    """Return the dry run. Its `evaluation` is that of the variant which needs the most memory."""
    from kept.evaluation.ablations import MOST_EXEMPLARS
    from kept.training.costs import estimate_costs
    from kept.training.dry_run import describe_planning, describe_run, reader_of

    run = describe_run(training, recipe, STEPS)
    variants = replace(options, top_k=MOST_EXEMPLARS, ego_status=True), *_our_variants(options).values()
    each = [describe_planning(scored, recipe, variant, batch_size, dtype) for variant in variants]
    run["evaluation"] = max(each, key=lambda planning: planning["memory_gb"])
    costs = estimate_costs(run, reader_of(recipe)[0], training, scored)
    return run | {"estimate": {name: round(value, 3) for name, value in costs.items()}}


def _state_costs(run: dict[str, Any], folder: Path) -> None:
    costs, memory = run["estimate"], memory_of(process_state().device) / 1e9
    free = shutil.disk_usage(next(place for place in (folder, *folder.absolute().parents) if place.exists())).free / 1e9
    notices.info(
        "In all, this takes very roughly %.2g hours on %d x %s, %.2g GB of memory on each, and %.2g GB of disk.",
        *(costs["hours"], run["processes"], run["device"], costs["memory_gb"], costs["disk_gb"]),
    )
    if costs["disk_gb"] > free:
        notices.warning("%s: has only %.0f GB free. With store_visual_tokens=false it needs far less.", folder, free)
    for name, step in (run["steps"] | {"evaluation": run["evaluation"]}).items():
        if step["memory_gb"] > memory:
            notices.warning(
                "%s has %.1f GB, and `%s` needs about %.1f. Lower model.max_pixels or that step's batch.",
                *(run["device"], memory, name, step["memory_gb"]),
            )


def reproduce(
    nuscenes: PathName,
    out: PathName,
    *,
    config: PathName = "paper",
    base: PathName | None = None,
    overrides: Overrides | None = None,
    collision: str = "paper",
    missing_images: bool = False,
    dry_run: bool = False,
    batch_size: int = 8,
    waypoint: bool = True,
    decoding: str = "text",
    dtype: Any = "auto",
) -> dict[str, Any]:
    """Train on nuScenes' training scenes, score its validation scenes, and write `tables.md` and `results.json`.

    The defaults are the paper's setting. It works under `accelerate launch`, and goes on with a run that is in `out`.

    Args:
        nuscenes: the folder that holds `samples`, and `v1.0-trainval` or `v1.0-mini`.
        config: the recipe. `base` and `overrides` change it, as for `train`.
        collision: the rule. "paper" is UniAD's under NoAvg and ST-P3's under TemAvg.
        missing_images: go on without the images that are absent.
        dry_run: check the download, and return the `estimate` of time, memory and disk. Nothing is written.
        batch_size: the most clips that are planned at once. Fewer go where their prompts are long.
        waypoint: with False, the model is trained and scored without the waypoint, which leaks the answer.
        decoding: "text" scores written answers, and "head" the numeric head.
        dtype: that of the model while it is scored.
    """
    root, folder, recipe = Path(nuscenes), Path(out), load_recipe(config, overrides or ())
    recipe = recipe.model_copy(update={"base": os.fspath(base) if base else recipe.base})
    recipe = recipe if waypoint else _without_waypoints(recipe)
    if decoding not in ("text", "head"):
        raise InputError(f"{setting('decoding')} is {decoding!r}. Choose text or head.")
    options, dtype = PlanOptions(decoding=decoding, waypoint=waypoint), require_dtype(dtype)
    require_rule(collision)
    require_counts(batch_size=batch_size)
    require_apart(folder, root)
    training, scored = read_splits(root, missing_images)
    run = _describe(recipe, options, training, scored, batch_size, dtype)
    _state_costs(run, folder)
    if dry_run:
        return run
    from kept.evaluation.ablations import Ablation
    from kept.training.run import train

    steps = train(training, recipe, folder / "model", STEPS)
    ablation = Ablation(
        scored,
        out=folder / "ablations",
        collision=collision,
        batch_size=batch_size,
        stages_at_top_k=1,
        resumes=True,
        options=options,
        further=_our_variants(options),
        dtype=dtype,
    )
    planners = ablation.run(folder / "model", training)
    experiment = Experiment(recipe, options, collision, run, len(scored), sum(not clip.frames for clip in scored))
    tables = tables_of(planners, experiment)
    result = {"samples": len(scored), "collision_rule": collision, "steps": steps, "planners": planners}
    result["differences"] = experiment.other_inputs() + experiment.remaining_differences()

    def write() -> None:
        write_json(folder / "results.json", result)
        write_text(folder / "tables.md", as_markdown(tables, experiment))

    on_main_process(write)
    return result | {"tables": tables, "out": os.fspath(out)}
