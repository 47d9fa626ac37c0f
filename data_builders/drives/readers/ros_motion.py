"""The motion of a robot's base in a bag: which topic holds it, and its poses on the ground."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.cleaning import with_headings
from data_builders.drives.clip import HORIZON_S
from data_builders.drives.logs import Log
from data_builders.drives.readers.gps import log_of_fixes
from data_builders.drives.readers.ros_topics import Stamps, named_topic, several_fit
from data_builders.drives.world import from_ros_poses
from data_builders.errors import InputError
from data_builders.files.bags import Bag
from data_builders.geometry import FloatArray, direction
from data_builders.ros.frames import Z_DOWN, Base, Mounts, frames_of, innermost, numbers_of_pose

FIXES = "NavSatFix"
_POSITIONS = ("Odometry", "PoseWithCovarianceStamped", "PoseStamped", FIXES)
"""Of two that show the same drive, the earlier here is the smoother."""
TWISTS = ("Twist", "TwistStamped", "TwistWithCovarianceStamped")
TRANSFORMS = ("TFMessage", "tfMessage")
_WORLD = re.compile(r"(^|[/_])(odom|map|world|earth|utm|enu|ned)($|_)")
_SAME_MOTION = 0.25  # of the usual distance within 3 s, by which two estimates of one drive may differ
_RECENT_ROWS, _ZIGZAG_M, _ZIGZAG_RATIO, _ZIGZAG_SHARE = 8, 0.2, 8.0, 0.2


def motion_topics(kinds: dict[str, str]) -> list[list[str]]:
    """Return the topics of positions, of transforms and of twists. A twist is often a command, so it comes last."""
    groups = _POSITIONS, TRANSFORMS, TWISTS
    return [[topic for topic in kinds if kinds[topic] in group and "static" not in topic] for group in groups]


@dataclass(eq=False)
class Track:
    """What one publisher says on one topic about one pair of frames."""

    topic: str
    kind: str
    publisher: str
    world: str
    sensor: str
    stamps: Stamps = field(default_factory=Stamps)
    rows: list[tuple[float, ...]] = field(default_factory=list)
    first: Any = None
    skipped: Counter[str] = field(default_factory=Counter)

    @cached_property
    def numbers(self) -> FloatArray:
        return np.array(self.rows, float)

    @cached_property
    def logged(self) -> FloatArray:
        return self.stamps.time(by_header=False)

    def is_constant(self) -> bool:
        return not (self.numbers != self.numbers[0]).any()

    def seconds_covered(self) -> float:
        """Leaves out the gaps over which no path is drawn."""
        steps = np.diff(self.logged)
        return float(steps[steps <= HORIZON_S].sum())


def _numbers_of(message: Any, kind: str) -> tuple[float, ...]:
    if kind == FIXES:
        return (message.latitude, message.longitude) if message.status.status >= 0 else (np.nan, np.nan)
    if kind in TWISTS:
        twist = innermost(message, "twist")
        return tuple(getattr(vector, axis) for vector in (twist.linear, twist.angular) for axis in "xyz")
    return numbers_of_pose(message)


def _tracks_on(bag: Bag, topic: str) -> list[Track]:
    kind, tracks = bag.kinds[topic], dict[tuple[str, ...], Track]()
    for logged_ns, publisher, whole in bag.messages(topic):
        for message in whole.transforms if kind in TRANSFORMS else [whole]:
            source = publisher, *frames_of(message)
            if source not in tracks:
                tracks[source] = Track(topic, kind, *source, first=message)
            tracks[source].stamps.add(logged_ns, message)
            tracks[source].rows.append(_numbers_of(message, kind))
    return list(tracks.values())


def _one_at_a_time(tracks: list[Track]) -> Track:
    """Return the fullest track, with those of any publishers that came before it or after it, as after a restart."""
    kept, skipped = list[Track](), Counter[str]()
    for track in sorted(tracks, key=lambda track: -len(track.rows)):
        if any(track.logged[0] <= other.logged[-1] and other.logged[0] <= track.logged[-1] for other in kept):
            named = track.publisher or f"{track.world} -> {track.sensor}"
            skipped[f"message of a second publisher on {track.topic}, {named}"] = len(track.rows)
        else:
            kept.append(track)
    fullest = kept[0]
    kept.sort(key=lambda track: track.logged[0])
    stamps = Stamps.joined([track.stamps for track in kept])
    return replace(fullest, stamps=stamps, rows=[row for track in kept for row in track.rows], skipped=skipped)


class Motions:
    """The topics of a bag that may tell how its robot moved."""

    def __init__(self, bag: Bag) -> None:
        self._bag, self._mounts = bag, Mounts()
        self._edges = [
            track for topic, kind in bag.kinds.items() if kind in TRANSFORMS for track in _tracks_on(bag, topic)
        ]
        for edge in self._edges:  # ROS 1 repeats a fixed transform on /tf
            if "static" in edge.topic or (edge.is_constant() and not _WORLD.search(edge.world)):
                self._mounts.add(edge.first)

    def base_of(self, track: Track) -> Base | None:
        if track.kind in (FIXES, *TWISTS):  # they are given in the frame of the sensor itself
            return self._mounts.base_of(track.sensor or track.world)
        return self._mounts.base_in(track.world, track.sensor)

    def _vehicle_in_world(self, topic: str) -> list[Track]:
        """Of all transforms, return those from the odometry's frame, or another of the world, to the vehicle."""
        edges = [edge for edge in self._edges if edge.topic == topic]
        to_a_base = [
            edge for edge in edges if self._mounts.base_of(edge.sensor) and not self._mounts.base_of(edge.world)
        ]
        fitting = to_a_base or [edge for edge in edges if _WORLD.search(edge.world) and not _WORLD.search(edge.sensor)]
        vehicles = {base.name if (base := self.base_of(edge)) else edge.sensor for edge in fitting}
        if len(vehicles) != 1:
            listed = ", ".join(list({f"{edge.world} -> {edge.sensor}": None for edge in edges})[:20])
            raise InputError(
                f"{self._bag.path}: {topic} has no one transform such as odom -> base_link. It has {listed}."
            )
        return [edge for edge in fitting if "odom" in edge.world] or fitting

    def _track_on(self, topic: str) -> Track:
        is_transforms = self._bag.kinds[topic] in TRANSFORMS
        return _one_at_a_time(self._vehicle_in_world(topic) if is_transforms else _tracks_on(self._bag, topic))

    def _candidates(self) -> list[Track]:
        """Return the tracks of the first kind that goes on through the drive, as clicked goals do not."""
        positions, transforms, twists = motion_topics(self._bag.kinds)
        tracks = [self._track_on(topic) for topic in positions]
        long_enough = (self._bag.end_ns - self._bag.start_ns) / 1e9 / 2
        for others in (transforms, twists):
            if any(track.seconds_covered() >= long_enough and not track.is_constant() for track in tracks):
                break
            for topic in others:
                try:
                    tracks.append(self._track_on(topic))
                except InputError:
                    if not positions and not twists:
                        raise
        # A twist serves only if nothing says where the robot was.
        tracks = [track for track in tracks if track.kind not in TWISTS and track.seconds_covered()] or tracks
        tracks = [track for track in tracks if not track.is_constant()] or tracks
        longest = max((track.seconds_covered() for track in tracks), default=0.0)
        return [track for track in tracks if track.seconds_covered() >= longest / 2]

    def _show_one_drive(self, one: Track, other: Track) -> bool:
        """Fixes are always a choice of their own, since only they place a drive in the world."""
        bases = {base.name for base in map(self.base_of, (one, other)) if base}
        if len(bases) > 1 or {one.kind, other.kind} & {FIXES, *TWISTS}:
            return False
        moments = np.arange(max(one.logged[0], other.logged[0]), min(one.logged[-1], other.logged[-1]), HORIZON_S)
        if len(moments) < 2:
            return False
        distances = []
        for track in (one, other):
            places = [np.interp(moments, track.logged, axis) for axis in track.numbers[:, :3].T]
            distances.append(np.linalg.norm(np.diff(places), axis=0))
        return bool(np.mean(abs(distances[0] - distances[1])) <= _SAME_MOTION * np.mean(distances))

    def chosen(self, given: str | None) -> Track:
        """Return the track on the `given` topic. With none, ask only if the tracks that fit are of different drives."""
        path, kinds = self._bag.path, self._bag.kinds
        if given is not None:
            fitting = [topic for group in motion_topics(kinds) for topic in group]
            return self._track_on(named_topic(path, fitting, kinds, given, "pose_topic"))
        tracks = self._candidates()
        if not tracks:
            listed = ", ".join(f"{topic} ({kind})" for topic, kind in kinds.items()) or "none"
            raise InputError(
                f"{path}: has no topic of Odometry, PoseStamped, NavSatFix, /tf or Twist. Its topics: {listed}."
            )
        order = (_POSITIONS[0], *TRANSFORMS, *_POSITIONS[1:], *TWISTS)
        best = min(tracks, key=lambda track: (order.index(track.kind), not self.base_of(track), -len(track.rows)))
        if not all(self._show_one_drive(best, track) for track in tracks if track is not best):
            raise several_fit(path, sorted(track.topic for track in tracks), kinds, "pose_topic")
        return best


