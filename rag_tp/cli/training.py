"""`rag-tp train`."""

from typing import Annotated

import typer

from data_builders.command_line.options import AsJson, Overrides, RunFolder, TrainingData
from data_builders.command_line.running import describe_training, reporting
from data_builders.files.outputs import require_apart
from rag_tp.cli.options import Reading


def train(
    data: TrainingData,
    out: RunFolder,
    how: Reading,
    config: Annotated[
        str, typer.Option(help="A YAML recipe, or default, paper, argoverse2, small or bundled.")
    ] = "default",
    base: Annotated[str | None, typer.Option(help="A model whose pretrained encoders to use.")] = None,
    overrides: Overrides = None,
    as_json: AsJson = False,
) -> None:
    """Pretrain the encoders, build the knowledge base, and fine-tune.

    Example: accelerate launch -m rag_tp train --data data/argoverse2/train --focal --config argoverse2 --out runs/av2
    """
    from rag_tp.training.recipe import load_recipe

    with reporting(as_json, describe_training) as result:
        recipe = load_recipe(config, overrides or [])
        recipe = recipe.model_copy(update={"base": base or recipe.base})
        require_apart(out, *data, recipe.base)
        from rag_tp.training import run

        samples = how.stream(data, run.config_of(recipe).sample_shape).read()
        result |= {"out": str(out), "steps": run.train(samples, recipe, out)}
