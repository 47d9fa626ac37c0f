"""The whole recipe in order: pretraining, the knowledge base, fine-tuning, and remembered traffic."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from transformers import set_seed

from data_builders.errors import InputError
from data_builders.hub.folders import KNOWLEDGE_BASE, locate_or_bundled, read_config
from data_builders.runtime.sharding import choose_device
from data_builders.scenarios.samples import AgentSamples
from data_builders.training.runs import Metrics, Run, held_out
from rag_tp.configuration import ENCODER_SETTINGS, FORMAT_VERSION, RagTpConfig
from rag_tp.knowledge import build_knowledge_base
from rag_tp.modeling import BUNDLED, RagTpModel
from rag_tp.retrieval import open_retriever
from rag_tp.training.finetuning import finetune
from rag_tp.training.pretraining import pretrain
from rag_tp.training.recipe import RagTpRecipe
from rag_tp.training.traffic import train_traffic

_FIXED_AT_START = ("base", "model", "seed", "validation")


def config_of(recipe: RagTpRecipe) -> RagTpConfig:
    """The model that `recipe` trains. The encoders of a `base` bring their own settings."""
    settings = dict(recipe.model)
    if recipe.base:
        base = read_config(locate_or_bundled(BUNDLED, recipe.base), [RagTpConfig.model_type], FORMAT_VERSION)
        settings |= {name: base[name] for name in ENCODER_SETTINGS}
    config = RagTpConfig.from_recipe(settings)
    config.refines_traffic = recipe.traffic.enabled and config.uses_retrieval
    if config.traffic_size % 4:
        raise InputError("The recipe's model needs a traffic_size that 4 divides.")
    if config.history_steps < 2 or config.hidden_size % config.num_attention_heads or config.hidden_size % 4:
        raise InputError("The recipe's model needs 2 history_steps, and a hidden_size that 4 and its heads divide.")
    return config


def _write_start(recipe: RagTpRecipe, samples: AgentSamples, folder: Path) -> None:
    set_seed(recipe.seed)
    model = RagTpModel(config_of(recipe))
    if recipe.base:
        base = RagTpModel.from_pretrained(recipe.base)
        model.adopt_encoders(base.pretrained)
        model.config.note_data(base.config.training_data)
    model.config.note_data(samples["origin"])
    model.save_pretrained(folder)


def split_samples(samples: AgentSamples, recipe: RagTpRecipe) -> tuple[AgentSamples, AgentSamples]:
    """Training and validation samples: by scenario, or by track if there are fewer than ten scenarios."""
    groups = (
        samples["scenario"] if len(set(samples["scenario"])) >= 10 else samples["scenario"] + "/" + samples["track"]
    )
    if len(set(groups)) < 2:
        raise InputError("Training needs at least two tracks, so that one can be held out. Give more data.")
    is_held = held_out(groups, recipe.validation, recipe.seed)
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_held))[: recipe.validation_samples]
    return AgentSamples.spooled(samples.batches(4096, np.flatnonzero(~is_held)), samples.shape), samples.take(
        np.sort(chosen)
    )


def train(samples: AgentSamples, recipe: RagTpRecipe, out: Path) -> dict[str, Metrics]:
    """Run the steps that `out` does not hold yet. Returns each step's validation metrics."""
    training, validation = split_samples(samples, recipe)
    data = hashlib.sha256("\n".join(samples["id"]).encode() + samples["history"][:, 0].round(2).tobytes()).hexdigest()
    run = Run(out)
    run.open(recipe, _FIXED_AT_START, lambda folder: _write_start(recipe, samples, folder))

    def step(name: str, work: Callable[[RagTpModel], Metrics]) -> None:
        def perform() -> Metrics:
            set_seed(recipe.seed)
            return work(RagTpModel.from_pretrained(out).to(choose_device()))

        run.perform(name, data, recipe, getattr(recipe, name), perform)

    def build(model: RagTpModel) -> Metrics:
        return {"entries": len(build_knowledge_base(model, training, out / KNOWLEDGE_BASE, recipe.knowledge))}

    def train_encoders(model: RagTpModel) -> Metrics:
        return run.keeping(model, lambda: pretrain(model, training, validation, recipe, run.checkpoints("pretrain")))

    def train_all(model: RagTpModel) -> Metrics:
        retriever, checkpoints = open_retriever(model, None), run.checkpoints("finetune")
        return run.keeping(model, lambda: finetune(model, retriever, training, validation, recipe, checkpoints))

    def train_decoder(model: RagTpModel) -> Metrics:
        if model.traffic is None:  # the run was begun without one
            return {"samples": 0}
        checkpoints = run.checkpoints("traffic")
        return run.keeping(model, lambda: train_traffic(model, training, validation, recipe, checkpoints))

    if not recipe.base:
        step("pretrain", train_encoders)
    if config_of(recipe).uses_retrieval:
        step("knowledge", build)
    step("finetune", train_all)
    if config_of(recipe).refines_traffic:
        step("traffic", train_decoder)
    return run.finished()
