"""KEPT's model: a stock vision-language model, with a kinematic projection, a time embedding and a numeric head."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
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
from kept.head import DraftHead, NumericMLP, integrate_correction
from kept.legacy.gate import MemoryGate
from kept.trajectories.kinematics import SCENE_SIZE
from kept.trajectories.markers import MARKER_SIZE, pace_of
from prompts.templates import Templates

IGNORED = -100
ADDED_MODULES = ("kinematic_projection", "time_embedding", "numeric_head")
DRAFT_HEAD = "draft_head"
_PLAN_SIZE = 3 * len(FUTURE_TIMES)


@dataclass
class KeptOutput(ModelOutput):
    loss: Tensor | None = None
    """The mean over the batch of `answer_loss` and of the plan's error, as far as there are labels for them."""
    trajectory: Tensor | None = None
    """(batch, 6, 3): x, y and speed."""
    own_trajectory: Tensor | None = None
    """Constant velocity with the head's correction, where `trajectory` also has the exemplars in it."""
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


class KeptModel(DrivingModel):
    """KEPT's model is a vision-language model with a numeric head that plans.

    `from_pretrained` also takes a plain checkpoint of a backbone, or a PEFT adapter on one. It attaches the `processor`
    and the `templates`.

    Args:
        config: a `KeptConfig`.
        vlm: a loaded backbone. None makes one from the config.
    """

    config_class = KeptConfig
    bundled = BUNDLED
    stub = STUB
    base_model_prefix = "vlm"
    input_modalities = ("image", "text")
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = False
    _supports_sdpa = True
    _supports_flash_attn = True
    # bfloat16 would round a 30 m plan to 12 cm.
    _keep_in_fp32_modules_strict = (*ADDED_MODULES, DRAFT_HEAD, "memory_gate")

    def __init__(self, config: KeptConfig, vlm: PreTrainedModel | None = None) -> None:
        super().__init__(config)
        if config.layout not in LAYOUTS:
            raise InputError(f"The model's layout is {config.layout!r}. Choose from {', '.join(LAYOUTS)}.")
        self.backbone = backbone_of(config.vlm_config)
        self.vlm = vlm or AutoModelForImageTextToText.from_config(config.vlm_config)
        width = config.get_text_config().hidden_size
        self.kinematic_projection = NumericMLP(config.marker_size, config.numeric_size, width)
        self.time_embedding = nn.Embedding(len(PAST_TIMES), width)
        self.numeric_head = NumericMLP(width, config.numeric_size, _PLAN_SIZE + config.num_categories + 4)
        self.draft_head = None if config.is_legacy else DraftHead(width)
        self.memory_gate = (
            MemoryGate(width, config.gate_reads_place) if config.is_legacy and config.candidates else None
        )
        self.processor: Any = None
        self.templates: Templates | None = None
        self.state_when_loaded: Any = None
        self.post_init()
        if vlm is not None:  # a pretrained model behaves exactly as before, until the additions are trained
            for weight in (*self.kinematic_projection.last.parameters(), *self.numeric_head.last.parameters()):
                nn.init.zeros_(weight)

    def upgrade(self) -> None:
        """Turn a model of an earlier format into one that can be trained on. An untrained head replaces its gate."""
        if not self.config.is_legacy:
            return
        first, defaults = self.kinematic_projection.first, KeptConfig()
        first.weight = nn.Parameter(functional.pad(first.weight.data[:, :SCENE_SIZE], (0, MARKER_SIZE - SCENE_SIZE)))
        first.in_features = MARKER_SIZE
        self.draft_head = DraftHead(self.config.get_text_config().hidden_size).to(self.device)
        self.memory_gate = None
        retired = "plans_with_gate", "gate_reads_place", "unrecognised_share", "exemplars_in_prompt", "scene_size"
        self.config.update({name: getattr(defaults, name) for name in retired} | {"format_version": FORMAT_VERSION})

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
        """Return the language model's input, and its rotary positions (axes, batch, tokens).

        The arguments are those of `forward`.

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
        elif self.training:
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
        """Zero, by way of all that a frame would pass through.

        Under FSDP every process must run the same modules. One process does so too, since an optimizer passes over a
        weight with no gradient, and would then train otherwise than several.
        """
        vlm_config = self.config.vlm_config
        total = self.time_embedding(torch.zeros(1, dtype=torch.long, device=device)).sum()
        if any(True for _ in self.backbone.vision_tower(self.vlm).parameters()):
            blank = Image.new("RGB", (self.backbone.token_pixels(vlm_config),) * 2)
            grids = torch.tensor([self.backbone.grid(vlm_config, 1, 1)], device=device)
            total = total + self._encode(self.backbone.pixel_values(self.processor, [blank]).to(device), grids)[0].sum()
        return 0 * total

    def read_out(
        self, hidden: Tensor, readout: Tensor, constant_velocity: Tensor | None = None, **memory: Any
    ) -> dict[str, Tensor]:
        """Run the numeric head on the language model's states (batch, tokens, hidden). The rest is `forward`'s."""
        rows = torch.arange(len(hidden), device=hidden.device)
        state, sizes = hidden[rows, readout], [_PLAN_SIZE, self.config.num_categories, 3, 1]
        correction, category, size, distance = self.numeric_head(state).split(sizes, dim=1)
        outputs = {"category_logits": category, "object_size": 2 + size, "object_distance": 20 + 10 * distance[:, 0]}
        if constant_velocity is None:
            return outputs
        if not self.config.is_legacy:
            correction = correction * pace_of(constant_velocity[:, :1, 2] * STEP_S)
        own = integrate_correction(correction, constant_velocity)
        outputs |= {"readout_state": state} | self.gated(own, state, **memory)
        if self.draft_head is not None and (places := memory.get("exemplar_places")) is not None:
            futures, weights = memory["exemplar_futures"], memory["draft_weights"]
            trajectory, shares = self.draft_head(own, state, hidden[rows[:, None], places], futures, weights)
            outputs |= {"trajectory": trajectory, "own_trajectory": own, "exemplar_weights": shares}
        return outputs

    def gated(self, own: Tensor, state: Tensor, **memory: Any) -> dict[str, Tensor]:
        """Return what an earlier format's memory gate makes of the model's `own` plans (batch, 6, 3), if it has one."""
        if self.memory_gate is None or memory.get("exemplar_paths") is None:
            return {"trajectory": own}
        inputs = (memory[name] for name in ("history", "exemplar_paths", "exemplar_evidence", "exemplar_mask"))
        trajectory, weights = self.memory_gate(own, state, *inputs)
        return {"trajectory": trajectory, "own_trajectory": own, "exemplar_weights": weights}

    def logits_of(self, hidden: Tensor, tokens: list[int] | None = None) -> Tensor:
        """Return the logits of the states `hidden`, for the whole vocabulary or only for some tokens.

        The whole vocabulary takes a seventh of a 2B model's step.
        """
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
        exemplar_places: Tensor | None = None,
        exemplar_futures: Tensor | None = None,
        draft_weights: Tensor | None = None,
    ) -> KeptOutput:
        """Run a batch from `KeptCollator`.

        Args:
            image_tokens: the vision tower's (tokens, hidden) for each image, in place of `pixel_values`.
            frame_steps: (images,) how many half seconds old each image is.
            scenes: (markers, `config.marker_size`) numbers, added at the (row, token) pairs in `scene_places`.
            readout: (batch,) the prompt token that the numeric head reads. Attention is causal, so it cannot
                see the answer.
            constant_velocity: (batch, 6, 3) the plans that the head corrects.
            logits_to_keep: logits for that many last tokens; 0 for all, and None for none.
            history, exemplar_paths, exemplar_evidence, exemplar_mask: what the memory gate of an earlier format reads.
            labels: (batch, tokens) the answer's tokens, and -100 elsewhere.
            trajectory_labels: (batch, 6, 3) what was driven.
            exemplar_places: (batch, exemplars) the token of each exemplar's marker.
            exemplar_futures, draft_weights: the exemplars' aligned futures and weights, as `DraftHead` takes them.
            input_ids, attention_mask, pixel_values, image_grid_thw: are as for the backbone.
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
            outputs = self.read_out(
                hidden,
                readout,
                constant_velocity,
                exemplar_places=exemplar_places,
                exemplar_futures=exemplar_futures,
                draft_weights=draft_weights,
                history=history,
                exemplar_paths=exemplar_paths,
                exemplar_evidence=exemplar_evidence,
                exemplar_mask=exemplar_mask,
            )
        if labels is not None:
            outputs["answer_loss"] = self._answer_loss(hidden[:, :-1], labels[:, 1:])
            outputs["loss"] = outputs["answer_loss"].mean()
        if trajectory_labels is not None:
            error_of = partial(losses.regression_loss, truth=trajectory_labels, error="distance")
            error = losses.plan_loss(outputs, error_of)
            if draft_weights is not None:  # a row with no draft has its plain error
                error = error.where(draft_weights.any(dim=1), error_of(outputs["trajectory"]))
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
