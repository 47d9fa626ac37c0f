"""`memdccp train` and `memdccp tune`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from data_builders.command_line.options import (
    AsJson,
    Device,
    KnowledgeBase,
    Model,
    Overrides,
    RunFolder,
    Sources,
    TrainingData,
    parse_part,
)
from data_builders.command_line.running import describe_fields, describe_training, reporting, table
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart, require_vacant
from memdccp.cli.controlling import describe_errors
from memdccp.cli.options import Reading


def train(
    data: TrainingData,
    out: RunFolder,
    how: Reading,
    config: Annotated[
        str, typer.Option(help="A YAML recipe, or default, paper, small, pilotnet or bundled.")
    ] = "default",
    base: Annotated[str | None, typer.Option(help="A model to go on from.")] = None,
    test: Annotated[list[str] | None, typer.Option(help="A SOURCE on other circuits, to score at the end.")] = None,
    test_part: Annotated[str, typer.Option(help="--part for --test.")] = "0:1",
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Train the network, and build its memory.

    Example: accelerate launch -m memdccp train --data laps/train --test laps/test --config paper --out runs/f1
    """
    from memdccp.training.recipe import load_recipe

    def describe(result: dict[str, Any]) -> list[Any]:
        return describe_training(result) + (describe_errors(result["test"]) if test else [])

    with reporting(as_json, describe) as result:
        recipe = load_recipe(config, overrides or [])
        recipe = recipe.model_copy(update={"base": base or recipe.base})
        require_apart(out, *data, *(test or []), recipe.base)
        windows, tested = how.usable(data).windows, replace(how, part=test_part).usable(test).windows if test else []
        from memdccp.loading import load_controller
        from memdccp.metrics import evaluate
        from memdccp.training import run

        earlier, later = sorted([parse_part(how.part), parse_part(test_part)])
        run.require_unseen(windows, tested, time_split=earlier[1] <= later[0])
        result |= {"out": str(out), "steps": run.train(windows, recipe, out)}
        if tested:
            result["test"] = evaluate(load_controller(str(out)), tested)[0]


def _describe_tuning(result: dict[str, Any]) -> list[Any]:
    alphas, ks = (sorted({trial[name] for trial in result["sweep"]}) for name in ("alpha", "k"))
    rows = [[f"k = {k}", *(f"{trial['mae']:.4f}" for trial in result["sweep"] if trial["k"] == k)] for k in ks]
    rest = describe_fields({name: value for name, value in result.items() if name != "sweep"})
    return [table(["MAE with the paper's method", *(f"alpha = {alpha}" for alpha in alphas)], rows), *rest]


def tune(
    sources: Sources,
    how: Reading,
    model: Model = None,
    kb: KnowledgeBase = None,
    out: Annotated[Path | None, typer.Option(help="A new folder for the model with the chosen settings.")] = None,
    device: Device = None,
    as_json: AsJson = False,
) -> None:
    """Choose the key, k, alpha and weighting on held-out training drives.

    Example: memdccp tune laps/held-out --model runs/f1 --out runs/f1-tuned
    """
    with reporting(as_json, _describe_tuning) as result:
        if out:
            require_vacant(out)
        windows = how.usable(sources).windows
        from memdccp import tuning
        from memdccp.loading import load_controller

        controller = load_controller(model, kb, device)
        if controller.memory is None:
            raise InputError(f"{model}: has no memory of its own. Give one with --kb.")
        result |= tuning.tune(controller.model, controller.memory, windows)
        if out:
            controller.model.config.retrieval = result["retrieval"]
            controller.model.save_pretrained(out)
            result["out"] = str(out)
