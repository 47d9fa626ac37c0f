"""RAG-TP's model (appendix A.4): rerank what was retrieved, fuse it through a gate, propose and refine."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel
from transformers.utils import ModelOutput

from data_builders.hub.folders import fingerprint_weights
from data_builders.hub.pretrained import DrivingModel
from rag_tp.configuration import ENCODER_SETTINGS, STUB, RagTpConfig
from rag_tp.encoders import LANE_SCALE_M, Encoders, MotionEncoder, SceneEncoder, coasting, departure, distributions, mlp
from rag_tp.losses import forecast_loss
from rag_tp.traffic import TrafficDecoder, forecast_from_anchors

_RERANKER_IN_GATE = 4.0
_ATTENTION_HEADS = 4
BUNDLED = Path(__file__).parent / "bundled"


@dataclass
class RagTpOutput(ModelOutput):
    loss: Tensor | None = None
    trajectories: Tensor | None = None
    """(batch, modes, steps, 2) in the agent's frame."""
    scales: Tensor | None = None
    """Of the Laplace distribution around each coordinate."""
    logits: Tensor | None = None
    proposals: Tensor | None = None
    proposal_scales: Tensor | None = None
    experts: Tensor | None = None
    """(batch, N): which of the candidates the reranker kept."""
    weights: Tensor | None = None
    """(batch, N): the gate's weight of each, zero for a candidate that was not found."""
    track_weights: Tensor | None = None
    """(batch, tracks): each remembered track's share, if any were given. A row with none comes from the experts."""


