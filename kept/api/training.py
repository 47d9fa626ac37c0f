"""Training, merging adapters, exporting, and the paper's ablations."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from data_builders.drives.formats import ReaderKeywords
from data_builders.errors import InputError
from data_builders.files.outputs import require_apart, require_vacant
from data_builders.live_knowledge import Names, listed
from data_builders.progress import notices
from data_builders.reading.clips import ClipSources
from data_builders.runtime.sharding import choose_device
from data_builders.sources import Part, PathName, optional_path
from data_builders.training.recipes import Overrides
from kept.api.data import read_clips, read_fitting_clips
from kept.training.recipe import STEPS, load_recipe

if TYPE_CHECKING:
    from data_builders.hub.pretrained import ModelName


def train(
    step: str = "all",
    *,
    data: ClipSources,
    out: PathName,
    config: PathName = "default",
    base: PathName | None = None,
    skip: Names | None = None,
    overrides: Overrides | None = None,
    dry_run: bool = False,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Train into the folder `out`, going on with a run that is in it. Returns each step's validation metrics.

    It works under `accelerate launch`. `data` is read as in `read_clips`.

    Args:
        step: "all", or one of "encoder", "a", "b" and "c".
        config: a YAML recipe, or the name of one of ours, such as "default", "paper" or "small".
        base: the checkpoint or KEPT model to start from.
        skip: steps for "all" to leave out.
        overrides: settings on top of the recipe, such as {"c.trainer.max_steps": 100}.
        dry_run: check the data, the recipe and the devices, and return each step's samples, steps and tokens. No
            weight is loaded, and nothing is written.
        part, stride, no_frames, reader: how the sources are read, as in `read_clips`.
    """
    steps, skipped = STEPS if step == "all" else [step], listed(skip or ())
    if unknown := [name for name in (*steps, *skipped) if name not in STEPS]:
        raise InputError(f"{unknown[0]!r} is not a step. The steps are {', '.join(STEPS)}.")
    recipe = load_recipe(config, overrides or ())
    recipe = recipe.model_copy(update={"base": os.fspath(base) if base else recipe.base, "skip": recipe.skip + skipped})
    clips = read_clips(data, part=part, stride=stride, no_frames=no_frames, **reader)
    require_apart(Path(out), *clips.sources)
    clips = clips.with_future().require_clips()
    if dry_run:
        from kept.training.dry_run import describe_run

        return describe_run(clips, recipe, steps)
    from kept.training import run

    choose_device()
    return {"out": os.fspath(out), "steps": run.train(clips, recipe, Path(out), steps)}


def merge(model: PathName, out: PathName) -> dict[str, Any]:
    """Write a model whose adapters are merged into its weights, so that it needs no base. It is in float32.

    Args:
        model: the folder or Hub id of a trained model.
        out: the folder to write.
    """
    require_vacant(Path(out))
    from kept.modeling import KeptModel

    loaded = KeptModel.from_pretrained(model, dtype="float32")
    loaded.save_pretrained(out)
    return {"merged": list(loaded.config.adapters), "out": os.fspath(out)}


def export(model: PathName, out: PathName) -> dict[str, Any]:
    """Write a plain checkpoint that `AutoModelForImageTextToText` and other engines load. It is in float32.

    Args:
        model: a folder or a Hub id. Only one of the `export` recipe answers as well afterwards as it did before.
        out: a new or empty folder.

    Returns:
        The folder as `out`, its `architecture`, and under `left_out` what the model was trained with and now lacks.
    """
    require_vacant(Path(out))
    from kept.exporting import losses_in_export, write_plain_checkpoint
    from kept.modeling import KeptModel

    loaded = KeptModel.from_pretrained(model, dtype="float32")
    write_plain_checkpoint(loaded, Path(out))
    if left_out := losses_in_export(loaded):
        notices.warning(
            "%s: was trained with %s, which a plain checkpoint lacks, so its answers may be poor. "
            "Train a model for export with the `export` recipe.",
            model,
            " and ".join(left_out),
        )
    return {"out": os.fspath(out), "architecture": type(loaded.vlm).__name__, "left_out": left_out}


def ablate(
    sources: ClipSources,
    *,
    model: "ModelName" = None,
    knowledge_base: PathName | None = None,
    data: ClipSources | None = None,
    data_part: Part = (0, 1),
    data_stride: float = 0.5,
    data_split: str | None = None,
    out: PathName | None = None,
    collision: str = "exact",
    device: str | None = None,
    batch_size: int = 8,
    part: Part = (0, 1),
    stride: float = 0.5,
    no_frames: bool = False,
    **reader: Unpack[ReaderKeywords],
) -> dict[str, Any]:
    """Score the paper's ablations, two controls and the baselines on the same clips.

    The arguments do what they do in `evaluate`.

    With the model's training `data` and a folder `out`, it is also trained again without Stage A, and without Stage B.
    """
    out = optional_path(out)
    clips = read_clips(sources, part=part, stride=stride, no_frames=no_frames, **reader).with_future().require_clips()
    fit = read_fitting_clips(data, data_part, data_stride, data_split, no_frames, reader)
    require_apart(out, *clips.sources, *(fit.sources if fit else ()), model)
    from kept.evaluation.ablations import Ablation

    planners = Ablation(clips, knowledge_base, out, collision, device, batch_size).run(model, fit)
    return {"planners": planners, "samples": len(clips), "collision_rule": collision}
