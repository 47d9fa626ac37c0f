"""The memory gate of format versions 2 to 4, which weighs the model's own plan against its exemplars' paths.

It sees no pixel and no metre: only the localizer's evidence for each exemplar, and how the paths agree, relative to the
vehicle's own pace. So what it learns on one camera and vehicle carries over to others.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from data_builders.drives.clip import FUTURE_TIMES, STEP_S
from kept.head import along_paths
from kept.legacy.inputs import EVIDENCE_SIZE

_STEPS = len(FUTURE_TIMES)  # a past has as many
_WIDTH, _HEADS, _LAYERS, _CONTEXT = 64, 4, 2, 4
_FIRST_EVIDENCE = 7  # what the gates of format version 2 read
_FEATURES = 1 + 2 * _FIRST_EVIDENCE + 12 * _STEPS + 5 + _CONTEXT
_MOST_FASTER = 3.0
_RECOGNITION, _IS_BY_PLACE, _PROBABILITY = 1, 7, 8  # columns of the evidence
_LIKELY = 0.5  # in that column, a probability of 5%
_APPEARANCE_PRIOR = 6.0


def _squashed(values: Tensor) -> Tensor:
    """Fine near zero, and in range however large."""
    return torch.asinh(8 * values) / 2


def _courses(steps: Tensor, pace: Tensor) -> Tensor:
    """The heading of each of `steps` (..., 2). It fades for a step much shorter than `pace`, where it is noise."""
    lengths = steps.norm(dim=-1)
    return torch.atan2(steps[..., 1], steps[..., 0] + 1e-9) * lengths / (lengths + 0.05 * pace)


def _turned(points: Tensor, angles: Tensor) -> Tensor:
    x, y = points.unbind(dim=-1)
    return torch.stack([x * angles.cos() - y * angles.sin(), x * angles.sin() + y * angles.cos()], dim=-1)


class _Comparison(nn.Module):
    """A Transformer layer, through which each proposal sees what the others say."""

    def __init__(self) -> None:
        super().__init__()
        self.attention_norm, self.mlp_norm = nn.LayerNorm(_WIDTH), nn.LayerNorm(_WIDTH)
        self.query_key_value, self.attended = nn.Linear(_WIDTH, 3 * _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.mlp = nn.Sequential(nn.Linear(_WIDTH, 2 * _WIDTH), nn.GELU(), nn.Linear(2 * _WIDTH, _WIDTH))

    def forward(self, tokens: Tensor, present: Tensor) -> Tensor:
        heads = self.query_key_value(self.attention_norm(tokens)).unflatten(2, (3, _HEADS, -1))
        query, key, value = heads.permute(2, 0, 3, 1, 4)
        seen = functional.scaled_dot_product_attention(query, key, value, present[:, None, None])
        tokens = tokens + self.attended(seen.transpose(1, 2).flatten(2))
        return tokens + self.mlp(self.mlp_norm(tokens))


class _PlaceEvidence(nn.Module):
    """What a gate makes of the localizer's evidence. It starts at zero, where the gate is one that reads none."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(2 * (EVIDENCE_SIZE - _FIRST_EVIDENCE) + 1, 2 * _WIDTH, bias=False)
        self.last = nn.Linear(_WIDTH, _STEPS)
        for weight in self.parameters():
            nn.init.zeros_(weight)

    def forward(self, evidence: Tensor, best: Tensor) -> Tensor:
        *_, misalignment = evidence.unbind(dim=2)
        features = [2 * evidence[..., :-1], 2 * best[..., :-1].expand_as(evidence[..., :-1])]
        angles = torch.stack([misalignment.abs(), misalignment, misalignment], dim=2)
        angles[..., 2] -= misalignment[:, 1:2]
        return self.first(torch.cat([*features, _squashed(angles)], dim=2).to(self.first.weight.dtype))


