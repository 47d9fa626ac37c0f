"""The paper's experiment, from a download of nuScenes to its tables."""

import os
import shutil
from pathlib import Path
from typing import Any

from data_builders.files.outputs import require_apart, write_json, write_text
from data_builders.progress import notices
from data_builders.runtime.sharding import on_main_process
from data_builders.sources import PathName
from data_builders.training.recipes import Overrides
from kept.evaluation.collisions import require_rule
from kept.evaluation.reproduction import as_markdown, read_splits, tables_of
from kept.training.recipe import STEPS, load_recipe

_NOTE = (
    "{samples:,} validation clips, with the collision rule `{collision_rule}`. The model is {base}, trained by the "
    "recipe `{config}`. The paper's figures, for Qwen2-VL-2B on its own split of all of nuScenes, stand in brackets."
)


def reproduce(
    nuscenes: PathName,
    out: PathName,
    *,
    config: PathName = "paper",
    base: PathName | None = None,
    overrides: Overrides | None = None,
    collision: str = "kept-release",
    missing_images: bool = False,
    dry_run: bool = False,
    batch_size: int = 8,
) -> dict[str, Any]:
    """Train on nuScenes' training scenes, score its validation scenes, and write `tables.md` and `results.json`.

    It works under `accelerate launch`, and goes on with a run that is in `out`.

    Args:
        nuscenes: the folder that holds `samples`, and `v1.0-trainval` or `v1.0-mini`.
        config: the recipe. `base` and `overrides` change it, as for `train`.
        collision: the rule. The default is that of the authors' code.
        missing_images: go on without the images that are absent.
        dry_run: check the download, and return the `estimate` of time, memory and disk. Nothing is written.
    """
    root, folder, recipe = Path(nuscenes), Path(out), load_recipe(config, overrides or ())
    recipe = recipe.model_copy(update={"base": os.fspath(base) if base else recipe.base})
    require_rule(collision)
    require_apart(folder, root)
    training, scored = read_splits(root, missing_images)
    from kept.evaluation.ablations import Ablation
    from kept.training.costs import estimate_costs
    from kept.training.dry_run import describe_run, reader_of
    from kept.training.run import train

    run = describe_run(training, recipe, STEPS)
    costs = estimate_costs(run, reader_of(recipe)[0], training, scored)
    free = shutil.disk_usage(next(place for place in (folder, *folder.absolute().parents) if place.exists())).free / 1e9
    notices.info(
        "In all, this takes very roughly %.2g hours on %d x %s, %.2g GB of memory on each, and %.2g GB of disk.",
        *(costs["hours"], run["processes"], run["device"], costs["memory_gb"], costs["disk_gb"]),
    )
    if costs["disk_gb"] > free:
        notices.warning("%s: has only %.0f GB free. With store_visual_tokens=false it needs far less.", folder, free)
    if dry_run:
        return run | {"estimate": {name: round(value, 3) for name, value in costs.items()}}

    steps = train(training, recipe, folder / "model", STEPS)
    ablation = Ablation(
        scored, None, folder / "ablations", collision, None, batch_size, stages_at_top_k=1, resumes=True
    )
    planners = ablation.run(folder / "model", training)
    result = {"samples": len(scored), "collision_rule": collision, "steps": steps, "planners": planners}
    tables = tables_of(planners)
    note = _NOTE.format(base=recipe.base or "a small one from random weights", config=os.fspath(config), **result)

    def write() -> None:
        write_json(folder / "results.json", result)
        write_text(folder / "tables.md", as_markdown(tables, note))

    on_main_process(write)
    return result | {"tables": tables, "out": os.fspath(out)}
