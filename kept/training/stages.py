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
from kept.batching import Batcher, Vision, padded_to, up_to_readout
from kept.modeling import ADDED_MODULES, DRAFT_HEAD, KeptModel
from kept.training.recipe import Recipe, StageSettings
from kept.training.tasks import Task


@dataclass(frozen=True)
class _Collate:
    train: Task
    validation: Task
    batcher: Batcher
    vision: Vision | None
    text_samples: int | None

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Any]:
        """Return the batch in `parts`: the samples with text, and the far shorter ones without, each padded apart."""
        task = self.validation if validation else self.train
        written = len(indexes) if validation or self.text_samples is None else self.text_samples
        pairs = [
            task.example(index, None if validation else rng, row < written)
            for row, (index, rng) in enumerate(zip(indexes, rngs, strict=True))
        ]
        examples = [example for example, _ in pairs]
        parts = [self.batcher(part, self.vision) for part in (examples[:written], examples[written:]) if part]
        return {"parts": parts, "truth": torch.tensor(np.array([truth for _, truth in pairs]), dtype=torch.float32)}


def lora_config(settings: StageSettings, targets: str, whole: list[str]) -> LoraConfig:
    try:
        return LoraConfig(**settings.lora | {"target_modules": targets, "modules_to_save": whole})
    except (TypeError, ValueError) as error:
        raise InputError(f"The recipe's `lora` settings are wrong: {error}") from error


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
        vision: Vision | None = None,
    ) -> None:
        self.task, self.settings = train, settings
        fixed: dict[str, Any] = {
            "max_length": None,
            "dataset_kwargs": {"skip_prepare_dataset": True},
            "label_names": ["truth"],
        }
        whole = [*ADDED_MODULES, DRAFT_HEAD] if train.has_draft else list(ADDED_MODULES)
        self._is_numeric = model.config.uses_numeric_modules
        if not self._is_numeric:
            if not settings.text_weight or settings.text_every > 1 or settings.text_samples is not None:
                raise InputError(
                    "A model without numeric modules learns from its answers alone. "
                    "Give each step a text_weight above 0, text_every: 1 and text_samples: null."
                )
            whole = []
            for name in (*ADDED_MODULES, DRAFT_HEAD):
                model.get_submodule(name).requires_grad_(False)
        adapter = lora_config(settings, model.backbone.lora_targets, whole) if lora else None
        if vision is not None:  # a worker could not encode a new frame on the GPU, and has little else to do
            fixed |= {
                "dataloader_num_workers": 0,
                "dataloader_persistent_workers": False,
                "dataloader_prefetch_factor": None,
            }
        self._image_token = model.config.vlm_config.image_token_id
        self._pad_token = model.processor.tokenizer.pad_token_id
        # Checkpoints need no copy of the knowledge base, and adapters no path of this machine.
        model.folder, model.name_or_path = None, ""
        collate = _Collate(train, validation, Batcher(model.processor, model.config), vision, settings.text_samples)
        super().__init__(
            model=model,
            args=training_arguments(SFTConfig, settings.trainer, checkpoints, recipe.seed, **fixed),
            processing_class=model.processor,
            peft_config=adapter,
            **seeded_examples(collate, (len(train), len(validation)), recipe.seed, recipe.validation_samples),
        )
        for name in whole if lora else ():  # beside 4-bit weights TRL rounds them to bfloat16, where updates get lost
            module: Any = model.get_submodule(name)
            trained = module.modules_to_save.parameters()
            for weight, original in zip(trained, module.original_module.parameters(), strict=True):
                weight.data = original.data.to(weight.device, copy=True)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        if self.settings.optimizer == "muon" and self.optimizer is None:
            outputs = [*self.model.vlm.lm_head.modules(), *self.model.numeric_head.last.modules()]
            outputs += [self.model.draft_head.weight_change, self.model.draft_head.own_shares]
            self.optimizer: Any = MuonAdamW(self.model, outputs, self.args.learning_rate, self.args.weight_decay)
        return super().create_optimizer(*args, **kwargs)

    def measure(self, model: Any, inputs: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        is_text_step = not (model.training and self.state.global_step % self.settings.text_every)
        truths = inputs["truth"].split([len(part["input_ids"]) for part in inputs["parts"]])
        loss = inputs["truth"].new_zeros(())
        for part, truth in zip(inputs["parts"], truths, strict=True):
            learns_text = is_text_step and "labels" in part
            read = part if learns_text else up_to_readout(part, self._image_token)
            output = model(**padded_to(read, self.args.pad_to_multiple_of, self._pad_token))
            if self._is_numeric:
                error = self.task.loss(output, truth).sum() / len(inputs["truth"])
                loss = loss + self.settings.numeric_weight * error
            if learns_text:
                loss = loss + self.settings.text_weight * output["answer_loss"].mean()
        if model.training:
            return loss, {}
        if not self._is_numeric:
            return loss, {"answer_loss": output["answer_loss"]}
        return loss, dict(zip(self.task.metric_names, self.task.metrics(output, truth).T, strict=True))

    def create_model_card(self, *args: Any, **kwargs: Any) -> None:
        """TRL's card would describe a text generator."""
