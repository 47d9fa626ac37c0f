"""A taught route: a map of its places, and how it was driven."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from data_builders.control.envelope import Envelope
from data_builders.files.frames import BytesFrame, Frame
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import Axis
from data_builders.places.localizer import Fix
from data_builders.places.place_map import PlaceMap

_CRAWL = 0.1  # of the top speed


@dataclass(frozen=True, eq=False)
class Route:
    """Its keyframes have times, and the metres between them. A position is a fractional keyframe number."""

    places: PlaceMap
    envelope: Envelope

    @property
    def axis(self) -> Axis:
        assert self.places.metres is not None
        return self.places.metres

    @property
    def top_speed(self) -> float:
        return self.envelope.speed[1]

    @property
    def crawl(self) -> float:
        """The speed at which a driver that cannot see why the teacher waited passes that place."""
        return _CRAWL * self.top_speed

    @property
    def by_position(self) -> bool:
        return self.places.keyframes[0].pose is not None

    @cached_property
    def drives(self) -> list[str]:
        return list(dict.fromkeys(keyframe.drive for keyframe in self.places.keyframes))

    @cached_property
    def starts(self) -> IntArray:
        """The first keyframe of each drive."""
        return np.sort(np.unique([keyframe.drive for keyframe in self.places.keyframes], return_index=True)[1])

    @cached_property
    def _frames(self) -> dict[tuple[str, int], Frame | None]:
        return {(keyframe.drive, keyframe.frame): keyframe.image for keyframe in self.places.keyframes}

    def frame_at(self, place: Fix) -> Frame | None:
        """What the teacher saw there. It is read now, so that it outlives the knowledge base's folder."""
        frame = self._frames[place.drive, place.frame]
        return None if frame is None else BytesFrame(frame.read())

    def remaining(self, positions: FloatArray) -> FloatArray:
        """The metres to the end of each one's drive. They are vast where a gap in the recording lies between."""
        ends = np.append(self.starts[1:], len(self.places)) - 1
        return self.axis.values[ends[np.searchsorted(ends, positions)]] - self.axis.at(positions)

    @cached_property
    def _headings(self) -> FloatArray:
        return np.cumsum([keyframe.turned or 0.0 for keyframe in self.places.keyframes])

    @cached_property
    def _times(self) -> FloatArray:
        return np.array([keyframe.time for keyframe in self.places.keyframes], float)

    def turn(self, start: float, end: float) -> float:
        """The radians by which the teacher turned left between two positions."""
        first, last = np.interp([start, end], np.arange(len(self.places)), self._headings).tolist()
        return last - first

    def motion_ahead(self, position: float, seconds: float) -> tuple[float, float]:
        """The teacher's mean speed and curvature in that many seconds from `position` on."""
        after, keyframes = int(position) + 1, self.places.keyframes
        now = float(np.interp(position, np.arange(len(keyframes)), self._times))
        rows = [after - 1]
        while after < len(keyframes) and keyframes[after].follows and self._times[after - 1] < now + seconds:
            rows.append(after)
            after += 1
        end = np.interp(now + seconds, self._times[rows], rows)
        metres = float(np.diff(self.axis.at(np.array([position, end])))[0])
        return metres / seconds, self.turn(position, float(end)) / max(metres, self.crawl * seconds)
