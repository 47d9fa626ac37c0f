"""A taught route: a map of its places, and how it was driven."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from data_builders.control.envelope import Envelope
from data_builders.control.legs import Leg, legs_of
from data_builders.files.frames import BytesFrame, Frame
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import Axis
from data_builders.places.localizer import Fix
from data_builders.places.place_map import PlaceMap

_CRAWL = 0.1  # of the top speed


@dataclass(frozen=True, eq=False)
class Route:
    """Its keyframes have times, gears, and the metres between them. A position is a fractional keyframe number."""

    places: PlaceMap
    envelope: Envelope

    @property
    def axis(self) -> Axis:
        assert self.places.metres is not None
        return self.places.metres

    @property
    def top_speed(self) -> float:
        return self.envelope.top_speed

    @cached_property
    def top_yaw_rate(self) -> float:
        return max(*map(abs, self.envelope.yaw_rate), self.spot_yaw_rate)

    @cached_property
    def spot_yaw_rate(self) -> float:
        """The rad/s at which the teacher turned on the spot. It is 0 for a vehicle that was only taught arcs."""
        turning = np.flatnonzero([each.follows and not each.gear for each in self.places.keyframes])
        turns = abs(self._headings[turning] - self._headings[turning - 1])
        rates = turns / (self._times[turning] - self._times[turning - 1])
        return float(np.quantile(rates, 0.5, weights=turns, method="inverted_cdf")) if turns.any() else 0.0

    @cached_property
    def legs(self) -> list[Leg]:
        return legs_of(self.places.keyframes, self.top_speed, with_stops=False)

    @cached_property
    def legs_between_stops(self) -> list[Leg]:
        return legs_of(self.places.keyframes, self.top_speed, with_stops=True)

    def leg_at(self, position: float, with_stops: bool = False) -> Leg:
        """Where two legs meet, it is the earlier one."""
        legs = self.legs_between_stops if with_stops else self.legs
        return legs[bisect_left(legs, position, key=lambda leg: leg.last)]

    @cached_property
    def chain_ends(self) -> IntArray:
        """For each keyframe, the last one that the vehicle drove on to from it."""
        ends = np.flatnonzero([*(not each.follows for each in self.places.keyframes[1:]), True])
        return ends[np.searchsorted(ends, np.arange(len(self.places)))]

    def is_chain_end(self, keyframe: int) -> bool:
        """Whether a recording starts or ends at that place."""
        first = int(np.searchsorted(self.chain_ends, self.chain_ends[keyframe]))
        apart = abs(self.axis.values[[first, self.chain_ends[keyframe]]] - self.axis.values[keyframe])
        return bool(apart.min() < self.axis.spacing)

    def keyframes_of(self, drive: str) -> range:
        number = self.drives.index(drive)
        return range(self.starts[number], [*self.starts[1:], len(self.places)][number])

    def drive_at(self, position: float) -> str:
        return self.places.keyframes[round(position)].drive

    def along(self, position: float) -> float:
        """Return where `position` lies on the axis."""
        return float(self.axis.at(np.array([position]))[0])

    def position_at(self, along: float) -> float:
        """The inverse of `along`."""
        return float(self.axis.positions(np.array([along]))[0][0])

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

    def frame_at(self, place: Fix) -> Frame | None:
        """What the teacher saw there. It is read now, so that it outlives the knowledge base's folder."""
        frame = self.places.keyframes[self.places.number_of(place)].image
        return None if frame is None else BytesFrame(frame.read())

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

    def motion_ahead(self, position: float, seconds: float, leg: Leg) -> tuple[float, float]:
        """Return the teacher's mean speed and turn for each metre, in that many seconds from `position` on `leg`."""
        position, numbers = min(max(position, leg.first), leg.last), np.arange(leg.first, leg.last + 1)
        times = self._times[leg.first : leg.last + 1]
        end = float(np.interp(np.interp(position, numbers, times) + seconds, times, numbers))
        metres = self.along(end) - self.along(position)
        return metres / seconds, self.turn(position, end) / max(metres, self.crawl * seconds)
