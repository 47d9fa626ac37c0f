"""A knowledge base as a route to drive, from its first frame to its last metre.

A clip needs 3 s before it and 3 s after it, so none stands at either end of a drive. But the first clip holds the
frames and the path of the start, and the last one the path of the end. Clips are made from those.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby

import numpy as np

from data_builders.control.envelope import Envelope
from data_builders.control.follower import Branch, RouteFollower
from data_builders.control.route import Route
from data_builders.drives.clip import HORIZON_S, PAST_TIMES, STEP_S, Clip, future_from_positions, history_from_positions
from data_builders.drives.clip_rows import paths_of
from data_builders.errors import InputError
from data_builders.files.frames import decode
from data_builders.geometry import FloatArray, IntArray, to_ego_frame, to_world_frame
from data_builders.places.shift import edge_spectrum
from kept.retrieval.branches import reach_at, ways_of
from kept.retrieval.exemplars import Recalled
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.memory import Memory
from kept.retrieval.retriever import Retriever

_STEPS = len(PAST_TIMES) - 1
_STANDING_M = 0.02
_AT_A_FORK = 24  # exemplars, enough to hold the passes that look less like today


def _moved(clip: Clip, steps: int) -> Clip:
    """The clip whose present is that many steps later, from -6 to 6. Where its path is unknown, it goes straight on."""
    assert clip.future is not None
    known, more = np.concatenate([clip.history, clip.future])[:, :2], np.arange(1, _STEPS + 1)[:, None]
    path = np.concatenate(
        [known[0] + more[::-1] * (known[0] - known[1]), known, known[-1] + more * (known[-1] - known[-2])]
    )
    chords = path[2:] - path[:-2]
    lengths, present, heading = np.linalg.norm(chords, axis=1), 2 * _STEPS + steps, 0.0
    for row in np.linspace(2 * _STEPS, present, abs(steps) + 1, dtype=int)[1:] - 1:
        if lengths[row] > 0.1 * lengths.max() + _STANDING_M:  # else its direction is noise
            heading = float(np.arctan2(chords[row, 1], chords[row, 0]))
    seen = to_ego_frame(path[present - _STEPS : present + _STEPS + 1], np.append(path[present], heading))
    frames = (clip.frames[:1] * -steps + clip.frames)[: len(clip.frames)] if steps < 0 else ()
    return replace(
        clip,
        id=f"{clip.id}{steps * STEP_S:+.1f}s",
        history=history_from_positions(seen[: _STEPS + 1]),
        future=future_from_positions(seen[_STEPS + 1 :]),
        frames=frames,
        time=clip.time + steps * STEP_S,
        pose=np.append(to_world_frame(path[present], clip.pose), clip.pose[2] + heading),
    )


class RouteMemory(Memory):
    """The rows of `known`, and after them the clips at the ends of its drives. Its keys always describe places."""

    def __init__(self, known: Retriever) -> None:
        self.known, self.by_position = known, known.by_position
        self.keys = known.keys if known.keys.place_size else PlaceKeys()
        outlines, self._ends = known._clips, []
        if not outlines or not (self.by_position or any(clip.frames for clip in outlines)):
            raise InputError(
                f"{known.base.folder}: holds no frames, so its route cannot be recognised. Teach it again."
            )
        in_order = sorted(range(len(outlines)), key=lambda row: (outlines[row].drive, outlines[row].time))
        for _, members in groupby(in_order, lambda row: outlines[row].drive):
            rows = list(members)
            self._ends += [_moved(known.clip(rows[0]), steps) for steps in range(-_STEPS, 0)]
            self._ends += [_moved(known.clip(rows[-1]), steps) for steps in range(1, _STEPS + 1)]

    def __len__(self) -> int:
        return len(self.known) + len(self._ends)

    def clip(self, row: int) -> Clip:
        return self.known.clip(row) if row < len(self.known) else self._ends[row - len(self.known)]

    @cached_property
    def _clips(self) -> Sequence[Clip]:
        return [*self.known._clips, *self._ends]

    @cached_property
    def _stored_keys(self) -> FloatArray:
        stored = self.known._stored_keys if self.keys is self.known.keys else self.keys.all_keys(self.known._clips)
        return np.concatenate([stored, self.keys.keys(self._ends)])

    def own_answer(self, clip: Clip) -> IntArray:
        """A vehicle that is driving now is in no knowledge base."""
        return np.zeros(0, int)

    def ahead_of(self, follower: RouteFollower, clip: Clip, count: int) -> Recalled:
        """The clips at the places where the vehicle may be, each turned to where the follower has it heading."""
        belief, rows = follower.localizer.belief, self._keyframes[0]
        numbers, recalled = belief.keyframes[:count].tolist(), Recalled(place=follower.fix)
        for rank, exemplar in enumerate(self._exemplars(rows[numbers].tolist(), self.keys.keys([clip])[0])):
            ahead, yaw = follower.seen_from(numbers[rank], belief.positions[rank])
            probability = belief.on_map * float(belief.weights[rank])
            recalled.append(
                replace(exemplar, probability=probability, on_map=follower.probability, ahead=ahead, yaw=yaw)
            )
        return recalled

    def branch_for(self, clip: Clip) -> Branch | None:
        """The way that its command asks for, if it is at a fork.

        The place is searched for afresh, since a follower soon forgets all drives but the one most like today.
        """
        assert self.places is not None
        (recalled,), reach = self.recall([clip], _AT_A_FORK), reach_at(clip.history)
        if len(ways := ways_of(recalled, reach=reach)) < 2:
            return None
        wanted, numbers = ways_of(recalled, clip.command, reach)[0].recalled, self._keyframes[1]
        keyframe = int(numbers[self._rows[wanted[0].clip.id]])
        if not (self.by_position or self.places.is_same_picture(keyframe, edge_spectrum(decode(clip.frames[-1])))):
            return None
        others = [way.recalled[0].clip for way in ways if way.recalled[0].clip.drive != wanted[0].clip.drive]
        if not others:  # a look-alike stretch of the same drive is no reason to leave the place that is being followed
            return None
        rows = [self._moments.overlapping(each.drive, each.time + HORIZON_S, 2 * HORIZON_S) for each in others]
        return Branch(keyframe, wanted[0].ahead, numbers[np.concatenate(rows)])

    def route(self) -> Route:
        assert self.places is not None
        return Route(self.places, Envelope.of_paths(paths_of(self.known.base)))