def _zigzags(time: FloatArray, positions: FloatArray) -> bool:
    """Return whether many rows are far off the row before, though nearly all follow on from another recent one."""
    rows = np.arange(_RECENT_ROWS, len(time) - _RECENT_ROWS)
    if len(rows) < _RECENT_ROWS:
        return False
    before, after = rows - _RECENT_ROWS, rows + _RECENT_ROWS
    velocity = (positions[after] - positions[before]) / (time[after] - time[before]).clip(1e-3)[:, None]
    misses = [
        np.linalg.norm(positions[rows] - positions[last] - velocity * (time[rows] - time[last])[:, None], axis=1)
        for last in rows - np.arange(1, _RECENT_ROWS + 1)[:, None]
    ]
    return bool(np.quantile(misses[0], 1 - _ZIGZAG_SHARE) > _ZIGZAG_RATIO * np.median(np.min(misses, 0)) + _ZIGZAG_M)


def _require_one_publisher(path: Path, track: Track, time: FloatArray, positions: FloatArray) -> None:
    """A ROS 2 bag does not say who sent a message. Two publishers show as a pose that leaps to and fro."""
    if _zigzags(time, positions):
        raise InputError(
            f"{path}: {track.topic} leaps to and fro between two tracks, so two publishers send {track.world} -> "
            f"{track.sensor}. Record with one of them switched off, or choose another topic."
        )


