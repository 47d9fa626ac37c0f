"""Cutting a Drive into Clips."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from data_builders.arguments import setting
from data_builders.drives.clip import (
    FUTURE_TIMES,
    HORIZON_S,
    MAX_SPEED_MPS,
    PAST_TIMES,
    STEP_S,
    Clip,
    EndMoment,
    View,
    future_from_positions,
    history_from_positions,
    with_signed_speeds,
)
from data_builders.drives.record import FRONT, SLOW_LOG_S, Drive, nearest_rows, usual_interval
from data_builders.errors import InputError
from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, IntArray, along_arcs, to_ego_frame, transform_to_pose, wrap_angle

WAYPOINT_AHEAD_M = 30.0
_TOLERANCE_S = 1e-3


@dataclass(frozen=True)
class Cut:
    """Which clips to take: one every `stride` seconds, wholly within that `part` of each drive's time."""

    stride: float = STEP_S
    part: tuple[float, float] = (0.0, 1.0)

    def __post_init__(self) -> None:
        if not 0.001 <= self.stride < np.inf:
            raise InputError(f"{setting('stride')} is {self.stride}. Give the seconds between clips, 0.001 or more.")
        if not 0 <= self.part[0] < self.part[1] <= 1:
            raise InputError(
                f"{setting('part')} is {self.part[0]}:{self.part[1]}. Give two rising fractions, such as 0:0.8."
            )


def rows_in_part(drive: Drive, part: tuple[float, float]) -> IntArray:
    first, last = drive.time[0] + np.array(part) * (drive.time[-1] - drive.time[0])
    return np.flatnonzero((drive.time >= first - _TOLERANCE_S) & (drive.time <= last + _TOLERANCE_S))


def stretches(drive: Drive, rows: IntArray) -> list[IntArray]:
    """Runs of `rows` with no gap in time."""
    usual = usual_interval(drive.time)
    gaps = np.diff(drive.time[rows]) > min(max(STEP_S, 2.5 * usual), HORIZON_S) + _TOLERANCE_S
    return [run for run in np.split(rows, np.flatnonzero(gaps) + 1) if len(run)]


def cut_clips(drive: Drive, cut: Cut | None = None, skipped: Counter[str] | None = None) -> list[Clip]:
    """Every clip with a whole past; `future` is None near an end. Moments left out are counted in `skipped`."""
    cut, skipped = cut or Cut(), Counter() if skipped is None else skipped
    rows = rows_in_part(drive, cut.part)
    if (cut.part[1] - cut.part[0]) * (drive.time[-1] - drive.time[0]) < HORIZON_S - _TOLERANCE_S:
        skipped["drive shorter than 3 s"] += 1
        return []
    clips = []
    for run in stretches(drive, rows):
        stretch = _Stretch(drive, run)
        cuts = {row: stretch.clip_at(row) for row in stretch.presents(cut.stride)}
        skipped.update(reason for reason in cuts.values() if isinstance(reason, str))
        clips += stretch.with_ends({row: clip for row, clip in cuts.items() if isinstance(clip, Clip)}, list(cuts))
    return clips


