"""A camera frame as a driver uses it, and the same view as if the camera had been turned."""

import math
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy.ndimage import map_coordinates

from data_builders.geometry import FloatArray
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.place_map import PlaceMap
from data_builders.places.shift import edge_spectrum

_LENSES = 0.6, 2.0  # radians across. Odometry in other units can make a field of view seem to be anything.
_WIDEST = 224  # pixels, which is all that a descriptor reads


@dataclass(frozen=True, eq=False)
class Observation:
    """An observation is a camera frame with the descriptors that the localizer matches."""

    image: Image.Image
    views: FloatArray
    spectrum: FloatArray
    is_repeated: bool = False
    """The same picture as before, though the vehicle has moved."""
    continuity: float = 1.0
    """How much it has in common with the frame before, from 0 for what chance gives to 1."""
    angle: float = 0.0
    """How far left of this picture the camera really looks, in the radians of the vehicle's odometry."""

    @classmethod
    def of(cls, image: Image.Image, descriptor: PlaceDescriptor) -> "Observation":
        return cls(image, descriptor.views([image])[0], edge_spectrum(image))

    def turned_right(self, angle: float, places: PlaceMap) -> "Observation":
        """Return what a camera that looks `angle` further right would see. Perspective makes that more than a shift."""
        lens = min(max(places.field_of_view, _LENSES[0]), _LENSES[1])
        image = _turned_right(self.image, angle * lens / places.field_of_view, lens)
        return replace(
            self.of(image, places.descriptor), is_repeated=self.is_repeated, continuity=self.continuity, angle=angle
        )


def _turned_right(image: Image.Image, angle: float, field_of_view: float) -> Image.Image:
    """What the frame does not show is filled in from its border, which adds no edge."""
    small = image.convert("RGB").reduce(math.ceil(image.width / _WIDEST))
    width, height = small.size
    focal = width / 2 / math.tan(field_of_view / 2)
    bearings = np.arctan((np.arange(width) - (width - 1) / 2) / focal)
    real = (bearings + angle).clip(-field_of_view / 2, field_of_view / 2)
    rows = (np.arange(height)[:, None] - (height - 1) / 2) * np.cos(real - angle) / np.cos(real) + (height - 1) / 2
    places = np.broadcast_arrays(rows, focal * np.tan(real) + (width - 1) / 2)
    bands = [map_coordinates(np.asarray(band), places, order=1, mode="nearest") for band in small.split()]
    return Image.fromarray(np.dstack(bands))
