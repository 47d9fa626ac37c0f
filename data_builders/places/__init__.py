"""Visual place recognition: a map of remembered drives, and a localizer that follows a vehicle along them."""

from data_builders.places.changes import ChangeDetector
from data_builders.places.localizer import Fix, Localizer
from data_builders.places.place_map import PlaceMap

__all__ = ["ChangeDetector", "Fix", "Localizer", "PlaceMap"]
