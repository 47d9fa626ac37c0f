"""Self-supervised training of the TFSF encoder (the paper's algorithm 1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.transforms import v2
from transformers import AutoConfig, TrainingArguments, set_seed

from data_builders.drives.clip import Clip, spans_overlap
from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.hub.checkpoints import without_weight_bars
from data_builders.progress import notices
from data_builders.training.loop import SeededTrainer, run_trainer, seeded_examples, training_arguments
from kept.encoder.configuration import TFSFConfig
from kept.encoder.modeling import TFSFModel, to_pixels
from kept.losses import contrastive_loss
from kept.training.recipe import EncoderSettings, Recipe


@without_weight_bars()
def new_encoder(settings: EncoderSettings) -> TFSFModel:
    """`backbone` is a pretrained model's name, or the config of one with random weights."""
    try:
        name = settings.backbone if isinstance(settings.backbone, str) else None
        if name is None:
            backbone_config = AutoConfig.for_model(**cast(dict[str, Any], settings.backbone))
        else:
            backbone_config = AutoConfig.from_pretrained(name, trust_remote_code=False)
        backbone_config.out_features = backbone_config.stage_names[1:][-4:]
        if unknown := sorted(settings.model.keys() - TFSFConfig.__annotations__.keys()):
            raise ValueError(f"encoder.model.{unknown[0]} is not a setting")
        encoder = TFSFModel(
            TFSFConfig(backbone_config=backbone_config, **{"shifts_small_maps": False} | settings.model)
        )
        if name is not None and encoder.backbone is not None:
            # Through the class, because AutoBackbone.from_pretrained cannot open a folder.
            pretrained = type(encoder.backbone).from_pretrained(name, config=backbone_config, use_safetensors=True)
            encoder.backbone.load_state_dict(pretrained.state_dict())
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, OSError) as error:
        raise InputError(f"The recipe's `encoder` cannot be built: {error}") from error
    return encoder


def augmentation(settings: EncoderSettings, config: TFSFConfig) -> v2.Compose:
    """Applied to a whole clip (7, 3, height, width), it draws once for all its frames."""
    size, shape = (config.image_height, config.image_width), config.image_width / config.image_height
    return v2.Compose(
        [
            v2.RandomResizedCrop(size, settings.crop_scale, ratio=(shape * 0.9, shape / 0.9)),
            v2.RandomHorizontalFlip(0.5 if settings.flip else 0.0),
            v2.ColorJitter(*settings.colour_jitter),
            v2.RandomApply([v2.GaussianBlur(3)], settings.blur),
        ]
    )


@dataclass(frozen=True)
class _TwoViews:
    train: Sequence[Clip]
    validation: Sequence[Clip]
    drives: dict[str, int]
    config: TFSFConfig
    augment: v2.Compose

    def __call__(self, indexes: list[int], rngs: list[np.random.Generator], validation: bool) -> dict[str, Tensor]:
        clips = [(self.validation if validation else self.train)[index] for index in indexes]
        views = []
        for clip, rng in zip(clips, rngs, strict=True):
            pixels = to_pixels(map(decode, clip.frames), self.config)
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(rng.integers(2**31)))
                views.append(torch.stack([self.augment(pixels), self.augment(pixels)]))
        # Whole milliseconds, since some GPUs have no float64 and epoch seconds do not fit float32.
        places = torch.tensor([[self.drives[clip.drive], round(clip.time * 1000)] for clip in clips])
        return {"views": torch.stack(views), "places": places}


class Contrast(nn.Module):
    """The encoder and its queue of recent keys. The queue is a buffer, so checkpoints hold it."""

    queue: Tensor
    queue_places: Tensor

    def __init__(self, encoder: TFSFModel, settings: EncoderSettings) -> None:
        super().__init__()
        self.encoder, self.settings = encoder, settings
        self.register_buffer("queue", torch.zeros(settings.queue, encoder.config.embedding_size))
        self.register_buffer("queue_places", torch.full((settings.queue, 2), -1))

    def forward(self, views: Tensor, places: Tensor) -> dict[str, Tensor]:
        """`views` is (batch, 2, 7, 3, height, width); `places` is (batch, 2): drive number and milliseconds."""
        anchors, positives = self.encoder(views.flatten(0, 1)).unflatten(0, (-1, 2)).float().unbind(dim=1)
        candidates, theirs = [anchors, positives], [places, places]
        if self.training:  # validation must not depend on what the queue happens to hold
            candidates, theirs = [*candidates, self.queue], [*theirs, self.queue_places]
        where = torch.cat(theirs)
        # A clip's own views, and clips that share its moments, show the same scene: they are no negatives.
        near = spans_overlap((places[:, 1:] - where[:, 1]) / 1000, 0.0)
        is_negative = ~(near & (places[:, :1] == where[:, 0])) & (where[:, 0] >= 0)
        hard, temperature = self.settings.hard_negatives, self.settings.temperature
        loss = contrastive_loss(anchors, positives, torch.cat(candidates), is_negative, hard, temperature)
        return {"loss": loss.mean(), "keys": positives.detach()}

    def enqueue(self, keys: Tensor, places: Tensor) -> None:
        self.queue = torch.cat([keys, self.queue])[: len(self.queue)]
        self.queue_places = torch.cat([places, self.queue_places])[: len(self.queue_places)]


