"""Training."""

import os
from pathlib import Path
from typing import Any

from data_builders.files.outputs import require_apart
from data_builders.sources import Part, PathName
from data_builders.training.recipes import Overrides
from rag_tp.api.data import TrackSources, stream_of
from rag_tp.training.recipe import load_recipe


def train(
    data: TrackSources,
    out: PathName,
    *,
    config: PathName = "default",
    base: PathName | None = None,
    overrides: Overrides | None = None,
    part: Part = (0, 1),
    stride: float | None = None,
    focal: bool = False,
) -> dict[str, Any]:
    """Pretrain, build the knowledge base and fine-tune, in the folder `out`. Returns each step's validation metrics.

    It goes on with a run that is in `out`, and works under `accelerate launch`. `data` is read as in `read_samples`.

    Args:
        config: a YAML recipe, or the name of one of ours, such as "default", "paper" or "small".
        base: a model whose pretrained encoders to use.
        overrides: settings on top of the recipe, such as {"finetune.trainer.max_steps": 100}.
        part, stride, focal: how the sources are read, as in `read_samples`.
    """
    recipe = load_recipe(config, overrides or ())
    recipe = recipe.model_copy(update={"base": os.fspath(base) if base else recipe.base})
    from rag_tp.training import run

    stream = stream_of(data, run.config_of(recipe).sample_shape, part, stride, focal)
    require_apart(Path(out), *stream.sources, recipe.base)
    return {"out": os.fspath(out), "steps": run.train(stream.read(), recipe, Path(out))}
