"""Files in one folder that are one drive: parts that follow one another, and two exports of one track."""

from collections import Counter
from dataclasses import replace

import numpy as np

from data_builders.drives.cleaning import LONGEST_HOLD_S
from data_builders.drives.record import FRONT, Camera, Drive
from data_builders.files.clocks import is_epoch

_SAME_PLACE_M = 5.0


def _repeats(drive: Drive, other: Drive) -> bool:
    """Whether `other` holds nearly all of it, at the same times and places."""
    within = (drive.time >= other.time[0] - LONGEST_HOLD_S) & (drive.time <= other.time[-1] + LONGEST_HOLD_S)
    if not is_epoch(drive.time[0]) or within.mean() < 0.9 or np.ptp(drive.time) <= LONGEST_HOLD_S:
        return False
    theirs = np.column_stack([np.interp(drive.time, other.time, other.poses[:, axis]) for axis in (0, 1)])
    return bool((np.linalg.norm(theirs - drive.poses[:, :2], axis=1) < _SAME_PLACE_M).mean() > 0.7)


def _is_integrated(drive: Drive) -> bool:
    return not drive.poses[0].any()


def _follows(later: Drive, earlier: Drive) -> bool:
    pause, metres = later.time[0] - earlier.time[-1], np.hypot(*(later.poses[0] - earlier.poses[-1])[:2])
    is_near = metres <= _SAME_PLACE_M + 1.5 * max(abs(earlier.speed[-1]), abs(later.speed[0])) * abs(pause)
    goes_on = abs(pause) <= LONGEST_HOLD_S and later.time[-1] > earlier.time[-1] and later.time[0] > earlier.time[0]
    are_alike = later.cameras.keys() == earlier.cameras.keys()
    return bool(goes_on and are_alike and (is_near or (_is_integrated(later) and _is_integrated(earlier))))


def _camera_of(parts: list[Drive]) -> Camera:
    cameras = [part.cameras[FRONT] for part in parts]
    time = np.concatenate([part.time if c.time is None else c.time for part, c in zip(parts, cameras, strict=True)])
    frames = [frame for camera in cameras for frame in camera.frames]
    time, rows = np.unique(time, return_index=True)
    return Camera([frames[row] for row in rows.tolist()], time=time, source=cameras[0].source)


def _joined(parts: list[Drive]) -> Drive:
    if len(parts) == 1:
        return parts[0]
    time = np.concatenate([part.time for part in parts])
    is_later = time > np.maximum.accumulate(np.append(-np.inf, time[:-1]))
    poses, speed, yaw_rate = (
        np.concatenate([getattr(part, name) for part in parts])[is_later] for name in ("poses", "speed", "yaw_rate")
    )
    if all(map(_is_integrated, parts)):
        poses = Drive.from_motion("", time[is_later], speed, yaw_rate).poses
    measured = np.concatenate([np.ones(len(p.time), bool) if p.measured is None else p.measured for p in parts])
    return replace(
        parts[0],
        time=time[is_later],
        poses=poses,
        speed=speed,
        yaw_rate=yaw_rate,
        cameras={FRONT: _camera_of(parts)} if parts[0].cameras else {},
        skipped=sum((part.skipped for part in parts), Counter[str]()),
        measured=None if measured.all() else measured[is_later],
    )


def join_drives(drives: list[Drive]) -> dict[int, Drive]:
    """Each whole drive, under the place of its first part among `drives`."""
    kept: dict[int, Drive] = {}
    for place in sorted(range(len(drives)), key=lambda n: (not drives[n].cameras, -len(drives[n].time))):
        fuller = next((other for other in kept if _repeats(drives[place], kept[other])), None)
        if fuller is None:
            kept[place] = drives[place]
        else:
            again = Counter([f"the same drive again, as {drives[place].name}"])
            kept[fuller] = replace(kept[fuller], skipped=kept[fuller].skipped + again)
    chains: dict[int, list[Drive]] = {}
    for place in sorted(kept, key=lambda n: kept[n].time[0]):
        first = next((first for first, parts in chains.items() if _follows(kept[place], parts[-1])), place)
        chains.setdefault(first, []).append(kept[place])
    return {place: _joined(parts) for place, parts in chains.items()}
