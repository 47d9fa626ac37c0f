"""A keyframe is a remembered frame. A localizer runs on any map of keyframes."""

from dataclasses import dataclass
from typing import Protocol

from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import Axis
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.whitening import Whitening

METRES_A_RADIAN = 1.0
"""What a turn on the spot is worth along a route. Indoors, a radian changes the view about as much as a metre does."""


@dataclass(frozen=True, slots=True)
class Keyframe:
    drive: str
    frame: int
    """Its number in its drive."""
    image: Frame | None
    follows: bool
    """Whether the vehicle drove on to it from the keyframe before."""
    travelled: float | None = None
    """Metres since that one, if known."""
    time: float | None = None
    turned: float | None = None
    """Radians to the left since that one, if known."""
    pose: tuple[float, float, float] | None = None
    """x, y and yaw, where all drives and queries share a world frame."""
    reach: float = 1.0
    """With a pose: the metres within which a query is at the same place."""
    gear: int = 1
    """How the vehicle came here from the keyframe before: 1 forward, -1 in reverse, and 0 by turning on the spot."""

    @property
    def progress(self) -> float | None:
        """How far it lies beyond the keyframe before, in metres. A turn on the spot counts too."""
        return self.travelled if self.gear or self.turned is None else METRES_A_RADIAN * abs(self.turned)


class KeyframeMap(Protocol):
    """A localizer reads this much of a map. `PlaceMap` implements it, and describes each member."""

    descriptor: PlaceDescriptor
    whitening: Whitening
    keyframes: list[Keyframe]
    forgotten: int
    frames: Axis
    metres: Axis | None

    @property
    def keys(self) -> FloatArray: ...

    @property
    def sample(self) -> IntArray: ...

    def __len__(self) -> int: ...

    def nearest(self, query: FloatArray, count: int) -> IntArray: ...

    def closeness(self, pose: FloatArray) -> FloatArray: ...

    def liveliness(self, keyframes: IntArray) -> FloatArray: ...

    def shift_from(self, keyframe: int, spectrum: FloatArray | None) -> float | None: ...


def axis_of(places: KeyframeMap) -> Axis:
    """Return the axis in metres, or in frames where the map has no odometry."""
    return places.metres or places.frames
