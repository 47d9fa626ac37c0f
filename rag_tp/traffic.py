"""Forecasting from the tracks that passed the same spot: their futures are clustered into anchors, and refined."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from data_builders.scenarios.record import TRACK_STEP_S
from data_builders.scenarios.samples import LANE_POINTS
from rag_tp.configuration import RagTpConfig
from rag_tp.encoders import LANE_SCALE_M, coasting, distributions, mlp, motion_features

_SPEED_LASTS_S, _OFFSET_LASTS_S = 2.0, 6.0
_CLUSTERING_ROUNDS = 3
_PAST_POINTS, _FUTURE_POINTS, _HEADS, _LAYERS = 8, 5, 4, 2
_LANE_STRIDE = 3
_RECENT_STEPS = 10  # of the agent's own past, which is read step by step


class TrafficForecast(NamedTuple):
    trajectories: Tensor
    scales: Tensor
    logits: Tensor
    weights: Tensor
    """(batch, tracks): each track's share in the anchors."""


def as_driven_by_agent(history: Tensor, tracks: Tensor) -> Tensor:
    """The futures (batch, tracks, steps, 2) of `tracks`, begun at the agent's position and speed."""
    past, future = tracks[:, :, : history.shape[1]], tracks[:, :, history.shape[1] :]
    seconds = torch.arange(1, future.shape[2] + 1, device=history.device)[:, None] * TRACK_STEP_S
    theirs = coasting((past - past[:, :, -1:]).flatten(0, 1), 1).unflatten(0, tracks.shape[:2])
    faster = (coasting(history, 1)[:, None] - theirs) / TRACK_STEP_S
    lead = faster * _SPEED_LASTS_S * (1 - torch.exp(-seconds / _SPEED_LASTS_S))
    return future + (lead - past[:, :, -1:]) * torch.exp(-seconds / _OFFSET_LASTS_S)


@torch.no_grad()
def _memberships(ends: Tensor, weights: Tensor, modes: int) -> Tensor:
    """(batch, modes, tracks): weighted k-means of the points (batch, tracks, 2), with the shortest mode first."""

    def distances(centres: Tensor) -> Tensor:
        return (centres[:, :, None] - ends[:, None]).norm(dim=3)

    rows = torch.arange(len(ends), device=ends.device)
    centres = ends[rows, weights.argmax(dim=1)][:, None]
    for _ in range(modes - 1):
        worst_served = (weights * (distances(centres).amin(dim=1) + 1e-6)).argmax(dim=1)
        centres = torch.cat([centres, ends[rows, worst_served][:, None]], dim=1)
    for _ in range(_CLUSTERING_ROUNDS):
        apart = distances(centres)
        members = (apart <= apart.amin(dim=1, keepdim=True) + 1e-5).float()  # too few tracks give equal centres
        mass = members * weights[:, None]
        total = mass.sum(dim=2, keepdim=True)
        centres = torch.where(total > 0, mass @ ends / total.clamp(min=1e-20), centres)
    return (members / members.sum(dim=1, keepdim=True))[rows[:, None], centres.norm(dim=2).argsort(dim=1, stable=True)]


def _anchors(paths: Tensor, scores: Tensor, is_track: Tensor, modes: int) -> tuple[Tensor, Tensor, Tensor]:
    """The clusters' mean paths (batch, modes, steps, 2), the logarithm of their shares, and each track's weight."""
    weights = scores.float().masked_fill(~is_track, -1e9).softmax(dim=1)
    mass = (_memberships(paths[:, :, -1], weights, modes) + 1e-6) * weights[:, None]
    total = mass.sum(dim=2, keepdim=True)
    with torch.autocast(paths.device.type, enabled=False):  # half precision would round metres to decimetres
        anchors = ((mass / total) @ paths.flatten(2)).unflatten(2, (-1, 2))
    return anchors, total[..., 0].log(), weights * is_track


def _nearness(distances: Tensor) -> Tensor:
    return -2 * torch.log1p(distances)


def forecast_from_anchors(
    config: RagTpConfig, history: Tensor, tracks: Tensor, track_distances: Tensor, is_track: Tensor
) -> TrafficForecast:
    """With no learned part: for a model that has no `TrafficDecoder`. An untrained one gives the same."""
    paths = as_driven_by_agent(history.float(), tracks.float())
    anchors, logits, weights = _anchors(paths, _nearness(track_distances), is_track, config.num_modes)
    _, scales = distributions(anchors.new_zeros(*anchors.shape[:2], 4 * config.future_steps))
    return TrafficForecast(anchors, scales, logits, weights)


