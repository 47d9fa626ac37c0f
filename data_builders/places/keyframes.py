"""A keyframe is a remembered frame. A localizer runs on any map of keyframes."""

from dataclasses import dataclass
from typing import Protocol

from data_builders.files.frames import Frame
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import Axis
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.whitening import Whitening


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