class MemoryGate(nn.Module):
    """The model's own plan and each exemplar are proposals. Speed and path are trusted apart, at each step."""

    def __init__(self, hidden_size: int, reads_place: bool = True) -> None:
        super().__init__()
        self.place = _PlaceEvidence() if reads_place else None
        self.context = nn.Linear(hidden_size, _CONTEXT)
        self.first = nn.Sequential(nn.Linear(_FEATURES, 2 * _WIDTH), nn.GELU(), nn.Linear(2 * _WIDTH, _WIDTH))
        self.layers = nn.ModuleList(_Comparison() for _ in range(_LAYERS))
        self.norm = nn.LayerNorm(_WIDTH)
        self.last = nn.Linear(_WIDTH, 5 * _STEPS)

    def _judge(self, steps: Tensor, pace: Tensor, evidence: Tensor, present: Tensor, hidden: Tensor) -> Tensor:
        """(batch, proposals, 36), from `steps` (batch, proposals, 12, 2). The first proposal is the model's own."""
        lengths, courses = steps.norm(dim=-1) / pace, _courses(steps, pace)
        turns = courses.diff(dim=2, prepend=courses[..., :1])
        changes = lengths - lengths[..., _STEPS - 1 : _STEPS]
        apart = (steps - steps[:, :1]).norm(dim=-1) / pace
        is_own = torch.zeros_like(lengths[..., :1])
        is_own[:, 0] = 1
        best = evidence.masked_fill(~present[..., None], -1).amax(dim=1, keepdim=True)
        motion = [changes, turns, lengths - lengths[:, :1], courses - courses[:, :1]]
        features = [
            is_own,
            2 * evidence[..., :_FIRST_EVIDENCE],
            4 * (evidence - best)[..., :_FIRST_EVIDENCE] * (1 - is_own),
            *(_squashed(values) for values in motion),
            _squashed(apart),
            _squashed(courses.abs() / 2),
            _squashed(apart.unflatten(2, (2, -1)).mean(dim=3)),
            lengths[..., _STEPS - 1 : _STEPS] - 1,
            lengths[:, :1, _STEPS - 1 : _STEPS].expand_as(is_own) - 1,
            _squashed(turns[:, :1, :_STEPS].abs().mean(dim=2, keepdim=True)).expand_as(is_own),
            self.context(hidden).tanh()[:, None].expand(-1, steps.shape[1], -1),
        ]
        tokens = self.first[0](torch.cat(features, dim=2).to(hidden.dtype))
        if self.place is not None:
            tokens = tokens + self.place(evidence[..., _FIRST_EVIDENCE:], best[..., _FIRST_EVIDENCE:])
        tokens = self.first[1:](tokens)
        for layer in self.layers:
            tokens = layer(tokens, present)
        tokens = self.norm(tokens)
        alignment = torch.zeros_like(tokens[..., :_STEPS]) if self.place is None else self.place.last(tokens)
        return torch.cat([self.last(tokens), alignment], dim=2).float()

    def forward(
        self, own: Tensor, hidden: Tensor, history: Tensor, paths: Tensor, evidence: Tensor, present: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The plan (batch, 6, 3), and each exemplar's share in it (batch, exemplars).

        Args:
            own: (batch, 6, 3) the plan without the memory. A row with no exemplar keeps it.
            hidden: (batch, hidden) the state that it was read from, which tells how sure the model is.
            history: (batch, 7, 2) the ego's past positions.
            paths: (batch, exemplars, 13, 2) each exemplar's past and future positions.
            evidence: (batch, exemplars, `EVIDENCE_SIZE`) how each was found.
            present: (batch, exemplars) False for padding.
        """
        with torch.autocast(own.device.type, enabled=False):
            # Detached, so that the model's own plan stays its best guess, and does not lean on the memory.
            proposed = torch.cat([history, own[..., :2].detach()], dim=1)
            steps = torch.cat([proposed[:, None], paths], dim=1).diff(dim=2)
            present, evidence = functional.pad(present, (1, 0), value=True), functional.pad(evidence, (0, 0, 1, 0))
            lengths = steps.norm(dim=-1)
            # Even a small share of a far faster vehicle's path would outweigh all the rest.
            past_pace = lengths[..., :_STEPS].mean(dim=2) + 0.15
            present = present & (past_pace <= _MOST_FASTER * past_pace[:, :1])
            if self.place is not None:  # and so would one that was as slow, but only because it was setting off
                later_pace = lengths[..., _STEPS:].mean(dim=2) + 0.15
                is_elsewhere = evidence[..., _PROBABILITY] < _LIKELY
                present = present & ~(is_elsewhere & (later_pace > _MOST_FASTER * later_pace[:, :1]))
            mean_lengths = lengths.mean(dim=2, keepdim=True)
            pace = (mean_lengths + mean_lengths[:, :1]) / 2 + 0.01
            judged = self._judge(steps, pace, evidence, present, hidden.to(self.last.weight.dtype))
            speed_trust, path_trust, now_gain, usual_gain, turn_gain, alignment = judged.split(_STEPS, dim=2)
            if self.place is not None:
                # It starts from a mean that is weighted by appearance, which on real laps tells the vehicle's line too.
                recognition = evidence[..., _RECOGNITION, None]
                prior = _APPEARANCE_PRIOR * (recognition - recognition.amax(dim=1, keepdim=True))
                prior = prior * evidence[..., _IS_BY_PLACE, None]
                speed_trust, path_trust = speed_trust + prior, path_trust + prior
            speed_share = speed_trust.masked_fill(~present[..., None], -torch.inf).softmax(dim=1)
            path_share = path_trust.masked_fill(~present[..., None], -torch.inf).softmax(dim=1)

            # An exemplar is driven again by this car: some of how its past differed from ours carries over.
            past_lengths, future_lengths = lengths.split(_STEPS, dim=2)
            faster = past_lengths[:, :1] - past_lengths
            carried = (1 + now_gain) * faster[..., -1:] + usual_gain * faster.mean(dim=2, keepdim=True)
            distances = (speed_share * (future_lengths + carried).clamp(min=0)).sum(dim=1).cumsum(dim=1)
            past_courses = _courses(steps[:, :, :_STEPS], pace)
            angles = (0.3 * turn_gain * (past_courses[:, :1] - past_courses)).sum(dim=2, keepdim=True)
            # A path comes turned by the whole shift of the view. Where that is a sideways offset, less of it is right.
            angles = angles + alignment * evidence[..., -1:]
            points = _turned(along_paths(steps[:, :, _STEPS:], distances[:, None]), angles)
            positions = (path_share[..., None] * points).sum(dim=1)

            moved = functional.pad(positions, (0, 0, 1, 0)).diff(dim=1)
            speeds = (moved.square().sum(dim=2, keepdim=True) + 1e-12).sqrt() / STEP_S
            plan = torch.where(present[:, 1:].any(dim=1)[:, None, None], torch.cat([positions, speeds], dim=2), own)
            return plan, (speed_share + path_share)[:, 1:].mean(dim=2) / 2