class Fusion(nn.Module):
    def __init__(self, config: RagTpConfig) -> None:
        super().__init__()
        width, self.count, self.gating = config.hidden_size, config.num_experts, config.gating
        self.rerank_query, self.rerank_key = (mlp(width, width // 2, width // 2) for _ in range(2))
        self.gate_query, self.gate_key = (nn.Linear(width, width) for _ in range(2))
        self.expert = mlp(4 * width, width, width)

    def forward(self, query: Tensor, keys: Tensor, values: Tensor, found: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The context (batch, hidden), the kept candidates and their weights."""
        width = query.shape[1]
        query, keys, values = (part * width**0.5 for part in (query[:, None], keys, values))  # elements of about 1
        score = functional.cosine_similarity(self.rerank_query(query), self.rerank_key(keys), dim=2)
        kept = score.masked_fill(~found, -torch.inf).topk(min(self.count, keys.shape[1]), dim=1).indices
        rows = torch.arange(len(kept), device=kept.device)[:, None]
        keys, values, score, found = (part[rows, kept] for part in (keys, values, score, found))
        # Choosing the top N has no gradient, so the reranker learns through its share in the gate.
        logits = (self.gate_query(query) * self.gate_key(keys)).sum(dim=2) / width**0.5 + _RERANKER_IN_GATE * score
        weights = (logits * self.gating).float().masked_fill(~found, -1e9).softmax(dim=1) * found
        experts = self.expert(torch.cat([values, keys, query - keys], dim=2))
        return (weights[..., None] * experts).sum(dim=1).to(query.dtype), kept, weights


class RagTpModel(DrivingModel):
    """RAG-TP's model forecasts six futures from an agent's past and from retrieved tracks. `config` is its config."""

    config_class = RagTpConfig
    main_input_name = "history"
    bundled = BUNDLED
    stub = STUB

    def __init__(self, config: RagTpConfig) -> None:
        super().__init__(config)
        width, wide, outputs = config.hidden_size, config.decoder_size, 4 * config.future_steps
        self.pretrained = Encoders(config)
        """Frozen. They make the query, and the keys and values of a knowledge base."""
        self.history_encoder = MotionEncoder(config, config.history_steps)
        self.fusion = Fusion(config) if config.uses_retrieval else None
        self.scene_encoder = SceneEncoder(config) if config.uses_lanes else None
        self.lane_attention = (
            nn.MultiheadAttention(width, _ATTENTION_HEADS, batch_first=True) if config.uses_lanes else None
        )
        own = 2 * width if config.uses_lanes else width
        self.propose = mlp(own, wide, config.num_modes * outputs)
        self.anchor = mlp(2 * config.future_steps + config.num_modes, width, width)
        self.context = mlp(own + width if config.uses_retrieval else own, wide, width)
        self.refine = mlp(own + width, wide, wide, outputs + 1)
        self.traffic = TrafficDecoder(config) if config.refines_traffic else None
        self.post_init()
        self.pretrained.requires_grad_(False)

    def _init_weights(self, module: nn.Module) -> None:
        """Each layer keeps torch's own initialisation."""

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any = None, **options: Any) -> Self:
        model = super().from_pretrained(pretrained_model_name_or_path, **options)
        model.pretrained.requires_grad_(False)
        return model

    def adopt_encoders(self, encoders: Encoders) -> None:
        """Freeze a copy of `encoders`, and start the trainable ones from them."""
        self.pretrained.load_state_dict(encoders.state_dict())
        self.pretrained.requires_grad_(False)
        self.history_encoder.load_state_dict(encoders.history.state_dict())
        if self.scene_encoder is not None:
            self.scene_encoder.load_state_dict(encoders.scene.state_dict())

    def fingerprint(self) -> str:
        """Return a name that is equal for two models exactly when they can share a knowledge base."""
        settings = tuple(getattr(self.config, name) for name in ENCODER_SETTINGS if name != "max_lanes")
        return f"rag-tp-{fingerprint_weights(self.pretrained.parameters(), settings, rounded=True)}"

    @torch.no_grad()
    def embed_history(self, history: Tensor) -> Tensor:
        """Turn `history` (batch, steps, 2) into unit vectors (batch, hidden): a query, or an entry's key."""
        return functional.normalize(self.pretrained.history(history).float(), dim=1)

    @torch.no_grad()
    def embed_scene(self, lanes: Tensor, is_lane: Tensor) -> Tensor:
        """Embed the `lanes` that `is_lane` marks, for an entry's value."""
        return functional.normalize(self.pretrained.scene(lanes, is_lane)[1].float(), dim=1)

    @torch.no_grad()
    def embed_future(self, history: Tensor, future: Tensor) -> Tensor:
        """Embed the `future` that followed each `history`, for an entry's value."""
        return functional.normalize(self.pretrained.future(departure(history, future)).float(), dim=1)

    def forward(
        self,
        history: Tensor,
        lanes: Tensor | None = None,
        is_lane: Tensor | None = None,
        query: Tensor | None = None,
        keys: Tensor | None = None,
        values: Tensor | None = None,
        found: Tensor | None = None,
        labels: Tensor | None = None,
        tracks: Tensor | None = None,
        track_distances: Tensor | None = None,
        is_track: Tensor | None = None,
    ) -> RagTpOutput:
        """Forecast a batch. All positions are in the agent's frame.

        Args:
            history: (batch, steps, 2), ending at the origin.
            lanes: (batch, lanes, 20, 2), of which `is_lane` marks those that are no padding.
            query: (batch, hidden) from `embed_history`.
            keys: (batch, candidates, hidden) that it retrieved, with their `values`; `found` marks those that exist.
            labels: (batch, steps, 2) what was driven.
            tracks: (batch, tracks, history and future steps, 2) that passed the same spot, with their
                `track_distances` from the agent's state; `is_track` marks those that exist.
        """
        modes, retrieved = self.config.num_modes, {}
        own = [self.history_encoder(history)]
        if self.scene_encoder is not None:
            each_lane, scene = self.scene_encoder(lanes, is_lane)
            own.append(scene)
        shift, proposal_scales = distributions(self.propose(torch.cat(own, dim=1)).unflatten(1, (modes, -1)))
        proposals = coasting(history.float(), self.config.future_steps)[:, None] + shift

        if self.fusion is not None:
            if query is None or keys is None or values is None:
                raise ValueError("This model retrieves: give it a batch from RagTpCollator, or use pipeline().")
            fused, retrieved["experts"], retrieved["weights"] = self.fusion(
                *(part.to(self.dtype) for part in (query, keys, values)), found
            )
            own.append(fused)
        anchors = proposals.detach()
        which = torch.eye(modes, device=history.device).expand(len(history), -1, -1)
        parts = [self.anchor(torch.cat([anchors.flatten(2) / LANE_SCALE_M, which], dim=2).to(self.dtype))]
        parts.append(self.context(torch.cat(own, dim=1))[:, None].expand_as(parts[0]))
        if self.lane_attention is not None:
            assert is_lane is not None
            # The scene's own embedding can always be attended to, so a scene with no lanes is no special case.
            tokens, hidden = torch.cat([scene[:, None], each_lane], dim=1), functional.pad(~is_lane, (1, 0))
            parts.append(self.lane_attention(parts[0] + parts[1], tokens, tokens, hidden, need_weights=False)[0])
        outputs = self.refine(torch.cat(parts, dim=2))
        correction, scales = distributions(outputs[..., 1:])
        logits = outputs[..., 0].float()
        output = RagTpOutput(None, anchors + correction, scales, logits, proposals, proposal_scales, **retrieved)
        if tracks is not None and track_distances is not None and is_track is not None:
            output = self._with_traffic(output, (history, tracks, track_distances, is_track), lanes, is_lane)
        return output if labels is None else replace(output, loss=forecast_loss(output, labels).mean())

    def _with_traffic(
        self,
        output: RagTpOutput,
        seen: tuple[Tensor, Tensor, Tensor, Tensor],
        lanes: Tensor | None,
        is_lane: Tensor | None,
    ) -> RagTpOutput:
        """`output`, with the forecast from remembered traffic for each agent that has any."""
        traffic = self.traffic(*seen, lanes, is_lane) if self.traffic else forecast_from_anchors(self.config, *seen)
        is_known = seen[-1].any(dim=1)
        return replace(
            output,
            trajectories=traffic.trajectories.where(is_known[:, None, None, None], output["trajectories"]),
            scales=traffic.scales.where(is_known[:, None, None, None], output["scales"]),
            logits=traffic.logits.where(is_known[:, None], output["logits"]),
            track_weights=traffic.weights,
        )


AutoModel.register(RagTpConfig, RagTpModel, exist_ok=True)
