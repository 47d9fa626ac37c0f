"""The see step: what a frame shows that is new or is a road user, and which of that is in the vehicle's path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from PIL import Image

from data_builders.drives.obstacles import Obstacle
from data_builders.geometry import FloatArray, unit_rows
from data_builders.perception.ground import Ground, Mounting
from data_builders.perception.ground_fit import fit_ground
from data_builders.places.place_map import PlaceMap

Detect = Callable[[Image.Image], list[Obstacle]]
"""Finds the road users in a frame, as `ObjectDetector` does."""


@dataclass(frozen=True)
class SightSettings:
    road_camera_m: float = 1.5
    """How high a camera is taken to be if nothing tells."""
    height_of_view: float = 0.5
    """The same on a map whose ground could not be followed, as a share of its view length."""
    same_thing: float = 0.5
    """From this intersection over union, a change is a road user that the detector has found too."""


SIGHT = SightSettings()
_HEIGHTS_M = {"person": 1.7, "bicycle": 1.1, "motorcycle": 1.3, "car": 1.5, "truck": 2.5, "bus": 3.5}


def overlap(one: Obstacle, other: Obstacle) -> float:
    """Return the intersection of their boxes over the union."""
    lows, highs = np.reshape([one.box, other.box], (2, 2, 2)).swapaxes(0, 1)
    shared = (highs.min(axis=0) - lows.max(axis=0)).clip(0).prod()
    return float(shared / ((highs - lows).prod(axis=1).sum() - shared + 1e-9))


def _by_its_size(obstacle: Obstacle, ground: Ground, rows: int) -> Obstacle:
    """Put a road user's foot where one of its usual height would stand, since an assumed horizon can be far off."""
    if obstacle.foot is None or (metres := _HEIGHTS_M.get(obstacle.name or "")) is None:
        return obstacle
    down = ground.horizon + ground.height / metres * (obstacle.box[3] - obstacle.box[1]) / rows
    return replace(obstacle, foot=np.column_stack([obstacle.foot[:, 0], np.full(len(obstacle.foot), down)]))


@dataclass(frozen=True, eq=False)
class Look:
    """What one frame shows, the strongest first."""

    found: list[Obstacle]
    ground: Ground
    rows: int
    """The frame's height in pixels."""

    def _placed(self, obstacle: Obstacle, path: FloatArray, width: float | None) -> Obstacle:
        assert obstacle.foot is not None
        _, top, _, bottom = obstacle.box
        is_upright = obstacle.name is not None or self.ground.is_upright(top / self.rows, bottom / self.rows)
        if not is_upright or (distance := self.ground.distance_to(obstacle.foot, path, width)) == math.inf:
            return obstacle
        return replace(obstacle, in_path=True, distance=distance, room=max(0.0, distance - self.ground.standoff))

    def along(self, path: FloatArray, width: float | None = None, beyond: float = 1.0) -> tuple[Obstacle, ...]:
        """Return the obstacles of a vehicle of that `width` whose origin will follow `path` (n, 2) from (0, 0).

        The path goes straight on for `beyond` standoffs from where the camera will then be.
        """
        steps = np.diff(path, axis=0, prepend=np.zeros((1, 2)))
        telling = steps[np.linalg.norm(steps, axis=1) > 0.02 * self.ground.standoff]
        onward = unit_rows(telling[-1]) if len(telling) else np.array([1.0, 0.0])
        line = np.vstack([np.zeros(2), path, path[-1] + (self.ground.ahead + beyond * self.ground.standoff) * onward])
        return tuple(self._placed(obstacle, line, width) for obstacle in self.found)


class Sight:
    """Looks at frames from the camera that taught `places`. What it needs of that map is measured at first use."""

    def __init__(self, places: PlaceMap | None = None) -> None:
        self._places = places if places is not None and len(places.sample) else None

    @cached_property
    def learnt_ground(self) -> Ground | None:
        return None if self._places is None else fit_ground(self._places)

    def prepare(self, changes: bool) -> None:
        """Measure the map now, so that no look has to."""
        if self._places is not None:
            _ = self.learnt_ground, changes and self._places.change_model

    def _assumed_ground(self, image: Image.Image, width: float | None) -> Ground:
        metres = None if self._places is None else self._places.metres
        height = width or (SIGHT.road_camera_m if metres is None else SIGHT.height_of_view * metres.view_length)
        return Mounting(math.log(height)).ground(image.width / image.height)

    def look(
        self,
        image: Image.Image,
        position: float | None,
        detect: Detect | None,
        ground: Ground | None = None,
        width: float | None = None,
    ) -> Look | None:
        """Return what a frame shows, or None if that is nothing.

        Args:
            position: where on the map it was taken. With None, it is not compared with the map.
            ground: from the recording's calibration. None learns it from the map, or else assumes it.
            width: the vehicle's, which is the best guess at the height of an unknown camera.
        """
        users = [] if detect is None else detect(image)
        changes = [] if position is None or self._places is None else self._places.change_model.changes(image, position)
        found = users + [one for one in changes if all(overlap(one, user) < SIGHT.same_thing for user in users)]
        found.sort(key=lambda obstacle: -obstacle.score)
        if not found:
            return None
        if (ground := ground or self.learnt_ground) is None:
            ground = self._assumed_ground(image, width)
            found = [_by_its_size(obstacle, ground, image.height) for obstacle in found]
        return Look(found, ground, image.height)


def load_detector(name: str | None, device: object = None) -> Detect | None:
    """Load the object detector of that folder or Hub id, if there is a name."""
    if name is None:
        return None
    from data_builders.perception.road_users import ObjectDetector

    return ObjectDetector(name, device)
