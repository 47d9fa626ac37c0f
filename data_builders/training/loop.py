"""What all our trainers share: arguments, seeded examples, resuming and reporting."""

import os
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from datasets import Dataset
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import PrinterCallback, ProgressCallback, Trainer, TrainerCallback, TrainingArguments

from data_builders.errors import InputError
from data_builders.files.text import read_json
from data_builders.progress import notices, shows_bars
from data_builders.runtime.sharding import has_bfloat16, lacks_accelerator, process_state
from data_builders.training.muon import MuonAdamW

_SHARED_MEMORY = Path("/dev/shm")

Collate = Callable[[list[int], list[np.random.Generator], bool], Any]
"""Makes a batch from the examples' numbers, a generator for each, and whether they are for validation."""


def _usable_workers(wanted: int) -> int:
    """Workers hand over their batches in shared memory, of which a container has 64 MB unless it is given more."""
    if wanted and _SHARED_MEMORY.is_dir() and shutil.disk_usage(_SHARED_MEMORY).free < 1 << 30:
        notices.warning(
            "%s has under 1 GB free, so data is loaded with no workers. Docker: --shm-size 8g.", _SHARED_MEMORY
        )
        return 0
    return min(wanted, os.cpu_count() or 1)


def training_arguments(kind: Any, settings: dict[str, Any], checkpoints: Path, seed: int, **fixed: Any) -> Any:
    """`kind` is TrainingArguments or a subclass. `bf16: auto` means wherever a GPU supports it."""
    settings = dict(settings)
    process_state()
    if "gradient_checkpointing" in settings:  # its older name, which would lose to the default recipe's
        settings["activation_checkpointing"] = settings.pop("gradient_checkpointing")
    if isinstance(workers := settings.get("dataloader_num_workers"), int):
        settings["dataloader_num_workers"] = _usable_workers(workers)
    if settings.get("bf16") == "auto":
        settings["bf16"] = not lacks_accelerator() and torch.cuda.is_available() and has_bfloat16(torch.device("cuda"))
    machine = {"use_cpu": lacks_accelerator(), "dataloader_pin_memory": not lacks_accelerator(), "seed": seed}
    machine["disable_tqdm"] = False  # the default follows the library's log level
    needed = {"output_dir": str(checkpoints), "remove_unused_columns": False, "eval_on_start": True}
    try:
        arguments = kind(**machine | settings | needed | fixed)
    except (TypeError, ValueError) as error:
        raise InputError(f"The recipe's `trainer` settings are wrong: {error}") from error
    if arguments.n_gpu > 1:  # the Trainer would use DataParallel, which cannot split our batches
        notices.warning("Training on one of %d GPUs. To use all, start it with `accelerate launch`.", arguments.n_gpu)
        arguments._n_gpu = 1
    return arguments


def index_rows(count: int, validation: bool, limit: int | None = None) -> Dataset:
    """Rows that only number the examples. The collator makes them, so that each epoch sees them differently."""
    indexes = np.arange(count) if limit is None else np.sort(np.random.default_rng(0).permutation(count)[:limit])
    return Dataset.from_dict({"index": indexes, "validation": np.full(len(indexes), validation)})


class SeededCollator(TrainerCallback):
    """Gives each row a generator that depends on the seed, the epoch and the row alone.

    So an example is the same whichever process makes it, and whether or not the run was resumed.
    """

    def __init__(self, collate: Collate, seed: int) -> None:
        self.collate, self.seed = collate, seed
        # Shared memory, so that persistent data loader workers see the epoch change.
        self._epoch = torch.zeros((), dtype=torch.long).share_memory_()

    def on_epoch_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._epoch.fill_(int((state.epoch or 0) + 1e-9))

    def __call__(self, rows: list[dict[str, Any]]) -> Any:
        validation, indexes = rows[0]["validation"], [row["index"] for row in rows]
        epoch = 0 if validation else int(self._epoch) + 1
        return self.collate(indexes, [np.random.default_rng([self.seed, epoch, i]) for i in indexes], validation)


def _mean_metrics(gathered: Any) -> dict[str, float]:
    """NaN marks a sample that a metric does not apply to."""
    return {name: float(np.nanmean(v)) for name, v in gathered.predictions.items() if not np.isnan(v).all()}


