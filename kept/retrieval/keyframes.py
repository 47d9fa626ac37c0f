"""Clips as the keyframes of a map."""

from collections.abc import Iterable, Sequence

import numpy as np

from data_builders.drives.clip import HORIZON_S, PAST_TIMES, STEP_S, Clip
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, direction, to_ego_frame, wrap_angle
from data_builders.places.place_map import Keyframe
from kept.retrieval.exemplars import reach_of

_TICK_S = 0.01  # a keyframe's number counts these, since a clip does not know its frame's
_ONWARD_S = 20.0


def _has_pose(clip: Clip) -> bool:
    # The KEPT authors' files hold no poses, and earlier releases stored zeros for them.
    return bool(np.isfinite(clip.pose).all()) and clip.origin != "kept-json"


def require_pose(clip: Clip) -> FloatArray:
    if not _has_pose(clip):
        raise InputError(
            f"{clip.id}: has no pose, and the memory is searched by position. Give pose as x, y and yaw in the "
            "memory's world frame, or build the memory without position."
        )
    return clip.pose


def steps_of(clip: Clip) -> FloatArray:
    """The metres of each of the six steps of its past."""
    return np.linalg.norm(np.diff(clip.history[:, :2], axis=0), axis=1)


def travelled_in(clip: Clip, seconds: float) -> float:
    """The metres of that many last seconds of its past."""
    along = np.append(0, steps_of(clip).cumsum())
    return float(along[-1] - np.interp(-seconds, PAST_TIMES, along))


def _follows(clip: Clip, before: Clip) -> bool:
    """Whether its past reaches back to the present of `before`."""
    return clip.drive == before.drive and 0 < clip.time - before.time <= HORIZON_S + 1e-3


def clips_after(clip: Clip, later: Iterable[Clip]) -> list[Clip]:
    """The first of `later`, as long as each follows the one before, for some seconds."""
    chain = [clip]
    for each in later:
        if not _follows(each, chain[-1]) or each.time > clip.time + _ONWARD_S:
            break
        chain.append(each)
    return chain[1:]


def ends_of(later: Sequence[Clip], clip: Clip) -> FloatArray:
    """(n, 2) in the frame of `clip`: where the futures of later clips of its drive end. Empty if it has no poses."""
    poses = np.array([each.pose for each in later if each.future is not None])
    ends = np.array([each.future[-1, :2] for each in later if each.future is not None])
    if not (len(poses) and _has_pose(clip) and np.isfinite(poses).all()):
        return np.empty((0, 2))
    positions, yaws, (forward, left) = poses[:, :2], poses[:, 2], ends.T[..., None]
    return to_ego_frame(positions + forward * direction(yaws) + left * direction(yaws + np.pi / 2), clip.pose)


def keyframe_of(clip: Clip, before: Clip | None, by_position: bool) -> Keyframe:
    """`before` is the clip of the keyframe before it, which it follows if its past reaches back to that."""
    assert clip.future is not None
    travelled = turned = pose = None
    if before is not None and _follows(clip, before):
        travelled = travelled_in(clip, clip.time - before.time)
        if np.isfinite(clip.pose[2] - before.pose[2]) and clip.time - before.time < 1.5 * STEP_S:
            turned = float(wrap_angle(clip.pose[2] - before.pose[2]))
    reach = 1.0
    if by_position:
        x, y, yaw = require_pose(clip).tolist()
        pose, reach = (x, y, yaw), float(reach_of(np.concatenate([clip.history, clip.future])[:, :2]))
    image, number = clip.frames[-1] if clip.frames else None, round(clip.time / _TICK_S)
    return Keyframe(clip.drive, number, image, travelled is not None, travelled, clip.time, turned, pose, reach)


def keyframes_of(clips: Sequence[Clip], by_position: bool) -> list[Keyframe]:
    """For clips in the order of their drives and times."""
    return [keyframe_of(clip, clips[row - 1] if row else None, by_position) for row, clip in enumerate(clips)]
