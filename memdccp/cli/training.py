"""`memdccp train` and `memdccp tune`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import memdccp
from data_builders.command_line.options import Device, KnowledgeBase, Model, Overrides, RunFolder, Sources, TrainingData
from data_builders.command_line.running import describe_fields, describe_training, prints, table
from memdccp.cli.controlling import describe_errors
from memdccp.cli.options import WindowOptions


def _describe_run(result: dict[str, Any]) -> list[Any]:
    return describe_training(result) + (describe_errors(result["test"]) if "test" in result else [])


@prints(_describe_run)
def train(
    data: TrainingData,
    out: RunFolder,
    how: WindowOptions,
    config: Annotated[
        str, typer.Option(help="A YAML recipe, or default, paper, small, pilotnet or bundled.")
    ] = "default",
    base: Annotated[str | None, typer.Option(help="A model to go on from.")] = None,
    test: Annotated[list[str] | None, typer.Option(help="A SOURCE on other circuits, to score at the end.")] = None,
    test_part: Annotated[str, typer.Option(help="--part for --test.")] = "0:1",
    overrides: Overrides = None,
) -> dict[str, Any]:
    """Train the network, and build its memory.

    Example: accelerate launch -m memdccp train --data laps/train --test laps/test --config paper --out runs/f1
    """
    return memdccp.train(
        data, out, config=config, base=base, test=test, test_part=test_part, overrides=overrides, **vars(how)
    )


def _describe_tuning(result: dict[str, Any]) -> list[Any]:
    alphas, ks = (sorted({trial[name] for trial in result["sweep"]}) for name in ("alpha", "k"))
    rows = [[f"k = {k}", *(f"{trial['mae']:.4f}" for trial in result["sweep"] if trial["k"] == k)] for k in ks]
    rest = describe_fields({name: value for name, value in result.items() if name != "sweep"})
    return [table(["MAE with the paper's method", *(f"alpha = {alpha}" for alpha in alphas)], rows), *rest]


@prints(_describe_tuning)
def tune(
    sources: Sources,
    how: WindowOptions,
    model: Model = None,
    knowledge_base: KnowledgeBase = None,
    out: Annotated[Path | None, typer.Option(help="A new folder for the model with the chosen settings.")] = None,
    device: Device = None,
) -> dict[str, Any]:
    """Choose the key, k, alpha and weighting on held-out training drives.

    Example: memdccp tune laps/held-out --model runs/f1 --out runs/f1-tuned
    """
    return memdccp.tune(sources, model=model, knowledge_base=knowledge_base, out=out, device=device, **vars(how))
