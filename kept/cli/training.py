"""`kept train`, `kept merge` and `kept ablate`."""

from pathlib import Path
from typing import Annotated

import typer

from data_builders.command_line import AsJson, Sources, describe_fields, reporting
from data_builders.errors import InputError
from kept.cli import options
from kept.cli.options import (
    BatchSize,
    Collision,
    Device,
    ImageRoot,
    KnowledgeBase,
    Model,
    NoFrames,
    Part,
    Split,
    Stride,
    Wheelbase,
)
from kept.cli.tables import describe_comparison, describe_training


def train(
    data: Annotated[list[str], typer.Option(help="A SOURCE. Repeat it for more.")],
    out: Annotated[Path, typer.Option(help="The model's folder. A run that is in it goes on.")],
    step: Annotated[str, typer.Argument(metavar="[encoder|a|b|c|all]")] = "all",
    config: Annotated[str, typer.Option(help="A YAML recipe, or default, paper, small or bundled.")] = "default",
    base: Annotated[str | None, typer.Option(help="The Qwen checkpoint or KEPT model to start from.")] = None,
    skip: Annotated[list[str] | None, typer.Option(help="A step for `all` to leave out. Repeat it for more.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", help="A setting of the recipe, such as c.trainer.max_steps=100.")
    ] = None,
    part: Part = "0:1",
    stride: Stride = 0.5,
    split: Split = None,
    image_root: ImageRoot = None,
    wheelbase: Wheelbase = 2.7,
    no_frames: NoFrames = False,
    as_json: AsJson = False,
) -> None:
    """Train the encoder, build the knowledge base, and train Stages A, B and C.

    Example: accelerate launch -m kept train all --data data/nuscenes --split train --out runs/kept-2b
    """
    from kept.training.recipe import STEPS, load_recipe

    for name in [step.replace("all", "c"), *(skip or [])]:
        if name not in STEPS:
            raise InputError(f"{name!r} is not a step. The steps are {', '.join(STEPS)}.")
    with reporting(as_json, describe_training) as result:
        recipe = load_recipe(config, overrides or [])
        recipe = recipe.model_copy(update={"base": base or recipe.base, "skip": recipe.skip + (skip or [])})
        options.require_apart(out, *data)
        reading = options.usable(
            options.read(data, part, stride, split, image_root, wheelbase, no_frames).with_future()
        )
        from kept.loading import choose_device
        from kept.training import run

        choose_device()
        result |= {"out": str(out), "steps": run.train(reading.clips, recipe, out, STEPS if step == "all" else [step])}


def merge(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A folder or Hub id.")],
    out: Annotated[Path, typer.Option(help="A new folder.")],
    as_json: AsJson = False,
) -> None:
    """Write a model whose adapters are merged into its weights, so that it needs no base.

    Example: kept merge runs/kept-2b --out runs/kept-2b-merged
    """
    from data_builders.files.outputs import require_vacant, staged
    from kept.loading import load_model

    with reporting(as_json, describe_fields) as result:
        require_vacant(out)
        loaded = load_model(model, "cpu")
        result |= {"merged": list(loaded.config.adapters), "out": str(out)}
        with staged(out) as scratch:
            loaded.save_pretrained(scratch)


def ablate(
    sources: Sources,
    model: Model = None,
    kb: KnowledgeBase = None,
    data: Annotated[
        list[str] | None, typer.Option(help="The model's training SOURCE, to fit ego-mlp and retrain stages.")
    ] = None,
    data_part: Annotated[str, typer.Option(help="--part for --data.")] = "0:1",
    data_stride: Annotated[float, typer.Option(help="--stride for --data.")] = 0.5,
    data_split: Annotated[str | None, typer.Option(help="--split for --data.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for plans and, with --data, the models without Stage A or B.")
    ] = None,
    collision: Collision = "exact",
    device: Device = None,
    batch_size: BatchSize = 8,
    part: Part = "0:1",
    stride: Stride = 0.5,
    split: Split = None,
    image_root: ImageRoot = None,
    wheelbase: Wheelbase = 2.7,
    as_json: AsJson = False,
) -> None:
    """Run the paper's ablations (stages, top-K, ego status), no frames, random exemplars and the baselines.

    Example: kept ablate sim:0-99 --data sim:1000-2199 --out runs/ablations
    """
    with reporting(as_json, describe_comparison) as result:
        options.require_apart(out, *sources, *(data or []), model)
        reading = options.usable(options.read(sources, part, stride, split, image_root, wheelbase, False).with_future())
        fit = data and options.read(data, data_part, data_stride, data_split, image_root, wheelbase, False)
        from kept.evaluation.ablations import Ablation

        ablation = Ablation(reading, kb, out, collision, device, batch_size)
        planners = ablation.run(model, fit.with_future().require_clips().clips if fit else None)
        result |= {"planners": planners, "samples": len(reading.clips), "collision_rule": collision}
