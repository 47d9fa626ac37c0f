"""Opening a planner by name: a model on its device, or a baseline."""

from collections.abc import Sequence
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from kept.baselines import ConstantTurnRate, ConstantVelocity, RetrievalOnly
from kept.folders import locate_model
from kept.plans import Planner, PlanOptions

BASELINES = ("constant-velocity", "constant-turn-rate", "ego-mlp", "retrieval-only")


def choose_device(name: str | None = None) -> Any:
    """`name`, or else this process's GPU, or else the CPU. Also silences the libraries' bars for loading weights."""
    import torch
    from transformers.utils import logging

    from kept.sharding import process_state

    logging.disable_progress_bar()
    if name is None:
        return process_state().device
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"--device {name}: is not available here. Try cpu, or cuda on a machine with a GPU."
        ) from error


def load_model(name: str | None, device: str | None = None, dtype: str = "auto", templates: str | None = None) -> Any:
    from kept.modeling import KeptModel
    from prompts.templates import Templates

    if dtype not in ("auto", "float32", "bfloat16", "float16"):
        raise InputError(f"--dtype is {dtype!r}. Choose auto, float32, bfloat16 or float16.")
    place = choose_device(device)
    model = KeptModel.from_pretrained(name or "bundled", dtype=dtype).to(place)
    if templates:
        model.templates = Templates.load(templates, model.templates)
    return model


def load_baseline(
    name: str,
    options: PlanOptions,
    fit: Sequence[Clip] | None = None,
    model: str | None = None,
    knowledge_base: str | None = None,
    encoder: str | None = None,
    device: str | None = None,
) -> Planner:
    """`ego-mlp` is fitted on the clips in `fit`. `retrieval-only` searches as `model` would."""
    if name not in BASELINES:
        raise InputError(f"--baseline is {name!r}. Choose from {', '.join(BASELINES)}.")
    if name.startswith("constant"):
        return ConstantVelocity() if name == "constant-velocity" else ConstantTurnRate()
    if name == "ego-mlp":
        from kept.ego_mlp import EgoMLP

        if not fit:
            raise InputError("ego-mlp needs training drives. Give them with --data SOURCE.")
        return EgoMLP(fit, options)
    from kept.retrieval import open_retriever

    retriever = open_retriever(locate_model(model), knowledge_base, encoder, choose_device(device))
    if retriever is None:
        raise InputError(f"{model}: has no knowledge base of its own. Give one with --kb.")
    return RetrievalOnly(retriever, options)