def _past_features(past: Tensor) -> Tensor:
    """(..., steps, 2) to velocities over spans that lengthen backwards, as changes from the latest."""
    steps = past.shape[-2]
    back = (torch.linspace(0, 1, _PAST_POINTS + 1, device=past.device) ** 1.5 * (steps - 1)).ceil().long()
    spans = back.diff().clamp(min=1)[:, None] * TRACK_STEP_S
    velocities = -past[..., steps - 1 - back, :].diff(dim=-2) / spans
    return torch.cat([velocities[..., :1, :] / 5, torch.asinh(2 * velocities.diff(dim=-2))], dim=-2).flatten(-2)


def _future_features(paths: Tensor, coasted: Tensor) -> Tensor:
    chosen = torch.linspace(0, paths.shape[2] - 1, _FUTURE_POINTS + 1, device=paths.device)[1:].round().long()
    paths = paths[:, :, chosen]
    return torch.cat([paths / LANE_SCALE_M, torch.asinh((paths - coasted[:, None, chosen]) / 2)], dim=3).flatten(2)


class TrafficDecoder(nn.Module):
    """It sees the agent's frame alone, and never which place this is, so it carries over to a new one."""

    def __init__(self, config: RagTpConfig) -> None:
        super().__init__()
        width, self.modes = config.traffic_size, config.num_modes
        past, future = 2 * _PAST_POINTS, 4 * _FUTURE_POINTS
        self.agent = mlp(past + 2 * _RECENT_STEPS, 2 * width, width)
        self.track = mlp(2 * past + future + 3, width, width)
        lane_values = 2 * len(range(0, LANE_POINTS, _LANE_STRIDE))
        self.lane = mlp(2 * lane_values - 2, width, width) if config.uses_lanes and config.traffic_uses_lanes else None
        self.trust = nn.Linear(width, 1)
        self.anchor, self.mode = mlp(future + 1, width, width), nn.Embedding(self.modes, width)
        self.layers = nn.ModuleList(
            nn.TransformerDecoderLayer(width, _HEADS, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(_LAYERS)
        )
        self.norm, self.output = nn.LayerNorm(width), nn.Linear(width, 4 * config.future_steps + 1)
        for parameter in (*self.trust.parameters(), *self.output.parameters()):
            nn.init.zeros_(parameter)

    def _lane_tokens(self, lanes: Tensor, dtype: torch.dtype) -> Tensor:
        assert self.lane is not None
        points = lanes[:, :, ::_LANE_STRIDE].float()
        along = functional.normalize(points.diff(dim=2), dim=3)
        return self.lane(torch.cat([torch.asinh(points / 10), along], dim=2).flatten(2).to(dtype))

    def forward(
        self,
        history: Tensor,
        tracks: Tensor,
        track_distances: Tensor,
        is_track: Tensor,
        lanes: Tensor | None = None,
        is_lane: Tensor | None = None,
    ) -> TrafficForecast:
        """The arguments are `RagTpModel.forward`'s."""
        history, tracks, dtype = history.float(), tracks.float(), self.output.weight.dtype
        paths, past = as_driven_by_agent(history, tracks), tracks[:, :, : history.shape[1]]
        own, theirs, coasted = _past_features(history), _past_features(past), coasting(history, paths.shape[2])
        nearness = _nearness(track_distances.float())
        described = [theirs, theirs - own[:, None], _future_features(paths, coasted), torch.asinh(past[:, :, -1])]
        tokens = self.track(torch.cat([*described, nearness[..., None] / 3], dim=2).to(dtype))
        anchors, shares, weights = _anchors(paths, nearness + self.trust(tokens)[..., 0], is_track, self.modes)

        changes = motion_features(history)[:, -_RECENT_STEPS:, 2:]
        recent = torch.asinh(8 * functional.pad(changes, (0, 0, _RECENT_STEPS - changes.shape[1], 0))).flatten(1)
        agent = self.agent(torch.cat([own, recent], dim=1).to(dtype))[:, None]
        tokens, hidden = torch.cat([agent, tokens], dim=1), functional.pad(~is_track, (1, 0))
        if self.lane is not None and lanes is not None and is_lane is not None:
            tokens, hidden = torch.cat([tokens, self._lane_tokens(lanes, dtype)], 1), torch.cat([hidden, ~is_lane], 1)
        modes = self.anchor(torch.cat([_future_features(anchors, coasted), shares.exp()[..., None]], dim=2).to(dtype))
        modes = modes + agent + self.mode.weight
        for layer in self.layers:
            modes = layer(modes, tokens, memory_key_padding_mask=hidden)
        outputs = self.output(self.norm(modes))
        correction, scales = distributions(outputs[..., 1:])
        return TrafficForecast(anchors + correction, scales, shares + outputs[..., 0].float(), weights)
