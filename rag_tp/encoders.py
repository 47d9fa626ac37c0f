"""The three encoders of appendix A.3: history, scene and future."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from data_builders.scenarios.record import TRACK_STEP_S
from rag_tp.configuration import RagTpConfig

LANE_SCALE_M = 20.0
_VELOCITY_STEPS = 3


def mlp(*sizes: int) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def coasting(history: Tensor, steps: int) -> Tensor:
    """(batch, steps, 2): where the mean velocity of the last 0.3 s leads, from the origin."""
    back = min(_VELOCITY_STEPS, history.shape[1] - 1)
    step = (history[:, -1] - history[:, -1 - back]) / back
    return step[:, None] * torch.arange(1, steps + 1, device=history.device)[:, None]


def departure(history: Tensor, future: Tensor) -> Tensor:
    """A future less coasting. In this form it carries over to an agent at another speed."""
    return future - coasting(history, future.shape[1])


def distributions(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Read (batch, modes, steps x 4) as velocities and spreads: the shift that they add up to, and its scale."""
    velocity, spread = outputs.float().unflatten(2, (-1, 4)).chunk(2, dim=3)
    seconds = torch.arange(1, velocity.shape[2] + 1, device=outputs.device)[:, None] * TRACK_STEP_S
    return (velocity * seconds).cumsum(dim=2) * TRACK_STEP_S, (functional.softplus(spread) / 2 + 0.02) * seconds


def motion_features(positions: Tensor) -> Tensor:
    """(batch, steps, 4): dx, dy, dvx and dvy from each step's predecessor. The first step repeats the second's."""
    moves = positions.diff(dim=1)
    moves = torch.cat([moves[:, :1], moves], dim=1)
    return torch.cat([moves, moves.diff(dim=1, prepend=moves[:, :1]) / TRACK_STEP_S], dim=2)


class MotionEncoder(nn.Module):
    """Positions (batch, steps, 2) to an embedding (batch, hidden), by a post-norm Transformer."""

    def __init__(self, config: RagTpConfig, steps: int) -> None:
        super().__init__()
        width, self.steps_per_token = config.hidden_size, config.steps_per_token
        self.tokens = -(-steps // self.steps_per_token)
        self.input = nn.Linear(4 * self.steps_per_token, width)
        self.position = nn.Embedding(self.tokens, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, config.num_attention_heads, config.intermediate_size, 0.0, batch_first=True
            )
            for _ in range(config.num_hidden_layers)
        )

    def forward(self, positions: Tensor) -> Tensor:
        moves, changes = motion_features(positions.float()).chunk(2, dim=2)
        features = torch.cat([2 * moves, torch.asinh(8 * changes)], dim=2)  # about 1, even for a noisy track
        features = functional.pad(features, (0, 0, self.tokens * self.steps_per_token - features.shape[1], 0))
        hidden = self.input(features.reshape(len(features), self.tokens, -1).to(self.input.weight.dtype))
        hidden = hidden + self.position.weight
        for layer in self.layers:
            hidden = layer(hidden)
        return hidden[:, -1]


class SceneEncoder(nn.Module):
    """A shared MLP on each point, pooled over each lane and then over the scene."""

    def __init__(self, config: RagTpConfig) -> None:
        super().__init__()
        self.points = mlp(4, config.point_size, config.point_size, config.point_size)
        self.lane = nn.Sequential(mlp(config.point_size, *[config.hidden_size] * 2), nn.LayerNorm(config.hidden_size))

    def forward(self, lanes: Tensor, is_lane: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, lanes, 20, 2) to each lane's embedding, and the scene's, which is zero if it has no lanes."""
        lanes = lanes.float()
        # Pooling forgets the order of the points, so each carries its lane's direction.
        along = functional.normalize(torch.gradient(lanes, dim=2)[0], dim=3)
        points = torch.cat([torch.asinh(lanes / (LANE_SCALE_M / 2)), along], dim=3)
        each = self.lane(self.points(points.to(next(self.parameters()).dtype)).max(dim=2).values)
        pooled = each.masked_fill(~is_lane[..., None], -torch.inf).max(dim=1).values
        return each, pooled.where(is_lane.any(dim=1, keepdim=True), 0.0)


class Encoders(nn.Module):
    def __init__(self, config: RagTpConfig) -> None:
        super().__init__()
        self.history = MotionEncoder(config, config.history_steps)
        self.scene = SceneEncoder(config)
        self.future = MotionEncoder(config, config.future_steps)
