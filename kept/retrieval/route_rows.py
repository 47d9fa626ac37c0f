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
from data_builders.control.route import Route
from data_builders.drives.clip import PAST_TIMES, STEP_S, Clip, future_from_positions, history_from_positions
from data_builders.drives.clip_rows import paths_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray, to_ego_frame, to_world_frame
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.rows import Rows
from kept.retrieval.stored_rows import StoredRows

_STEPS = len(PAST_TIMES) - 1
_STANDING_M = 0.02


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


class RouteRows(Rows):
    """The rows of `known`, and after them the clips at the ends of its drives. Its keys always describe places."""

    def __init__(self, known: StoredRows) -> None:
        self.known, self.by_position = known, known.by_position
        self.keys = known.keys if known.keys.place_size else PlaceKeys()
        outlines, self._ends = known.outlines, []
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
    def outlines(self) -> Sequence[Clip]:
        return [*self.known.outlines, *self._ends]

    @cached_property
    def embeddings(self) -> FloatArray:
        stored = self.known.embeddings if self.keys is self.known.keys else self.keys.all_keys(self.known.outlines)
        return np.concatenate([stored, self.keys.keys(self._ends)])

    def own_answer(self, clip: Clip) -> IntArray:
        """A vehicle that is driving now is in no knowledge base."""
        return np.zeros(0, int)

    def recorded(self) -> Rows:
        return self.known

    def route(self) -> Route:
        assert self.places is not None
        return Route(self.places, Envelope.of_paths(paths_of(self.known.base)))