class _Stretch:
    """Part of a drive with no gap in time. Rows count from its start."""

    def __init__(self, drive: Drive, rows: IntArray) -> None:
        self.drive, self.start = drive, int(rows[0])
        self.time = drive.time[rows] - drive.time[rows[0]]
        self.poses = drive.poses[rows]
        self.is_slow = bool((np.diff(self.time) > SLOW_LOG_S).any()) and drive.ids is None
        self.holes = np.flatnonzero(~np.isfinite(self.poses).all(axis=1))
        steps = np.linalg.norm(np.diff(self.poses[:, :2], axis=0), axis=1)
        self.travelled = np.concatenate([[0.0], np.cumsum(np.nan_to_num(steps))])
        with np.errstate(all="ignore"):  # rows in a hole, or with no past, give no clip
            self.statuses = _statuses(drive, rows, self._rows_at(self.time - STEP_S))
            self.mounts = None if drive.lidar is None else _mounts(drive.lidar[rows], self.poses)

    def _rows_at(self, moments: FloatArray) -> IntArray:
        """The drive's rows."""
        return self.start + nearest_rows(self.time, moments)

    def _frames(self, name: str, row: int, offsets: FloatArray) -> list[Frame | None]:
        camera = self.drive.cameras[name]
        if camera.time is not None:
            return self.drive.frames_at(name, self.drive.time[self.start + row] + offsets)
        return [camera.frames[each] for each in self._rows_at(self.time[row] + offsets).tolist()]

    def presents(self, stride: float) -> list[int]:
        # The grid is anchored 3 s in, so that the first clip comes as early as it can at any stride.
        anchor = self.time[min(np.searchsorted(self.time, HORIZON_S - _TOLERANCE_S), len(self.time) - 1)]
        ticks = np.round((self.time - anchor) / stride)
        ticks = np.unique(np.concatenate([ticks - 1, ticks, ticks + 1]))
        moments = anchor + ticks * stride
        moments = moments[(moments > -_TOLERANCE_S) & (moments < self.time[-1] + _TOLERANCE_S)]
        if self.drive.measured is None:
            return np.unique(nearest_rows(self.time, moments)).tolist()
        fixes = np.flatnonzero(self.drive.measured[self.start : self.start + len(self.time)])
        return np.unique(fixes[nearest_rows(self.time[fixes], moments)]).tolist() if len(fixes) else []

    def _whole_around(self, row: int) -> slice:
        """The rows between the holes on either side of `row`."""
        after = int(np.searchsorted(self.holes, row))
        return slice(self.holes[after - 1] + 1 if after else 0, self.holes[after] if after < len(self.holes) else None)

    def _positions(self, row: int, rows: slice, along: FloatArray, at: FloatArray) -> FloatArray:
        """Where the ego was when `along` (time or distance) had the values `at`, seen from `row`."""
        begin, end = np.searchsorted(along[rows], at[[0, -1]])
        near = slice(max(begin - 1, 0), end + 1)
        if along is self.time and self.is_slow:
            return to_ego_frame(along_arcs(along[rows][near], self.poses[rows][near], at, SLOW_LOG_S), self.poses[row])
        world = [np.interp(at, along[rows][near], self.poses[rows, axis][near]) for axis in (0, 1)]
        return to_ego_frame(np.column_stack(world), self.poses[row])

    def _headings(self, row: int, rows: slice, moments: FloatArray) -> FloatArray:
        """Return the ego's yaw at those moments, seen from `row`."""
        begin, end = np.searchsorted(self.time[rows], moments[[0, -1]])
        near = slice(max(begin - 1, 0), end + 1)
        time, yaw = self.time[rows][near], np.unwrap(self.poses[rows, 2][near])
        return np.interp(moments, time, yaw) - np.interp(self.time[row], time, yaw)

    def _end_moment(self, row: int, clip: Clip) -> EndMoment:
        pose = np.append(to_ego_frame(self.poses[row, :2], clip.pose), wrap_angle(self.poses[row, 2] - clip.pose[2]))
        frame = self._frames(FRONT, row, np.zeros(1))[0] if FRONT in self.drive.cameras else None
        return EndMoment(float(self.drive.time[self.start + row]), pose, frame)

    def with_ends(self, clips: dict[int, Clip], presents: list[int]) -> list[Clip]:
        """Return the `clips` of these rows. The first and last between two holes get the `presents` beyond them."""
        clips = dict(clips)
        for whole, members in groupby([row for row in clips if clips[row].future is not None], self._whole_around):
            rows, (start, stop, _) = list(members), whole.indices(len(self.time))
            others = sorted({start, stop - 1, *(row for row in presents if start <= row < stop)})
            before, after = [row for row in others if row < rows[0]], [row for row in others if row > rows[-1]]
            for holder, beyond in ((rows[0], before), (rows[-1], after)):
                clip = clips[holder]
                clips[holder] = replace(clip, ends=(*clip.ends, *(self._end_moment(row, clip) for row in beyond)))
        return list(clips.values())

    def clip_at(self, row: int) -> Clip | str:
        """The clip whose present is `row`, or why there is none."""
        drive, now, index = self.drive, self.time[row], self.start + row
        if now < HORIZON_S - _TOLERANCE_S:
            return "less than 3 s of past"
        whole = self._whole_around(row)
        if whole.stop == row or now - self.time[whole.start] < HORIZON_S - _TOLERANCE_S:
            return "non-finite pose"
        history = history_from_positions(self._positions(row, whole, self.time, now + PAST_TIMES))
        if not (history[:, 2] <= MAX_SPEED_MPS).all():
            return f"positions jump faster than {MAX_SPEED_MPS:.0f} m/s"
        facing = self._headings(row, whole, now + PAST_TIMES)
        history = with_signed_speeds(history, facing, 2 * history[0, :2] - history[1, :2])
        frames = self._frames(FRONT, row, PAST_TIMES) if FRONT in drive.cameras else []

        future = waypoint = headings = None
        shown = [index]
        if self.time[whole][-1] - now >= HORIZON_S - _TOLERANCE_S:
            ahead = future_from_positions(self._positions(row, whole, self.time, now + FUTURE_TIMES))
            if (ahead[:, 2] <= MAX_SPEED_MPS).all():
                headings = self._headings(row, whole, now + np.append(0, FUTURE_TIMES))[1:]
                future = with_signed_speeds(ahead, headings, np.zeros(2))
                goal = self.travelled[[row]] + WAYPOINT_AHEAD_M
                waypoint = self._positions(row, whole, self.travelled, goal)[0]
                shown += self._rows_at(now + FUTURE_TIMES).tolist()

        return Clip(
            id=drive.ids[index] if drive.ids else f"{drive.name}/{index}",
            history=history,
            frames=tuple(frame or _UNNAMED for frame in frames),
            future=future,
            headings=headings,
            drive=drive.name,
            origin=drive.origin,
            provenance=drive.provenance,
            time=float(drive.time[index]),
            status=self.statuses[row],
            waypoint=waypoint,
            pose=self.poses[row],
            views={
                name: View(frame, None if camera.projections is None else camera.projections[index], camera.lens)
                for name, camera in drive.cameras.items()
                if (frame := camera.frames[index] if camera.time is None else frames[-1]) is not None
            },
            boxes=None if drive.boxes is None else tuple(drive.boxes[step] for step in shown),
            command=None if drive.commands is None else drive.commands[index],
            lidar_mount=None if self.mounts is None else self.mounts[row],
            lidar_pose=None if drive.lidar is None else drive.lidar[index],
            lidar_future=None if drive.lidar is None or future is None else _lidar_path(drive.lidar[shown]),
        )


