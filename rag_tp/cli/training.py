"""`rag-tp train`."""

from typing import Annotated

import typer

import rag_tp
from data_builders.command_line.options import AsJson, Overrides, RunFolder, TrainingData
from data_builders.command_line.running import describe_training, reporting
from rag_tp.cli.options import TrackOptions


def train(
    data: TrainingData,
    out: RunFolder,
    how: TrackOptions,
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
    with reporting(as_json, describe_training) as result:
        result |= rag_tp.train(data, out, config=config, base=base, overrides=overrides, **vars(how))
