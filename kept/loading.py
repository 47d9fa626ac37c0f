"""Opening a planner by name: a model on its device, or a baseline."""

from collections.abc import Sequence
from typing import Any

from data_builders.drives.clip import Clip
from data_builders.errors import InputError
from data_builders.models.sharding import choose_device, has_bfloat16, require_dtype
from kept.baselines import ConstantTurnRate, ConstantVelocity, RetrievalOnly
from kept.folders import locate_model
from kept.plans import Planner, PlanOptions

BASELINES = ("constant-velocity", "constant-turn-rate", "ego-mlp", "retrieval-only")


def suit_dtype(model: Any) -> None:
    """Turn a bfloat16 model into float32, which loses nothing, if its device would have to emulate bfloat16."""
    import torch

    if model.dtype == torch.bfloat16 and not has_bfloat16(model.device):
        model.float()


def load_model(name: str | None, device: str | None = None, dtype: str = "auto", templates: str | None = None) -> Any:
    from kept.modeling import KeptModel
    from prompts.templates import Templates

    place = choose_device(device)
    model = KeptModel.from_pretrained(name or "bundled", dtype=require_dtype(dtype)).to(place)
    if dtype == "auto":
        suit_dtype(model)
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
