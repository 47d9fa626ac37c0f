"""Where the ground lies in a camera's frames, and how far along a path over it something stands."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from data_builders.geometry import FloatArray, pose_to_transform


@dataclass(frozen=True)
class GroundSettings:
    standoff: float = 1.4
    """A vehicle stops this many times as far from an obstacle as the nearest ground that its camera shows."""
    furthest: float = 30.0
    """In camera heights. Further away, one pixel of a small frame is many metres."""
    least_overlap: float = 0.2
    """The share of the path's width that an obstacle must cover, since neither is known exactly."""
    least_height: float = 0.3
    """In camera heights. What is lower in the picture cannot be told from a marking or a shadow."""


GROUND = GroundSettings()


def _mapped(homography: FloatArray, points: FloatArray) -> FloatArray:
    mapped = points @ homography[:, :2].T + homography[:, 2]
    return mapped[..., :2] / np.where(mapped[..., 2:] > 0, mapped[..., 2:], np.nan)


def _beside(path: FloatArray, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return how far along `path` each of `points` lies, and how far from it. That is infinite beyond its end.

    A small vehicle's installation has no Shapely.
    """
    steps, offsets = np.diff(path, axis=0), points[:, None] - path[:-1]
    lengths = np.linalg.norm(steps, axis=1) + 1e-9
    shares = ((offsets * steps).sum(axis=2) / lengths**2).clip(0, 1)
    distances = np.linalg.norm(offsets - shares[..., None] * steps, axis=2)
    nearest, rows = distances.argmin(axis=1), np.arange(len(points))
    along = lengths.cumsum()[nearest] - (1 - shares[rows, nearest]) * lengths[nearest]
    return along, np.where(along < lengths.sum() - 1e-9, distances[rows, nearest], np.inf)


@dataclass(frozen=True, eq=False)
class Ground:
    """The ground is taken to be flat."""

    homography: FloatArray
    """(3, 3): from the vehicle's (x, y, 1) on the ground to (u, v, 1) x depth, where u and v run from 0 to 1."""
    ahead: float
    height: float
    """The metres by which the camera is ahead of the vehicle's origin, and above the ground."""

    @classmethod
    def calibrated(cls, projection: FloatArray, pose: FloatArray) -> "Ground":
        """Return that of a recording's camera, from its `View.projection` on a vehicle at `pose`."""
        own = projection @ pose_to_transform(pose)
        ahead, _, height = np.linalg.solve(own[:, :3], -own[:, 3]).tolist()
        return cls(own[:, [0, 1, 3]], ahead, height)

    def to_frame(self, points: FloatArray) -> FloatArray:
        """Return where the ground points (..., 2) are in the frame. Those behind the camera are NaN."""
        return _mapped(self.homography, points)

    def from_frame(self, places: FloatArray) -> FloatArray:
        """The inverse of `to_frame`. What is above the horizon is NaN."""
        return _mapped(np.linalg.inv(self.homography), places)

    @property
    def horizon(self) -> float:
        """How far down the frame it is, from 0 to 1."""
        return float(self.homography[1, 0] / self.homography[2, 0])

    @cached_property
    def standoff(self) -> float:
        """The metres from the camera at which an obstacle's foot is still well in view."""
        return GROUND.standoff * (float(self.from_frame(np.array([0.5, 1.0]))[0]) - self.ahead)

    def is_upright(self, top: float, bottom: float) -> bool:
        """Whether something between those two heights in the frame stands up from the ground."""
        return bottom - top > GROUND.least_height * (bottom - self.horizon)

    def distance_to(self, foot: FloatArray, path: FloatArray, width: float | None = None) -> float:
        """Return the metres along `path` from the camera to the lower outline `foot`, or infinity if it is not on it.

        Args:
            foot: (n, 2) evenly spaced places in the frame.
            path: (n, 2) points on the ground, from the vehicle's origin on.
            width: the vehicle's. None takes it to be as wide as its camera is high.
        """
        width, points = width or self.height, self.from_frame(foot)
        beside = self.from_frame(foot + np.array([np.ptp(foot[:, 0]) / max(len(foot) - 1, 1), 0.0]))
        is_near = points[:, 0] - self.ahead < GROUND.furthest * self.height
        along, aside = _beside(path, points[is_near])
        is_on = aside < width / 2
        if abs(beside - points)[is_near][is_on, 1].sum() < GROUND.least_overlap * width:
            return math.inf
        return max(0.0, float(np.quantile(along[is_on], 0.25)) - self.ahead)


class Mounting(NamedTuple):
    """An upright camera. The defaults are what is assumed of an unknown one."""

    log_height: float
    horizon: float = 0.5
    ahead: float = 0.6
    """Of the vehicle's origin, in heights."""
    field_of_view: float = 1.3
    centre: float = 0.5
    """How far across the frame a straight path vanishes."""

    def ground(self, aspect: float) -> Ground:
        """`aspect` is the frames' width over their height."""
        height, focal = math.exp(self.log_height), 0.5 / math.tan(self.field_of_view / 2)
        from_camera = np.array([[self.centre, -focal, 0], [self.horizon, 0, focal * aspect * height], [1, 0, 0]])
        to_camera = np.array([[1, 0, -self.ahead * height], [0, 1, 0], [0, 0, 1]])
        return Ground(from_camera @ to_camera, self.ahead * height, height)
