"""A knowledge base as a route to drive, from its first frame to its last.

A clip needs 3 s before it and 3 s after it, so none stands at either end of a drive. But the clips next to the ends
hold the moments beyond them, and further clips are made from those.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from data_builders.control.envelope import Envelope
from data_builders.control.legs import with_gears
from data_builders.control.route import Route
from data_builders.drives.clip import (
    FUTURE_TIMES,
    HORIZON_S,
    PAST_TIMES,
    STEP_S,
    Clip,
    EndMoment,
    future_from_positions,
    history_from_positions,
)
from data_builders.drives.clip_rows import paths_of
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, IntArray, signed_lengths, to_ego_frame, to_world_frame, wrap_angle
from data_builders.places.keyframes import Keyframe
from kept.retrieval.keys import PlaceKeys
from kept.retrieval.rows import Rows
from kept.retrieval.stored_rows import StoredRows
from kept.trajectories.paths import headings_along

_TIMES = np.concatenate([PAST_TIMES, FUTURE_TIMES])
_SAME_MOMENT_S = 0.02


def _inferred_ends(clip: Clip, is_first: bool) -> list[EndMoment]:
    """Return the moments before or after a clip that holds none, from its own path. Those after it have no frames."""
    assert clip.future is not None
    if is_first:
        times, positions, frames = PAST_TIMES[-2::-1], clip.history[-2::-1, :2], clip.frames[-2::-1]
    else:
        times, positions, frames = FUTURE_TIMES, clip.future[:, :2], ()
    poses = np.column_stack([positions, headings_along(positions)])
    return [
        EndMoment(clip.time + time, pose, frames[row] if row < len(frames) else None)
        for row, (time, pose) in enumerate(zip(times.tolist(), poses, strict=True))
    ]


def _end_clips(clip: Clip, is_first: bool) -> list[Clip]:
    """Return a clip for each moment before or after `clip`. Beyond what is known, a path goes straight on."""
    assert clip.future is not None
    moments = [each for each in clip.ends if (each.time < clip.time) == is_first] or _inferred_ends(clip, is_first)
    known = dict(zip((clip.time + _TIMES).tolist(), np.vstack([clip.history, clip.future])[:, :2], strict=True))
    known = {time: position for time, position in known.items() if time == clip.time or (time > clip.time) == is_first}
    known |= {each.time: each.pose[:2] for each in moments}
    path = make_interp_spline(sorted(known), [known[time] for time in sorted(known)], k=1)
    clips = []
    for moment in sorted(moments, key=lambda each: each.time):
        seen = to_ego_frame(path(moment.time + _TIMES), moment.pose)
        made = Clip(
            id=f"{clip.id}{moment.time - clip.time:+.2f}s",
            history=history_from_positions(seen[: len(PAST_TIMES)]),
            future=future_from_positions(seen[len(PAST_TIMES) :]),
            frames=(moment.frame,) * len(PAST_TIMES) if moment.frame and clip.frames else (),
            drive=clip.drive,
            time=moment.time,
            pose=np.append(to_world_frame(moment.pose[:2], clip.pose), clip.pose[2] + moment.pose[2]),
            origin=clip.origin,
        )
        clips.append(made)
    return clips


class RouteRows(Rows):
    """The rows of `known`, and after them the clips at the ends of its drives. Its keys always describe places."""

    def __init__(self, known: StoredRows) -> None:
        self.known, self.by_position = known, known.by_position
        self.keys = known.keys if known.keys.place_size else PlaceKeys()
        outlines = known.outlines
        if not outlines or not (self.by_position or any(clip.frames for clip in outlines)):
            raise InputError(
                f"{known.base.folder}: holds no frames, so its route cannot be recognised. Teach it again."
            )
        self._envelope = Envelope.of_paths(paths_of(known.base))
        self._ends: list[Clip] = []
        self._seams: set[str] = set()
        """The ids of the clips after a jump or a gap, whose poses cannot be compared with those before."""
        in_order = sorted(range(len(outlines)), key=lambda row: (outlines[row].drive, outlines[row].time))
        for before, after in zip([None, *in_order], [*in_order, None], strict=True):
            self._add_ends_between(before, after)

    def _add_ends_between(self, before: int | None, after: int | None) -> None:
        """Add the end of one row's stretch and the start of the next row's, unless the two rows follow each other."""
        earlier, later = (None if row is None else self.known.outlines[row] for row in (before, after))
        is_one_drive = earlier is not None and later is not None and earlier.drive == later.drive
        if earlier is not None and later is not None and is_one_drive and later.time - earlier.time <= HORIZON_S + 1e-3:
            return
        ending = [] if before is None else _end_clips(self.known.clip(before), is_first=False)
        starting = [] if after is None else _end_clips(self.known.clip(after), is_first=True)
        if is_one_drive:  # where the two overlap, the start is the one with frames
            ending = [clip for clip in ending if clip.time < starting[0].time - _SAME_MOMENT_S]
            self._seams.add(starting[0].id)
        self._ends += ending + starting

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

    def _keyframes_of(self, clips: Sequence[Clip]) -> list[Keyframe]:
        """A driver needs each step exactly, and with its sign, so the poses are used wherever they can be."""
        keyframes = super()._keyframes_of(clips)
        for row, (clip, keyframe) in enumerate(zip(clips, keyframes, strict=True)):
            step = clip.pose - clips[row - 1].pose
            if clip.id in self._seams or not np.isfinite(step).all() or clip.origin == "kept-json":
                gear = -1 if clip.history[-2, 0] > 0 else 1
                keyframes[row] = replace(keyframe, turned=None, gear=gear)
            elif keyframe.follows and clip.time - clips[row - 1].time < 2.5 * STEP_S:
                turn = float(wrap_angle(step[2]))
                metres = float(signed_lengths(step[:2], clip.pose[2] - turn / 2))
                keyframes[row] = replace(keyframe, travelled=abs(metres), turned=turn, gear=-1 if metres < 0 else 1)
        return with_gears(keyframes, self._envelope.top_speed, {clip.origin for clip in clips})

    def route(self) -> Route:
        assert self.places is not None
        return Route(self.places, self._envelope)
