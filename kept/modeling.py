"""KEPT's model: a stock vision-language model with a kinematic projection, a time embedding, a numeric head
and a memory gate.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, AutoModelForImageTextToText, PreTrainedModel, initialization
from transformers.utils import ModelOutput

from data_builders.drives.clip import FUTURE_TIMES, PAST_TIMES, STEP_S
from data_builders.errors import InputError
from data_builders.hub.pretrained import DrivingModel
from data_builders.runtime.sharding import send
from kept import losses, storage
from kept.backbones.families import backbone_of
from kept.backbones.layout import LAYOUTS, pooled, shown_shape
from kept.configuration import FORMAT_VERSION, STUB, KeptConfig
from kept.folders import BUNDLED
from kept.legacy.gate import MemoryGate
from kept.trajectories.kinematics import GUIDED_SCENE_SIZE
from prompts.templates import Templates

IGNORED = -100
ADDED_MODULES = ("kinematic_projection", "time_embedding", "numeric_head")
GATE = "memory_gate"
_PLAN_SIZE = 3 * len(FUTURE_TIMES)


@dataclass
class KeptOutput(ModelOutput):
    loss: Tensor | None = None
    """The mean over the batch of `answer_loss` and of the plan's error, as far as there are labels for them."""
    trajectory: Tensor | None = None
    """(batch, 6, 3): x, y and speed."""
    own_trajectory: Tensor | None = None
    """The numeric head's plan, where `trajectory` is what the memory gate made of it."""
    exemplar_weights: Tensor | None = None
    """(batch, exemplars): each one's share in `trajectory`."""
    category_logits: Tensor | None = None
    object_size: Tensor | None = None
    """(batch, 3): length, width and height."""
    object_distance: Tensor | None = None
    answer_loss: Tensor | None = None
    """(batch,): mean cross-entropy of each row's labelled tokens."""
    logits: Tensor | None = None
    readout_state: Tensor | None = None
    """(batch, hidden): the state from which the numeric head read its plan."""


