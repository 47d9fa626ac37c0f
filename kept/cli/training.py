"""`kept train`, `kept merge` and `kept ablate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from data_builders.command_line.options import (
    AsJson,
    BatchSize,
    Device,
    KnowledgeBase,
    Model,
    Overrides,
    RunFolder,
    Sources,
    TrainingData,
)
from data_builders.command_line.running import (
    describe_fields,
    describe_training,
    reporting,
)
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart
from kept.cli import options
from kept.cli.options import Collision, DataPart, DataSplit, DataStride, Reading
from kept.cli.tables import describe_comparison


def train(
    data: TrainingData,
    out: RunFolder,
    how: Reading,
    step: Annotated[str, typer.Argument(metavar="[encoder|a|b|c|all]")] = "all",
    config: Annotated[str, typer.Option(help="A YAML recipe, or default, paper, small or bundled.")] = "default",
    base: Annotated[str | None, typer.Option(help="The Qwen checkpoint or KEPT model to start from.")] = None,
    skip: Annotated[list[str] | None, typer.Option(help="A step for `all` to leave out. Repeat it for more.")] = None,
    overrides: Overrides = None,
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
        require_apart(out, *data)
        reading = options.usable(how.read(data).with_future())
        from data_builders.models.sharding import choose_device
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
    from data_builders.files.outputs import require_vacant
    from kept.loading import load_model

    with reporting(as_json, describe_fields) as result:
        require_vacant(out)
        loaded = load_model(model, "cpu")
        result |= {"merged": list(loaded.config.adapters), "out": str(out)}
        loaded.save_pretrained(out)


def ablate(
    sources: Sources,
    how: Reading,
    model: Model = None,
    kb: KnowledgeBase = None,
    data: Annotated[
        list[str] | None, typer.Option(help="The model's training SOURCE, to fit ego-mlp and retrain stages.")
    ] = None,
    data_part: DataPart = "0:1",
    data_stride: DataStride = 0.5,
    data_split: DataSplit = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for plans and, with --data, the models without Stage A or B.")
    ] = None,
    collision: Collision = "exact",
    device: Device = None,
    batch_size: BatchSize = 8,
    as_json: AsJson = False,
) -> None:
    """Run the paper's ablations (stages, top-K, ego status), no frames, random exemplars and the baselines.

    Example: kept ablate sim:0-99 --data sim:1000-2199 --out runs/ablations
    """
    with reporting(as_json, describe_comparison) as result:
        require_apart(out, *sources, *(data or []), model)
        reading = options.usable(how.read(sources).with_future())
        fit = data and replace(how, part=data_part, stride=data_stride, split=data_split).read(data)
        from kept.evaluation.ablations import Ablation

        ablation = Ablation(reading, kb, out, collision, device, batch_size)
        planners = ablation.run(model, fit.with_future().require_clips().clips if fit else None)
        result |= {"planners": planners, "samples": len(reading.clips), "collision_rule": collision}