def seeded_examples(collate: Collate, sizes: tuple[int, int], seed: int, limit: int | None = None) -> dict[str, Any]:
    """A Trainer's data. `sizes` counts the examples for training and for validation, of which `limit` are used."""
    return {
        "data_collator": SeededCollator(collate, seed),
        "train_dataset": index_rows(sizes[0], False),
        "eval_dataset": index_rows(sizes[1], True, limit),
        "compute_metrics": _mean_metrics,
    }


class SeededTrainer(Trainer):
    """Trains on `seeded_examples`. A subclass's `measure` scores a batch, whose labels are its `truth`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.loss_is_scaled_for_ga = False

    @classmethod
    def of(
        cls,
        model: nn.Module,
        collate: Collate,
        sizes: tuple[int, int],
        settings: dict[str, Any],
        checkpoints: Path,
        seed: int,
        muon_leaves: list[nn.Module] | None = None,
    ) -> Self:
        """With `muon_leaves`, the output layers that Muon leaves to AdamW, the optimizer is Muon."""
        args = training_arguments(TrainingArguments, settings, checkpoints, seed, label_names=["truth"])
        muon = None if muon_leaves is None else MuonAdamW(model, muon_leaves, args.learning_rate, args.weight_decay)
        return cls(model, args, optimizers=(muon, None), **seeded_examples(collate, sizes, seed))

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        """The batch's mean loss, and any metrics for each of its examples."""
        return model(**inputs)["loss"], {}

    def compute_loss(self, model: Any, inputs: dict[str, Tensor], *args: Any, **kwargs: Any) -> Tensor:
        return self.measure(model, inputs)[0]

    def prediction_step(self, model: Any, inputs: dict[str, Tensor], *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        inputs = self._prepare_inputs(inputs)
        with torch.no_grad(), self.compute_loss_context_manager():
            loss, metrics = self.measure(model, inputs)
        return (loss, metrics, inputs["truth"]) if metrics else (loss, None, None)


class _Logs(TrainerCallback):
    """The Trainer's logs, on standard error."""

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **kwargs: Any) -> None:
        shown = {name: value for name, value in logs.items() if not name.endswith(("_second", "runtime", "flos"))}
        figures = ", ".join(f"{name} {value:.4g}" for name, value in shown.items())
        if state.is_world_process_zero:
            tqdm.write(f"step {state.global_step}/{state.max_steps}: {figures}", file=sys.stderr)


class _Bar(ProgressCallback):
    """The Trainer's bar for its steps, and nothing else."""

    def on_prediction_step(self, *args: Any, **kwargs: Any) -> None:
        return

    def on_log(self, *args: Any, **kwargs: Any) -> None:
        return


def _last_whole_checkpoint(folder: Path) -> str | None:
    """The Trainer writes its state last, so a checkpoint without one was cut short."""
    numbered = [path for path in folder.glob("checkpoint-*") if path.name.removeprefix("checkpoint-").isdigit()]
    for checkpoint in sorted(numbered, key=lambda path: int(path.name.removeprefix("checkpoint-")), reverse=True):
        try:
            read_json(checkpoint / "trainer_state.json")
        except InputError:
            continue
        return str(checkpoint)
    return None


def run_trainer(trainer: Any) -> dict[str, dict[str, float]]:
    """Train, from the last checkpoint if there is one. Returns the validation metrics before and after."""
    trainer.remove_callback(PrinterCallback)
    if trainer.pop_callback(ProgressCallback):
        trainer.add_callback(_Logs())
        if shows_bars():
            trainer.add_callback(_Bar())
    trainer.add_callback(trainer.data_collator)
    if checkpoint := _last_whole_checkpoint(Path(trainer.args.output_dir)):
        notices.info("Resuming from %s", checkpoint)
    trainer.train(resume_from_checkpoint=checkpoint)
    logs = {"before": next(log for log in trainer.state.log_history if "eval_loss" in log), "after": trainer.evaluate()}
    if not all(torch.isfinite(parameter).all() for parameter in trainer.model.parameters() if parameter.requires_grad):
        raise InputError(f"{trainer.args.output_dir}: training diverged. Lower the learning rate, in a new folder.")
    return {
        moment: {
            name.removeprefix("eval_"): value
            for name, value in log.items()
            if name.startswith("eval_") and not name.endswith(("_second", "runtime", "_time"))
        }
        for moment, log in logs.items()
    }
