"""Learning where the ground is from a taught drive: its later frames show the ground ahead, moved as odometry says."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import minimize

from data_builders.files.frames import Frame, decode
from data_builders.geometry import FloatArray, direction, unit_rows
from data_builders.perception.ground import Ground, Mounting
from data_builders.places.keyframes import Keyframe
from data_builders.places.place_map import PlaceMap

_WIDTH, _PAIRS = 160, 30
# The ground is sampled along lines that run straight ahead. A depth is a share of the way from horizon to bottom.
_SIDEWAYS, _DEPTHS = np.meshgrid(np.linspace(-0.45, 0.45, 22), np.linspace(0.3, 0.95, 10), indexing="ij")
_HORIZONS, _HEIGHTS = np.linspace(0.25, 0.64, 14), np.geomspace(0.12, 1.5, 16)  # the second in view lengths
_LEAST_AGREEMENT = 0.2  # a bare floor, or odometry that is only nominal, gives less
_FIRST_STEPS = Mounting(0.12, 0.02, 0.4, 0.12, 0.015)
_PULL = Mounting(0.0, 0.0, 0.03, 0.2, 5.0)  # towards the defaults, for what only bends can show


def poses_along(keyframes: Sequence[Keyframe]) -> FloatArray:
    """Return (n, 3): the poses of consecutive keyframes by odometry, seen from the first."""
    metres, turns = np.array([(0, 0), *((k.gear * (k.travelled or 0), k.turned or 0) for k in keyframes[1:])], float).T
    yaws = turns.cumsum()
    return np.column_stack([(metres[:, None] * direction(yaws - turns / 2)).cumsum(axis=0), yaws])


def _texture(frame: Frame, size: tuple[int, int]) -> FloatArray:
    grey = np.log(np.asarray(decode(frame).convert("L").resize(size), np.float32) + 16)
    detail = gaussian_filter(grey, 0.8) - gaussian_filter(grey, 3)
    return detail / (np.sqrt(gaussian_filter(detail**2, 4)) + 0.01)


@dataclass(frozen=True, eq=False)
class _Pairs:
    textures: FloatArray
    """(2, pairs, height, width): of the earlier frames, and of the later ones."""
    moves: FloatArray
    """(pairs, 3): each later pose, seen from the earlier one."""

    def _sampled(self, which: int, places: FloatArray) -> FloatArray:
        _, count, height, width = self.textures.shape
        numbers = np.broadcast_to(np.arange(count)[:, None], (count, places.shape[-2]))
        rows, columns = (np.broadcast_to(places[..., axis], numbers.shape) for axis in (1, 0))
        where = np.nan_to_num([numbers, rows * height - 0.5, columns * width - 0.5], nan=-9)
        return map_coordinates(self.textures[which], where, order=1)

    def agreement(self, mounting: Mounting) -> float:
        """Return the mean correlation between the ground of each later frame and that ground in the earlier one."""
        _, count, height, width = self.textures.shape
        ground, down = mounting.ground(width / height), mounting.horizon + _DEPTHS * (1 - mounting.horizon)
        places = np.stack([mounting.centre + _SIDEWAYS * _DEPTHS, down], axis=2).reshape(-1, 2)
        (forward, left), yaws = ground.from_frame(places).T[..., None], self.moves[:, None, 2]
        before = self.moves[:, None, :2] + forward * direction(yaws) + left * direction(yaws + np.pi / 2)
        lines = np.reshape(
            [self._sampled(0, ground.to_frame(before)), self._sampled(1, places)], (2, count, *down.shape)
        )
        # A lane's markings and a bonnet look the same however far the vehicle has come.
        lines -= lines.mean(axis=3, keepdims=True)
        lines -= lines.mean(axis=1, keepdims=True)
        return float(unit_rows(lines.reshape(2, count, -1)).prod(axis=0).sum(axis=1).mean())

    def agreement_at_rest(self, mounting: Mounting) -> float:
        """Return what `agreement` gives with no motion, as on a bare road that looks the same from frame to frame."""
        return max(0.0, replace(self, moves=self.moves * [0, 0, 1]).agreement(mounting))


def _pairs_of(places: PlaceMap) -> _Pairs | None:
    """Frames are up to four keyframes apart while they share their view, so that a tiled floor fits one scale only."""
    assert places.metres is not None
    frames, moves = [], list[FloatArray]()
    furthest = min(max(round(1.5 * places.metres.view_length / places.metres.spacing), 1), 4)
    for number, start in enumerate(np.random.default_rng(0).permutation(places.sample).tolist()):
        stretch = places.keyframes[start : start + 2 + number % furthest]
        is_driven = all(each.follows and each.gear > 0 and each.turned is not None for each in stretch[1:])
        if len(moves) < _PAIRS and is_driven and stretch[0].image and stretch[-1].image:
            move = poses_along(stretch)[-1]
            if move[0] > places.metres.spacing / 3 and abs(move[2]) < 0.4:
                frames.append((stretch[0].image, stretch[-1].image))
                moves.append(move)
    if not frames:
        return None
    width, height = decode(frames[0][0]).size
    size = _WIDTH, max(8, round(_WIDTH * height / width))
    return _Pairs(np.swapaxes([[_texture(frame, size) for frame in pair] for pair in frames], 0, 1), np.array(moves))


def _best_fit(pairs: _Pairs, view_length: float) -> Mounting:
    def cost(values: Sequence[float]) -> float:
        return float(np.dot(_PULL, np.subtract(values, Mounting(0.0)) ** 2)) - pairs.agreement(Mounting(*values))

    start = np.array(min((Mounting(*pair) for pair in product(np.log(view_length * _HEIGHTS), _HORIZONS)), key=cost))
    options = {"initial_simplex": np.vstack([start, start + np.diag(_FIRST_STEPS)]), "maxfev": 200}
    return Mounting(*minimize(cost, start, method="Nelder-Mead", options=options).x.tolist())


def fit_ground(places: PlaceMap) -> Ground | None:
    """Return where the ground is in a map's frames. None if it has no odometry, or if the ground cannot be followed."""
    if places.metres is None or (pairs := _pairs_of(places)) is None:
        return None
    mounting, (height, width) = _best_fit(pairs, places.metres.view_length), pairs.textures.shape[2:]
    is_followed = pairs.agreement(mounting) - pairs.agreement_at_rest(mounting) >= _LEAST_AGREEMENT
    return mounting.ground(width / height) if is_followed else None
