"""Training the network, and tuning its retrieval."""

import os
from pathlib import Path
from typing import Any, Unpack

from data_builders.arguments import setting
from data_builders.drives.formats import ReaderKeywords
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart, require_vacant
from data_builders.reading.windows import WindowSources
from data_builders.sources import Part, PathName, parse_part
from data_builders.training.recipes import Overrides
from memdccp import metrics, tuning
from memdccp.api.data import read_windows
from memdccp.loading import load_controller
from memdccp.training import run
from memdccp.training.recipe import load_recipe


def train(
    data: WindowSources,
    out: PathName,
    *,
    config: PathName = "default",
    base: PathName | None = None,
    test: WindowSources | None = None,
    test_part: Part = (0, 1),
    overrides: Overrides | None = None,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Train the network and build its memory, in the folder `out`. Returns each step's validation metrics.

    It goes on with a run that is in `out`, and works under `accelerate launch`. `data` is read as in `read_windows`.

    Args:
        config: a YAML recipe, or the name of one of ours, such as "default", "paper" or "small".
        base: a model to go on from.
        test: sources on other circuits, to score at the end, read with `test_part`.
        overrides: settings on top of the recipe, such as {"network.trainer.max_steps": 100}.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    recipe = load_recipe(config, overrides or ())
    recipe = recipe.model_copy(update={"base": os.fspath(base) if base else recipe.base})
    windows = read_windows(data, part=part, every=every, **reader).require_windows()
    tested = read_windows(test, part=test_part, every=every, **reader).require_windows() if test else None
    require_apart(Path(out), *windows.sources, *(tested.sources if tested else ()), recipe.base)
    earlier, later = sorted([parse_part(part), parse_part(test_part)])
    run.require_unseen(windows, tested or [], time_split=earlier[1] <= later[0])

    result: dict[str, Any] = {"out": os.fspath(out), "steps": run.train(windows, recipe, Path(out))}
    if tested:
        result["test"], _ = metrics.evaluate(load_controller(out), tested)
    return result


def tune(
    sources: WindowSources,
    *,
    model: PathName | None = None,
    knowledge_base: PathName | None = None,
    out: PathName | None = None,
    device: str | None = None,
    part: Part = (0, 1),
    every: int = 1,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Choose the key, k, alpha and the weighting that give the least error.

    Args:
        sources: training drives that are not in the memory.
        model: a folder or a Hub id. None is the bundled one.
        knowledge_base: a folder or a Hub dataset id, in place of the model's own knowledge base.
        out: a folder for the model with those settings.
        device: where the model runs, such as "cuda" or "cpu". None takes a GPU if there is one.
        part, every, reader: how the sources are read, as in `read_windows`.
    """
    if out:
        require_vacant(Path(out))
    windows = read_windows(sources, part=part, every=every, **reader).require_windows()
    controller = load_controller(model, knowledge_base, device)
    if controller.memory is None:
        raise InputError(f"{model}: has no memory of its own. Give one with {setting('knowledge_base')}.")
    result = tuning.tune(controller.model, controller.memory, windows)
    if out:
        controller.model.config.retrieval = result["retrieval"]
        controller.model.save_pretrained(out)
        result["out"] = os.fspath(out)
    return result