class NumericMLP(nn.Module):
    """Two hidden layers. Runs in its own dtype, even under autocast."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, hidden)
        self.second = nn.Linear(hidden, hidden)
        self.last = nn.Linear(hidden, outputs)

    def forward(self, values: Tensor) -> Tensor:
        with torch.autocast(values.device.type, enabled=False):
            hidden = functional.gelu(self.first(values.to(self.first.weight.dtype)))
            return self.last(hidden + functional.gelu(self.second(hidden)))


def integrate_correction(outputs: Tensor, constant_velocity: Tensor) -> Tensor:
    """Read (batch, 18) as accelerations at each step, and add their effect to constant-velocity plans (batch, 6, 3)."""
    change = outputs.float().unflatten(1, (-1, 3)).cumsum(dim=1) * STEP_S
    return constant_velocity.float() + torch.cat([change[..., :2].cumsum(dim=1) * STEP_S, change[..., 2:]], dim=2)


class KeptModel(DrivingModel):
    """`from_pretrained` also takes a plain checkpoint of a backbone, or a PEFT adapter on one. It attaches
    the `processor` and `templates`."""

    config_class = KeptConfig
    bundled = BUNDLED
    stub = STUB
    base_model_prefix = "vlm"
    input_modalities = ("image", "text")
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = False
    _supports_sdpa = True
    _supports_flash_attn = True
    _keep_in_fp32_modules_strict = (*ADDED_MODULES, GATE)  # bfloat16 would round a 30 m plan to 12 cm

    def __init__(self, config: KeptConfig, vlm: PreTrainedModel | None = None) -> None:
        super().__init__(config)
        if config.layout not in LAYOUTS:
            raise InputError(f"The model's layout is {config.layout!r}. Choose from {', '.join(LAYOUTS)}.")
        self.backbone = backbone_of(config.vlm_config)
        self.vlm = vlm or AutoModelForImageTextToText.from_config(config.vlm_config)
        width = config.get_text_config().hidden_size
        self.kinematic_projection = NumericMLP(config.scene_size, config.numeric_size, width)
        self.time_embedding = nn.Embedding(len(PAST_TIMES), width)
        self.numeric_head = NumericMLP(width, config.numeric_size, _PLAN_SIZE + config.num_categories + 4)
        self.memory_gate = MemoryGate(width, config.gate_reads_place) if config.candidates else None
        self.processor: Any = None
        self.templates: Templates | None = None
        self.state_when_loaded: Any = None
        self.post_init()
        if vlm is not None:  # a pretrained model behaves exactly as before, until the additions are trained
            for weight in (*self.kinematic_projection.last.parameters(), *self.numeric_head.last.parameters()):
                nn.init.zeros_(weight)

    def set_candidates(self, count: int) -> None:
        """Have the memory gate weigh that many clips. A model with none gains an untrained one, and 0 removes it."""
        self.config.candidates, self.config.gate_reads_place = count, bool(count)
        self.config.format_version = FORMAT_VERSION
        if not count:
            self.memory_gate, self.config.plans_with_gate = None, False
        elif self.memory_gate is None:
            self.memory_gate = MemoryGate(self.config.get_text_config().hidden_size).to(self.device)
        else:
            self.memory_gate.read_place()

    def read_guidance(self) -> None:
        """Let a model of an earlier format learn to read hints and commands. Until it has, it plans as before."""
        first = self.kinematic_projection.first
        first.weight = nn.Parameter(functional.pad(first.weight.data, (0, GUIDED_SCENE_SIZE - first.in_features)))
        first.in_features = self.config.scene_size = GUIDED_SCENE_SIZE

    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, nn.Embedding):
            initialization.zeros_(module.weight)

    @classmethod
    def _load(cls, name: str | os.PathLike[str], folder: Path, hub: dict[str, Any], options: dict[str, Any]) -> Any:
        return storage.load_model(cls, super()._load, name, folder, hub, options)

    def _save(self, folder: Path, options: dict[str, Any]) -> None:
        """All weights, with the adapters merged."""
        whole: dict[str, Any] = {"base_model": None, "base_revision": None, "adapters": []}
        parts = {name: getattr(self.config, name) for name in whole}
        self.config.update(whole)
        try:
            super()._save(folder, {"save_original_format": False} | options)
        finally:
            self.config.update(parts)
        if options.get("is_main_process", True):
            storage.save_parts(self, folder)

    def _save_for_hub(self, folder: Path, merged: bool) -> None:
        if merged or not (self.config.adapters or self.config.base_model):
            self.save_pretrained(folder)
        else:
            storage.save_adapters(self, folder)

    def get_input_embeddings(self) -> nn.Module:
        return self.vlm.get_input_embeddings()

    def get_output_embeddings(self) -> nn.Module:
        return self.vlm.get_output_embeddings()

    def embed(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        pixel_values: Tensor | None = None,
        image_grid_thw: Tensor | None = None,
        image_tokens: Sequence[Tensor] | None = None,
        frame_steps: Tensor | None = None,
        scenes: Tensor | None = None,
        scene_places: Tensor | None = None,
        device: torch.device | None = None,
        **unused: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The language model's input, and its rotary positions (axes, batch, tokens). The arguments are `forward`'s.

        With `device`, those that hold integers may stay on the host, as the positions then do, so that nothing here
        waits for the device.
        """

        def sent(tensor: Tensor) -> Tensor:
            return send(tensor, device or input_ids.device)

        embeddings = self.get_input_embeddings()(sent(input_ids))
        width, is_image = embeddings.shape[2], input_ids == self.vlm.config.image_token_id
        if scenes is not None and scene_places is not None:
            numbers = self.kinematic_projection(sent(scenes)).to(embeddings)
            markers = tuple(sent(scene_places.T))
            embeddings = embeddings.index_put(markers, embeddings[markers] + numbers)
        if pixel_values is not None:
            image_tokens = self._encode(sent(pixel_values), image_grid_thw)
        if image_tokens and self.config.layout != "paper" and frame_steps is not None and image_grid_thw is not None:
            image_tokens, image_grid_thw = self._pooled(image_tokens, image_grid_thw, frame_steps)
        if image_tokens:
            tokens = torch.cat(list(image_tokens)).to(embeddings)
            wider = (0, tokens.shape[1] - width)
            if frame_steps is not None:
                counts = frame_steps.new_tensor([len(image) for image in image_tokens])
                ages = self.time_embedding(sent(frame_steps.repeat_interleave(counts)))
                tokens = tokens + functional.pad(ages, wider).to(tokens)
            embeddings = functional.pad(embeddings, wider).index_put(tuple(sent(is_image.nonzero().T)), tokens)
        elif self.training and torch.distributed.is_initialized():
            embeddings = embeddings + self._nothing_seen(input_ids.device).to(embeddings)
        return embeddings, self.backbone.positions(self.vlm, input_ids, image_grid_thw, attention_mask)

    def _pooled(self, images: Sequence[Tensor], grids: Tensor, steps: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each image's tokens as the layout shows them, and their grids."""
        vlm_config, kept, shown_grids = self.config.vlm_config, [], []
        _, patches_a_token, _ = self.backbone.grid(vlm_config, 1, 1)
        for tokens, (*shape, step) in zip(
            images, torch.column_stack([grids[:, 1:] // patches_a_token, steps]).tolist(), strict=True
        ):
            shown = shown_shape(self.config.layout, shape, step)
            kept.append(pooled(tokens, shape, shown))
            shown_grids.append(self.backbone.grid(vlm_config, *shown))
        return kept, grids.new_tensor(shown_grids)

    def _encode(self, pixel_values: Tensor, grids: Any) -> Sequence[Tensor]:
        """With no gradient through a frozen tower, which activation checkpointing would otherwise ask for."""
        is_trained = any(weight.requires_grad for weight in self.backbone.vision_tower(self.vlm).parameters())
        with torch.set_grad_enabled(is_trained and torch.is_grad_enabled()):
            return self.backbone.encode(self.vlm, pixel_values, grids)

    def _nothing_seen(self, device: torch.device) -> Tensor:
        """Zero, by way of all that a frame would pass through. Under FSDP every process must run the same modules."""
        vlm_config = self.config.vlm_config
        total = self.time_embedding(torch.zeros(1, dtype=torch.long, device=device)).sum()
        if any(True for _ in self.backbone.vision_tower(self.vlm).parameters()):
            blank = Image.new("RGB", (self.backbone.token_pixels(vlm_config),) * 2)
            grids = torch.tensor([self.backbone.grid(vlm_config, 1, 1)], device=device)
            total = total + self._encode(self.backbone.pixel_values(self.processor, [blank]).to(device), grids)[0].sum()
        return 0 * total

    def read_out(
        self, hidden: Tensor, constant_velocity: Tensor | None, *memory: Any, **named: Any
    ) -> dict[str, Tensor]:
        """What the numeric head and the memory gate make of hidden states (batch, hidden). The rest is `forward`'s."""
        sizes = [_PLAN_SIZE, self.config.num_categories, 3, 1]
        plan, category, size, distance = self.numeric_head(hidden).split(sizes, dim=1)
        outputs = {"category_logits": category, "object_size": 2 + size, "object_distance": 20 + 10 * distance[:, 0]}
        if constant_velocity is None:
            return outputs
        own = integrate_correction(plan, constant_velocity)
        return outputs | {"readout_state": hidden} | self.weigh(own, hidden, *memory, **named)

    def weigh(
        self,
        own: Tensor,
        hidden: Tensor,
        history: Tensor | None = None,
        exemplar_paths: Tensor | None = None,
        exemplar_evidence: Tensor | None = None,
        exemplar_mask: Tensor | None = None,
        **unused: Any,
    ) -> dict[str, Tensor]:
        """What the memory gate makes of the model's `own` plans (batch, 6, 3), from its head or from its words."""
        if self.memory_gate is None or exemplar_paths is None:
            return {"trajectory": own}
        trajectory, weights = self.memory_gate(own, hidden, history, exemplar_paths, exemplar_evidence, exemplar_mask)
        return {"trajectory": trajectory, "own_trajectory": own, "exemplar_weights": weights}

    def logits_of(self, hidden: Tensor, tokens: list[int] | None = None) -> Tensor:
        """For all tokens, or only for these few: the whole vocabulary is a seventh of a 2B model's step."""
        head = self.vlm.lm_head
        if tokens is not None and type(head) is nn.Linear and not head.weight.is_meta:
            return head.weight[tokens] @ hidden.to(head.weight.device)
        return head(hidden) if tokens is None else head(hidden)[tokens]

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        pixel_values: Tensor | None = None,
        image_grid_thw: Tensor | None = None,
        image_tokens: Sequence[Tensor] | None = None,
        frame_steps: Tensor | None = None,
        scenes: Tensor | None = None,
        scene_places: Tensor | None = None,
        readout: Tensor | None = None,
        constant_velocity: Tensor | None = None,
        labels: Tensor | None = None,
        logits_to_keep: int | None = None,
        history: Tensor | None = None,
        exemplar_paths: Tensor | None = None,
        exemplar_evidence: Tensor | None = None,
        exemplar_mask: Tensor | None = None,
        trajectory_labels: Tensor | None = None,
    ) -> KeptOutput:
        """Run a batch from `KeptCollator`.

        Args:
            image_tokens: the vision tower's (tokens, hidden) for each image, in place of `pixel_values`.
            frame_steps: (images,) how many half seconds old each image is.
            scenes: (markers, `config.scene_size`) numbers, added at the (row, token) pairs in `scene_places`.
            readout: (batch,) the prompt token that the numeric head reads. Attention is causal, so it cannot
                see the answer.
            constant_velocity: (batch, 6, 3) the plans that the head corrects.
            logits_to_keep: logits for that many last tokens; 0 for all, and None for none.
            history, exemplar_paths, exemplar_evidence, exemplar_mask: what `MemoryGate` reads.
            labels: (batch, tokens) the answer's tokens, and -100 elsewhere.
            trajectory_labels: (batch, 6, 3) what was driven.
        """
        embeddings, positions = self.embed(
            input_ids, attention_mask, pixel_values, image_grid_thw, image_tokens, frame_steps, scenes, scene_places
        )
        if attention_mask is not None and (attention_mask.diff(dim=1) <= 0).all():
            attention_mask = None  # padding on the right is hidden by causality, and no mask is the fast path
        hidden = self.backbone.run(
            self.vlm, embeddings, positions, attention_mask=attention_mask, use_cache=False
        ).last_hidden_state
        outputs = {}
        if readout is not None:
            read = hidden[torch.arange(len(hidden), device=hidden.device), readout]
            outputs = self.read_out(read, constant_velocity, history, exemplar_paths, exemplar_evidence, exemplar_mask)
        if labels is not None:
            outputs["answer_loss"] = self._answer_loss(hidden[:, :-1], labels[:, 1:])
            outputs["loss"] = outputs["answer_loss"].mean()
        if trajectory_labels is not None:
            error = losses.plan_loss(outputs, lambda plan: losses.regression_loss(plan, trajectory_labels, "distance"))
            outputs["loss"] = outputs.get("loss", 0) + error.mean()
        if logits_to_keep is not None:
            outputs["logits"] = self.vlm.lm_head(hidden[:, -logits_to_keep:])
        return KeptOutput(**outputs)

    def _answer_loss(self, hidden: Tensor, labels: Tensor) -> Tensor:
        labelled = labels != IGNORED
        # Logits for the answer alone: for a whole prompt they would take gigabytes.
        each = functional.cross_entropy(self.vlm.lm_head(hidden[labelled]).float(), labels[labelled], reduction="none")
        return each.new_zeros(labels.shape).masked_scatter(labelled, each).sum(1) / labelled.sum(1).clamp(min=1)


AutoModel.register(KeptConfig, KeptModel, exist_ok=True)
