"""Training the planner on one task through TRL's SFTTrainer: a LoRA stage, or the full-weight warm-up."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from peft import LoraConfig
from torch import Tensor
from trl import SFTConfig, SFTTrainer

from data_builders.errors import InputError
from data_builders.training.loop import SeededTrainer, seeded_examples, training_arguments
from data_builders.training.muon import MuonAdamW
from kept.backbones.qwen import LANGUAGE_LINEARS
from kept.batching import Batcher
from kept.modeling import ADDED_MODULES, GATE, IGNORED, KeptModel
from kept.training.recipe import Recipe, StageSettings
from kept.training.tasks import Task


@dataclass(frozen=True)
class _Collate:
    train: Task
    validation: Task
    batcher: Batcher

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Tensor]:
        task = self.validation if validation else self.train
        pairs = [task.example(index, None if validation else rng) for index, rng in zip(indexes, rngs, strict=True)]
        truth = torch.tensor(np.array([truth for _, truth in pairs]), dtype=torch.float32)
        return self.batcher([example for example, _ in pairs]) | {"truth": truth}


def _without_answers(inputs: dict[str, Tensor]) -> dict[str, Tensor]:
    if "labels" not in inputs:
        return inputs
    prompt = inputs["attention_mask"] * (inputs["labels"] == IGNORED)
    length = int(prompt.sum(dim=1).max())
    rest = {name: tensor for name, tensor in inputs.items() if name != "labels"}
    return rest | {"input_ids": inputs["input_ids"][:, :length], "attention_mask": prompt[:, :length]}


class StageTrainer(SeededTrainer, SFTTrainer):
    """The loss is the answer's cross-entropy plus the task's numeric loss.

    Both are means over samples, so a batch gives the same gradient however it is spread over processes.
    """

    def __init__(
        self,
        model: KeptModel,
        train: Task,
        validation: Task,
        settings: StageSettings,
        recipe: Recipe,
        checkpoints: Path,
        lora: bool,
    ) -> None:
        self.task, self.settings = train, settings
        fixed = {"max_length": None, "dataset_kwargs": {"skip_prepare_dataset": True}, "label_names": ["truth"]}
        try:
            whole = [*ADDED_MODULES, GATE] if train.trains_gate else list(ADDED_MODULES)
            targets = {"target_modules": LANGUAGE_LINEARS, "modules_to_save": whole}
            adapter = LoraConfig(**settings.lora | targets) if lora else None
        except (TypeError, ValueError) as error:
            raise InputError(f"The recipe's `lora` settings are wrong: {error}") from error
        # Checkpoints need no copy of the knowledge base, and adapters no path of this machine.
        model.folder, model.name_or_path = None, ""
        collate = _Collate(train, validation, Batcher(model.processor, model.config))
        super().__init__(
            model=model,
            args=training_arguments(SFTConfig, settings.trainer, checkpoints, recipe.seed, **fixed),
            processing_class=model.processor,
            peft_config=adapter,
            **seeded_examples(collate, (len(train), len(validation)), recipe.seed, recipe.validation_samples),
        )

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        if self.settings.optimizer == "muon" and self.optimizer is None:
            outputs = [*self.model.vlm.lm_head.modules(), *self.model.numeric_head.last.modules()]
            if self.model.memory_gate is not None:
                outputs += self.model.memory_gate.last.modules()
            self.optimizer: Any = MuonAdamW(self.model, outputs, self.args.learning_rate, self.args.weight_decay)
        return super().create_optimizer(*args, **kwargs)

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        if model.training and self.state.global_step % self.settings.text_every:
            inputs = _without_answers(inputs)
        output = model(**{name: tensor for name, tensor in inputs.items() if name != "truth"})
        loss = self.settings.numeric_weight * self.task.loss(output, inputs["truth"]).mean()
        if "answer_loss" in output:
            loss = loss + self.settings.text_weight * output["answer_loss"].mean()
        if model.training:
            return loss, {}
        return loss, dict(zip(self.task.metric_names, self.task.metrics(output, inputs["truth"]).T, strict=True))

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        """TRL's card would describe a text generator."""