class _ContrastTrainer(SeededTrainer):
    def create_optimizer(self, *args: Any, **kwargs: Any) -> torch.optim.Optimizer:
        """Made here and not handed over, because FSDP replaces the weights before this is called."""
        if self.optimizer is None:
            named = list(self.model.encoder.named_parameters())
            body = [weight for name, weight in named if not name.startswith("projection.")]
            head = [weight for name, weight in named if name.startswith("projection.")]
            groups: Any = [{"params": body}, {"params": head, "lr": self.model.settings.projection_learning_rate}]
            self.optimizer: Any = torch.optim.AdamW(
                groups, self.args.learning_rate, weight_decay=self.args.weight_decay
            )
        return self.optimizer

    def measure(self, model: Any, inputs: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        output = model(**inputs)
        if model.training:
            self.model.enqueue(self.accelerator.gather(output["keys"]), self.accelerator.gather(inputs["places"]))
        return output["loss"], {}


def _gathered(trainer: Any, config: TFSFConfig) -> TFSFModel:
    """The trained encoder, whole on the main process even if it was sharded."""
    weights, encoder = trainer.accelerator.get_state_dict(trainer.model), TFSFModel(config)
    if trainer.is_world_process_zero():
        prefix = "encoder."
        encoder.load_state_dict({n.removeprefix(prefix): w for n, w in weights.items() if n.startswith(prefix)})
    return encoder.eval()


def train_encoder(
    train: Sequence[Clip], validation: Sequence[Clip], recipe: Recipe, checkpoints: Path
) -> tuple[TFSFModel, dict[str, dict[str, float]]]:
    """The encoder at its least validation loss, and that loss before and after."""
    settings = recipe.encoder
    fixed = {
        "label_names": ["places"],
        "prediction_loss_only": True,
        "load_best_model_at_end": True,
        "metric_for_best_model": "loss",
        "activation_checkpointing": False,
        "ddp_find_unused_parameters": True,  # some backbones hold a final norm that their feature maps skip
    }
    arguments = training_arguments(TrainingArguments, settings.trainer, checkpoints, recipe.seed, **fixed)
    set_seed(recipe.seed)
    encoder = new_encoder(settings)
    backbone: Any = encoder.backbone
    if settings.checkpoints_activations and backbone is not None and backbone.supports_gradient_checkpointing:
        backbone.activation_checkpointing_enable()  # the Trainer would look for it on our wrapper
    # Neighbours in time are no negatives, so a validation batch must not be consecutive clips.
    validation = [validation[index] for index in np.random.default_rng(0).permutation(len(validation))]
    drives = {name: number for number, name in enumerate(dict.fromkeys(c.drive for c in (*train, *validation)))}
    views = _TwoViews(train, validation, drives, encoder.config, augmentation(settings, encoder.config))
    trainer = _ContrastTrainer(
        model=Contrast(encoder.to(arguments.device), settings),
        args=arguments,
        **seeded_examples(views, (len(train), len(validation)), recipe.seed, recipe.validation_samples),
    )
    metrics = run_trainer(trainer)
    # Equal keys give the loss of a blind guess among the positive and its negatives.
    guess = np.log(1 + min(settings.hard_negatives, 2 * arguments.per_device_eval_batch_size - 2))
    if metrics["after"]["loss"] > 0.99 * guess:
        notices.warning(
            "The encoder can hardly tell clips apart. Train it for longer, or raise encoder.hard_negatives."
        )
    return _gathered(trainer, encoder.config), metrics