class _UnnamedFrame:
    """Stands where a camera has no image for a row."""

    def exists(self) -> bool:
        return False

    def read(self) -> bytes:
        raise InputError("A clip has a row that names no image. Skip clips whose frames do not exist.")

    def __str__(self) -> str:
        return "that of a moment for which the recording has none"


_UNNAMED = _UnnamedFrame()


def _statuses(drive: Drive, rows: IntArray, earlier: IntArray) -> FloatArray:
    earlier = np.minimum(earlier, rows - 1)
    if drive.acceleration is not None:
        forward, left = drive.acceleration[rows].T
    else:
        forward = (drive.speed[rows] - drive.speed[earlier]) / (drive.time[rows] - drive.time[earlier])
        left = drive.speed[rows] * drive.yaw_rate[rows]
    return np.nan_to_num(np.column_stack([drive.speed[rows], forward, left, wrap_angle(drive.poses[rows, 2])]))


def _mounts(world_from_lidar: FloatArray, poses: FloatArray) -> FloatArray:
    """The lidar's (x, y, yaw) in the frame of each pose."""
    lidar_poses = transform_to_pose(world_from_lidar)
    places = [to_ego_frame(place, pose) for place, pose in zip(lidar_poses[:, :2], poses, strict=True)]
    return np.column_stack([places, wrap_angle(lidar_poses[:, 2] - poses[:, 2])])


def _lidar_path(world_from_lidar: FloatArray) -> FloatArray:
    """The lidar's later places (x, y), in the frame of its first."""
    first, later = world_from_lidar[0], world_from_lidar[1:]
    return ((later[:, :3, 3] - first[:3, 3]) @ first[:3, :3])[:, :2]