def _rates_of_the_base(track: Track, numbers: FloatArray, base: Base | None) -> FloatArray:
    """Return speed and yaw rate from twists (n, 6)."""
    linear, angular = numbers[:, :3], numbers[:, 3:]
    if _WORLD.search(track.world):
        return np.column_stack([np.hypot(*linear[:, :2].T), angular[:, 2] * (-1 if Z_DOWN.search(track.world) else 1)])
    pose = np.eye(4) if base is None else base.pose
    return np.column_stack([(linear + np.cross(angular, pose[:3, 3])) @ pose[:3, 0], angular @ pose[:3, 2]])


def _behind_the_antenna(log: Log, base: Base) -> Log:
    """Move fixes to the base, which heads as the antenna did when that passed the base's place."""
    ahead, left = np.linalg.inv(base.pose)[:2, 3]
    rows = np.flatnonzero(np.isfinite(log.values).all(axis=1))
    if not (ahead or left) or len(rows) < 2:
        return log
    course = np.unwrap(with_headings(log.time[rows], log.values[rows], log.resolution)[:, 2])
    along = np.append(0, np.linalg.norm(np.diff(log.values[rows], axis=0), axis=1).cumsum())
    yaw = course - np.sign(ahead) * (course - np.interp(along - abs(ahead), along, course))
    values = log.values.copy()
    values[rows] -= ahead * direction(yaw) + left * direction(yaw + np.pi / 2)
    return replace(log, values=values)


def log_of(path: Path, track: Track, base: Base | None, by_header: bool, zone: int | None) -> Log:
    """Return the base's poses, its fixes in metres, or its speed and yaw rate, in the order of time."""
    order = np.argsort(track.stamps.time(by_header), kind="stable")
    time, numbers = track.stamps.time(by_header)[order], track.numbers[order]
    if track.kind == FIXES:
        log = log_of_fixes(path, np.column_stack([time, numbers]), track.skipped, zone).with_rising_time()
        return log if base is None else _behind_the_antenna(log, base)
    if track.kind in TWISTS:
        return Log(path, time, _rates_of_the_base(track, numbers, base), track.skipped).with_rising_time()
    _require_one_publisher(path, track, time, numbers[:, :3])
    return Log(path, time, from_ros_poses(path, numbers, track.world, base), track.skipped).with_rising_time()
