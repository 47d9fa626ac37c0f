"""`kept train`, `kept merge`, `kept export` and `kept ablate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import kept
from data_builders.command_line.options import (
    BatchSize,
    Device,
    KnowledgeBase,
    Model,
    Overrides,
    RunFolder,
    Sources,
    TrainingData,
)
from data_builders.command_line.running import describe_fields, describe_training, prints
from kept.cli.options import ClipOptions, Collision, FittingOptions
from kept.cli.tables import describe_comparison, describe_dry_run


def _describe_run(result: dict[str, Any]) -> list[Any]:
    return describe_dry_run(result) if "dry_run" in result else describe_training(result)


@prints(_describe_run)
def train(
    data: TrainingData,
    out: RunFolder,
    how: ClipOptions,
    step: Annotated[str, typer.Argument(metavar="[encoder|a|b|c|all]")] = "all",
    config: Annotated[
        str, typer.Option(help="A YAML recipe, or default, paper, export, smolvlm, small or bundled.")
    ] = "default",
    base: Annotated[str | None, typer.Option(help="The VLM checkpoint or KEPT model to start from.")] = None,
    skip: Annotated[list[str] | None, typer.Option(help="A step for `all` to leave out. Repeat it for more.")] = None,
    overrides: Overrides = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check all, print the run's size, and load no weight.")
    ] = False,
) -> dict[str, Any]:
    """Train the encoder, build the knowledge base, and train Stages A, B and C.

    Example: accelerate launch -m kept train all --data data/nuscenes --split train --out runs/kept-2b
    """
    return kept.train(
        step, data=data, out=out, config=config, base=base, skip=skip, overrides=overrides, dry_run=dry_run, **vars(how)
    )


@prints(describe_fields)
def merge(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A folder or Hub id.")],
    out: Annotated[Path, typer.Option(help="A new folder.")],
) -> dict[str, Any]:
    """Write a model whose adapters are merged into its weights, so that it needs no base.

    Example: kept merge runs/kept-2b --out runs/kept-2b-merged
    """
    return kept.merge(model, out)


@prints(describe_fields)
def export(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A folder or Hub id.")],
    out: Annotated[Path, typer.Option(help="A new folder.")],
) -> dict[str, Any]:
    """Write a plain checkpoint for transformers, vLLM or llama.cpp. Train the model with --config export.

    Example: kept export runs/kept-2b --out runs/kept-2b-plain
    """
    return kept.export(model, out)


@prints(describe_comparison)
def ablate(
    sources: Sources,
    how: ClipOptions,
    fitting: FittingOptions,
    model: Model = None,
    knowledge_base: KnowledgeBase = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for plans and, with --data, the models without Stage A or B.")
    ] = None,
    collision: Collision = "exact",
    device: Device = None,
    batch_size: BatchSize = 8,
) -> dict[str, Any]:
    """Run the paper's ablations (stages, top-K, ego status), no frames, random exemplars and the baselines.

    Example: kept ablate sim:0-99 --data sim:1000-2199 --out runs/ablations
    """
    return kept.ablate(
        sources,
        model=model,
        knowledge_base=knowledge_base,
        out=out,
        collision=collision,
        device=device,
        batch_size=batch_size,
        **vars(fitting),
        **vars(how),
    )
