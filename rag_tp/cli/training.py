"""`rag-tp train`."""

from typing import Annotated, Any

import typer

import rag_tp
from data_builders.command_line.options import Overrides, RunFolder, TrainingData
from data_builders.command_line.running import describe_training, prints
from rag_tp.cli.options import TrackOptions


@prints(describe_training)
def train(
    data: TrainingData,
    out: RunFolder,
    how: TrackOptions,
    config: Annotated[
        str, typer.Option(help="A YAML recipe, or default, paper, argoverse2, small or bundled.")
    ] = "default",
    base: Annotated[str | None, typer.Option(help="A model whose pretrained encoders to use.")] = None,
    overrides: Overrides = None,
) -> dict[str, Any]:
    """Pretrain the encoders, build the knowledge base, and fine-tune.

    Example: accelerate launch -m rag_tp train --data data/argoverse2/train --focal --config argoverse2 --out runs/av2
    """
    return rag_tp.train(data, out, config=config, base=base, overrides=overrides, **vars(how))
