"""A road: a smooth centre line, procedural or from a file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from data_builders.errors import InputError
from data_builders.files.tables import read_table
from data_builders.files.text import read_json
from data_builders.geometry import FloatArray, direction, first_true, to_ego_frame

SPACING_M = 0.5
_EARTH_RADIUS_M = 6378137.0


@dataclass(frozen=True, eq=False)
class Road:
    """The line that the ego should follow. A station is a distance along it; offsets are positive to the left."""

    points: FloatArray
    """(n, 2), `SPACING_M` apart."""
    closed: bool = False

    @classmethod
    def from_centre_line(cls, points: FloatArray) -> "Road":
        """Resample and smooth any polyline. One that comes back to its start is a circuit."""
        travelled = np.concatenate([[0.0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
        if not 20 <= travelled[-1] <= 1e6:
            raise InputError(f"The centre line is {travelled[-1]:.3g} m long. Give 20 m to 1000 km of it, in metres.")
        from_start = np.where(travelled > 0.8 * travelled[-1], np.linalg.norm(points - points[0], axis=1), np.inf)
        end = int(from_start.argmin())  # a recorded lap may overshoot its start
        closed = bool(from_start[end] < 0.02 * travelled[-1])
        if closed:
            points = np.vstack([points[: end + 1], points[0]])
            travelled = np.append(travelled[: end + 1], travelled[end] + from_start[end])
        stations = np.linspace(0, travelled[-1], round(travelled[-1] / SPACING_M), endpoint=False)
        line = np.column_stack([np.interp(stations, travelled, points[:, axis]) for axis in (0, 1)])
        return cls(gaussian_filter1d(line, 2.0, axis=0, mode="wrap" if closed else "nearest"), closed)

    @property
    def length(self) -> float:
        return (len(self.points) - (not self.closed)) * SPACING_M

    @cached_property
    def _profile(self) -> FloatArray:
        """(x, y, unwrapped heading) at each point; a circuit repeats its first point at the end."""
        line = np.vstack([self.points[-1], self.points, self.points[:2]]) if self.closed else self.points
        tangent = np.gradient(line, axis=0)
        profile = np.column_stack([line, np.unwrap(np.arctan2(tangent[:, 1], tangent[:, 0]))])
        return profile[1:-1] if self.closed else profile

    @cached_property
    def curvature(self) -> FloatArray:
        """1/m at each point, positive to the left."""
        return np.gradient(self._profile[:, 2], SPACING_M)[: len(self.points)]

    def index(self, station: float) -> int:
        """The point nearest to `station`."""
        point = round(station / SPACING_M)
        return point % len(self.points) if self.closed else min(max(point, 0), len(self.points) - 1)

    def pose_at(self, station: ArrayLike, offset: ArrayLike = 0.0) -> FloatArray:
        """(..., 3): x, y and the road's heading."""
        station, offset = np.broadcast_arrays(station, offset)
        place = (station % self.length if self.closed else station.clip(0, self.length)) / SPACING_M
        before = np.minimum(place.astype(int), len(self._profile) - 2)
        share = (place - before)[..., None]
        pose = self._profile[before] * (1 - share) + self._profile[before + 1] * share
        pose[..., :2] += direction(pose[..., 2] + np.pi / 2) * offset[..., None]
        return pose

    def locate(self, position: FloatArray, near: float) -> tuple[float, float]:
        """The (station, offset) of `position`, looking within 15 m of station `near`. Stations count on past a lap."""
        steps = round(near / SPACING_M) + np.arange(-30, 31)
        steps = steps if self.closed else steps.clip(0, len(self.points) - 1)
        step = steps[((self.points[steps % len(self.points)] - position) ** 2).sum(axis=1).argmin()]
        along, offset = to_ego_frame(position, self._profile[step % len(self.points)])
        return float(step * SPACING_M + along), float(offset)


def procedural_road(rng: np.random.Generator, length: float, cruise_speed: float) -> Road:
    """Straights, sweeping bends and, where traffic is slow, street corners."""
    winding = rng.uniform(0.2, 1.0)
    pieces: list[FloatArray] = []
    heading = 0.0
    while sum(map(len, pieces)) * SPACING_M < length:
        straight = rng.exponential(3.0 * cruise_speed / winding) + 5
        pieces.append(np.full(round(straight / SPACING_M), rng.normal(0, 0.0008)))
        if cruise_speed < 15 and rng.random() < 0.35:
            radius, turn = rng.uniform(8, 24), rng.uniform(1.0, 1.8)
        else:
            radius, turn = max(25.0, cruise_speed**2 / 4) * np.exp(rng.uniform(0, 1.8)), rng.uniform(0.15, 0.9)
        # Bends lean back towards the first heading, so that the road does not cross itself.
        side = -np.sign(heading) if abs(heading) + turn > 2.2 else rng.choice([-1.0, 1.0])
        pieces.append(np.full(round(radius * turn / SPACING_M), side / radius))
        heading += side * turn
    curvature = gaussian_filter1d(np.concatenate(pieces), (2 + 0.25 * cruise_speed) / SPACING_M)
    yaw = rng.uniform(-np.pi, np.pi) + np.cumsum(curvature[: round(length / SPACING_M)]) * SPACING_M
    return Road(np.cumsum(direction(yaw), axis=0) * SPACING_M)


def read_road(path: Path, scale: float = 1.0) -> Road:
    """A centre line from a CSV with x and y in metres, or the first LineString of a GeoJSON file."""
    if path.suffix.lower() in (".geojson", ".json"):
        points = _line_string(path)
    else:
        table = read_table(path, required=["x", "y"])
        points = np.column_stack([table.numbers("x"), table.numbers("y")])
        if (row := first_true(~np.isfinite(points).all(axis=1))) is not None:
            raise InputError(f"{table.place(row)}: x or y is missing or not finite. Fill it in or delete the row.")
    try:
        return Road.from_centre_line(points * scale)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _line_string(path: Path) -> FloatArray:
    document = read_json(path)
    try:
        shapes = (feature.get("geometry", feature) for feature in document.get("features", [document]))
        line = next(shape["coordinates"] for shape in shapes if shape and shape["type"] == "LineString")
        angles = np.radians(np.array(line, dtype=float)[:, :2])
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, StopIteration):
        raise InputError(f"{path}: holds no LineString of longitudes and latitudes. Export the line as one.") from None
    return (angles - angles[0]) * [np.cos(angles[0, 1]), 1.0] * _EARTH_RADIUS_M
