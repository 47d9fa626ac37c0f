"""Following the changes of a whole drive from frame to frame, so that each new thing is told once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from data_builders.drives.obstacles import Obstacle
from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray
from data_builders.places.keyframes import Keyframe, axis_of
from data_builders.places.place_map import PlaceMap


@dataclass(frozen=True)
class FollowingSettings:
    gap: float = 2.0
    """A thing is given up when it has not been seen for this many view lengths of the map."""
    step: float = 0.3
    """The most that the centre of its box moves from one sighting to the next, as a share of the frame."""
    least_sightings: int = 3
    """What is seen less often is a glint or a blur."""


FOLLOWING = FollowingSettings()


@dataclass(frozen=True, eq=False)
class ChangeSighting:
    """A change in one frame."""

    time: float
    frame: Frame
    change: Obstacle
    outline: FloatArray
    """Its left, top, right and bottom, from 0 to 1."""
    keyframe: Keyframe
    """The remembered frame of that place."""
    along: float
    """Where that is on the map's axis."""

    def merit(self) -> float:
        """A strong change that is whole in the frame shows best what the thing is."""
        cut_edges = int((np.minimum(self.outline, 1 - self.outline) < 1e-6).sum())
        return (self.change.score - 0.5) / 2**cut_edges

    def distance_from(self, other: "ChangeSighting") -> float:
        return float(np.linalg.norm((self.outline - other.outline).reshape(2, 2).mean(axis=0)))


def new_things(
    places: PlaceMap, frames: Iterable[tuple[Frame, float, float | None]]
) -> tuple[list[ChangeSighting], int]:
    """Return the best sighting of each new thing, and how many of the frames were at a known place.

    `frames` are those of one drive, each with its time and the metres since the one before.
    """
    watch, axis = places.change_detector(), axis_of(places)
    tracks: list[list[ChangeSighting]] = []
    known = 0
    for frame, time, travelled in frames:
        changes = watch(frame, travelled)
        known += watch.position is not None
        if watch.position is None or not changes:
            continue
        along, size = float(axis.at(np.array([watch.position]))[0]), np.tile(decode(frame).size, 2)
        recent = [track for track in tracks if abs(along - track[-1].along) <= FOLLOWING.gap * axis.view_length]
        for change in changes:
            seen = ChangeSighting(
                time, frame, change, change.box / size, places.keyframes[round(watch.position)], along
            )
            track = min(recent, key=lambda track: seen.distance_from(track[-1]), default=None)
            if track is None or seen.distance_from(track[-1]) > FOLLOWING.step:
                tracks.append([seen])
            elif track[-1].time != time:  # else it is a weaker part of the same thing
                track.append(seen)
    things = [max(track, key=ChangeSighting.merit) for track in tracks if len(track) >= FOLLOWING.least_sightings]
    return sorted(things, key=lambda thing: thing.time), known
