"""A map of remembered drives: chains of keyframes, with the metres between them."""

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from PIL import ImageOps

from data_builders.arguments import setting
from data_builders.errors import InputError
from data_builders.files.frames import Frame, as_frame, decode
from data_builders.geometry import FloatArray, IntArray
from data_builders.places.axis import SAME_VIEW, Axis, require_metres
from data_builders.places.changes import ChangeDetector, ChangeModel
from data_builders.places.descriptors import EDGES_SIZE, PlaceDescriptor
from data_builders.places.keyframes import Keyframe
from data_builders.places.localizer import Fix, Localizer
from data_builders.places.nearest import EXACT_UP_TO, Graph, Search, top_rows
from data_builders.places.row_queue import RowQueue
from data_builders.places.shift import edge_spectrum, fit_field_of_view, picture_likeness, shear_between, shift_between
from data_builders.places.whitening import Whitening
from data_builders.progress import notices

_SAMPLE = 192
_DISTINCT, _LEAST_RATED = 0.6, 8
_NEARER = 0.11  # the share of a frame that is cut from each side
SAME_PICTURE = 0.3  # of the way from chance to identity
_DESCRIBED_AT_ONCE = 16
_TELLING_TURNS = (0.04, 0.45)  # radians: less is lost in the noise, and after more two views share too little


def describe_frames(descriptor: PlaceDescriptor, frames: Sequence[Frame], views: int = 1) -> FloatArray:
    """(frames, views, size)"""
    batches = [frames[start : start + _DESCRIBED_AT_ONCE] for start in range(0, len(frames), _DESCRIBED_AT_ONCE)]
    return np.concatenate([descriptor.views([decode(frame) for frame in batch], views) for batch in batches or [[]]])


def rate_map(places: "PlaceMap | None") -> float | None:
    """The distinctness of a new map, with a notice if it is poor."""
    share = None if places is None else places.distinctness()
    if places is not None and share is not None and share < _DISTINCT:
        remedy = "a camera that sees more of the surroundings may help"
        if places.descriptor.backbone is None:
            remedy = f"try {setting('backbone', 'facebook/dinov2-small')}"
        notices.warning("Only %.0f%% of these places stand out from the others: %s.", 100 * share, remedy)
    return share


class PlaceMap:
    """Remembered frames in the order in which they were driven. Any number of localizers can share one.

    `vectors` are the keyframes' descriptors. A knowledge base passes the `whitening` and `search` of its index.
    With no `search`, a large map builds an HNSW graph, and a small or growing one is searched exactly, since that never
    holds up a control step. With `always_hnsw`, the map keeps a graph of all its keyframes at every size.
    """

    def __init__(
        self,
        descriptor: PlaceDescriptor,
        keyframes: Sequence[Keyframe],
        vectors: FloatArray,
        whitening: Whitening | None = None,
        search: Search | None = None,
        always_hnsw: bool = False,
    ) -> None:
        self.descriptor, self.keyframes = descriptor, list(keyframes)
        self.forgotten = 0
        """How many keyframes have been dropped from the start."""
        self._search: Search | None = None
        self._graph: Graph | None = None
        self._keeps_graph = always_hnsw and search is None
        self._spectrum = lru_cache(256)(lambda image: edge_spectrum(decode(image)))
        self.fit(vectors, whitening or Whitening.fit(vectors))
        if search is not None or (len(self) > EXACT_UP_TO and not always_hnsw):
            self._search, self._indexed = search or Graph.of(self.keys).search, len(self)

    def fit(self, vectors: FloatArray, whitening: Whitening) -> None:
        """Whiten all keyframes, and measure from them how the view changes along a drive."""
        self.whitening, self._keys = whitening, RowQueue(whitening(vectors))
        self._search, self._indexed = None, 0
        if self._keeps_graph:
            self._graph, self._graph_start = Graph.of(self.keys), self.forgotten
        self._changed()
        follows = np.array([keyframe.follows for keyframe in self.keyframes])
        similarities = self._similarities_along(np.cumsum(~follows))
        if len(self) <= _SAMPLE:  # measuring it takes some 50 ms, so a map that has grown keeps what it found
            vars(self).pop("field_of_view", None)
        self._usual_change = 1 - similarities[1]
        self.frames = Axis(np.diff([keyframe.frame for keyframe in self.keyframes], prepend=0), follows, similarities)
        metres = np.array([keyframe.progress for keyframe in self.keyframes], float)
        self.metres = Axis(metres, follows, similarities) if np.isfinite(metres[follows]).all() else None

    def _changed(self) -> None:
        for name in ("sample", "_poses", "_numbers"):
            vars(self).pop(name, None)

    @classmethod
    def from_frames(
        cls,
        frames: Mapping[str, Sequence[Any]],
        travelled: Mapping[str, Sequence[float | None] | None] | None = None,
        backbone: str | None = None,
        device: Any = "cpu",
    ) -> "PlaceMap":
        """Make a map of some drives.

        Args:
            frames: for each drive's name, its frames in order: paths, PIL images or uint8 RGB arrays.
            travelled: for each drive, the metres since the frame before, one for each frame. The first is not read.
            backbone: a pretrained image model, by Hub id or folder, that adds to the default descriptor.
            device: where the backbone runs.
        """
        if not isinstance(frames, Mapping) or any(isinstance(each, str) for each in frames.values()):
            raise InputError('frames must give a list of frames for each drive, as in {"monday": frames}.')
        if travelled is not None and (not isinstance(travelled, Mapping) or travelled.keys() - frames.keys()):
            raise InputError(f"travelled must give metres for the drives that frames has: {', '.join(frames)}.")
        keyframes = []
        for drive, images in frames.items():
            images, given = list(images), (travelled or {}).get(drive)
            metres = [None] * len(images) if given is None else list(given)
            if len(metres) != len(images):
                raise InputError(f"{drive}: has {len(images)} frames and {len(metres)} distances. Give one for each.")
            for number, image in enumerate(images):
                step = require_metres(metres[number], f"{drive}: travelled[{number}]") if number else None
                keyframes.append(Keyframe(drive, number, as_frame(image), number > 0, step))
        if not keyframes:
            raise InputError("frames holds no frame. Give at least one drive with its frames.")
        descriptor = PlaceDescriptor.load(backbone, device)
        return cls(descriptor, keyframes, describe_frames(descriptor, [k.image for k in keyframes if k.image])[:, 0])

    def __len__(self) -> int:
        return len(self.keyframes)

    @property
    def keys(self) -> FloatArray:
        """(keyframes, size): unit vectors whose dot product is the similarity. Zero for no picture."""
        return self._keys.rows

    def localizer(self) -> Localizer:
        """Return a new localizer on this map, which does not know yet where it is."""
        return Localizer(self)

    @cached_property
    def change_model(self) -> ChangeModel:
        """What ordinary differences look like on this map. It is measured at first use."""
        return ChangeModel(self)

    def change_detector(self) -> ChangeDetector:
        """Return a new detector of what has changed since this map's drives. It does not know yet where it is."""
        return ChangeDetector(self.change_model)

    @cached_property
    def _numbers(self) -> dict[tuple[str, int], int]:
        return {(keyframe.drive, keyframe.frame): number for number, keyframe in enumerate(self.keyframes)}

    def number_of(self, fix: Fix) -> int:
        """Return the number of the keyframe that a localizer on this map gave."""
        return self._numbers[fix.drive, fix.frame]

    def append(self, keyframe: Keyframe, vector: FloatArray, keep: int) -> None:
        """Add a keyframe under the whitening that the map has, and keep the last `keep`. Its localizers go on."""
        self._keys.append(self.whitening(vector), keep)
        self.frames.extend(keyframe.frame - self.keyframes[-1].frame, keyframe.follows, keep)
        if keyframe.follows and keyframe.travelled is None:
            self.metres = None
        if self.metres is not None:
            self.metres.extend(keyframe.progress or 0.0, keyframe.follows, keep)
        self.keyframes.append(keyframe)
        self.forgotten += max(0, len(self) - keep)
        del self.keyframes[:-keep]
        if self._graph is not None:
            self._graph.add(self.forgotten - self._graph_start + len(self) - 1, self.keys[-1])
            while len(self._graph) > keep:
                self._graph.drop_oldest()
        self._changed()

    def _similarities_along(self, chains: IntArray) -> FloatArray:
        """The usual similarity of keyframes that are 0, 1, 2 ... apart. It never rises."""
        usual = [1.0]
        while usual[-1] > SAME_VIEW and len(usual) < 64:
            starts = self.sample[self.sample + len(usual) < len(self)]
            starts = starts[chains[starts] == chains[starts + len(usual)]]
            pairs = (self.keys[starts] * self.keys[starts + len(usual)]).sum(axis=1)
            usual.append(min(usual[-1] - 1e-6, float(np.median(pairs)) if len(pairs) else 0.0))
        return np.array(usual)

    @cached_property
    def sample(self) -> IntArray:
        """Keyframes from all over the map, against which a query learns what a chance match looks like."""
        # Steps of the golden ratio cover a drive evenly, and never keep time with its laps.
        spread = np.arange(_SAMPLE) * 0.6180339887 % 1 * len(self)
        rows = np.arange(len(self)) if len(self) <= _SAMPLE else np.unique(spread.astype(int))
        return rows[self.keys[rows].any(axis=1)]

    def liveliness(self, keyframes: IntArray) -> FloatArray:
        """How fast the view changed at each, from 0 where the vehicle stood to 1 for the usual rate or more."""
        change = 1 - (self.keys[keyframes] * self.keys[keyframes - 1]).sum(axis=1)
        return (change / self._usual_change).clip(0, 1)

    def nearest(self, query: FloatArray, count: int) -> IntArray:
        """About the `count` keyframes that are most like `query`."""
        if self._graph is not None:
            return self._graph.search(query, count) - (self.forgotten - self._graph_start)
        recent = self._indexed + top_rows(self.keys[self._indexed :] @ query, count)
        return recent if self._search is None else np.concatenate([self._search(query, count), recent])

    @cached_property
    def _poses(self) -> FloatArray:
        return np.array([(*(keyframe.pose or (np.nan,) * 3), keyframe.reach) for keyframe in self.keyframes])

    def closeness(self, pose: FloatArray) -> FloatArray:
        """For each keyframe, from 0 to 1: how nearly it was at `pose` (x, y, yaw), and in that direction."""
        x, y, yaw, reach = self._poses.T
        distance = np.hypot(x - pose[0], y - pose[1]) / reach
        return np.nan_to_num(np.exp(-(distance**2) / 2) * np.cos(yaw - pose[2]).clip(0) ** 4)

    def metres_past(self, position: float) -> float:
        """How far `position` lies beyond its nearest keyframe. 0 for a map with no odometry."""
        if self.metres is None:
            return 0.0
        return float(self.metres.at(np.array([position]))[0] - self.metres.values[round(position)])

    def familiarity(self, vector: FloatArray) -> float:
        """How much of what all its frames share is in `vector` too: about 1 for their camera and surroundings."""
        shared = self.whitening.mean[:EDGES_SIZE]
        return float(vector[:EDGES_SIZE] @ shared / (shared @ shared + 1e-9))

    def shift_from(self, keyframe: int, spectrum: FloatArray | None) -> float | None:
        """How far right things stand in the frame with that `edge_spectrum`. None if either has no picture."""
        image = self.keyframes[keyframe].image
        return None if spectrum is None or image is None else shift_between(spectrum, self._spectrum(image))

    def shear_from(self, keyframe: int, spectrum: FloatArray, shift: float) -> tuple[float, float]:
        """As `shear_between`. It is positive if the frame with that `edge_spectrum` was taken left of the keyframe."""
        return shear_between(spectrum, self._spectrum(self.keyframes[keyframe].image), shift)

    @cached_property
    def likeness_by_chance(self) -> float:
        """What even unlike frames of this camera have in common, as a bonnet gives them."""
        images = [image for row in self.sample[:: len(self.sample) // 24 + 1] if (image := self.keyframes[row].image)]
        pairs = zip(images, images[len(images) // 2 :] + images, strict=False)
        return float(np.percentile([picture_likeness(*map(self._spectrum, pair)) for pair in pairs] or [1.0], 20))

    def match_between(self, spectrum: FloatArray, other: FloatArray) -> float:
        """Compare two frames edge by edge. Return 0 for what chance gives this camera, and 1 for the same picture."""
        return (picture_likeness(spectrum, other) - self.likeness_by_chance) / (1 - self.likeness_by_chance + 1e-6)

    def picture_match(self, keyframe: int, spectrum: FloatArray) -> float:
        """Return `match_between` a frame and a keyframe, or 0 if that has no picture."""
        image = self.keyframes[keyframe].image
        return 0.0 if image is None else self.match_between(spectrum, self._spectrum(image))

    def is_same_picture(self, keyframe: int, spectrum: FloatArray) -> bool:
        """A check of a match. It holds on a featureless road too, where whitening leaves only noise."""
        return self.picture_match(keyframe, spectrum) > SAME_PICTURE

    def show_the_same(self, keyframe: int, other: int) -> bool:
        """Whether two keyframes pass `is_same_picture`."""
        image = self.keyframes[other].image
        return image is not None and self.is_same_picture(keyframe, self._spectrum(image))

    @cached_property
    def field_of_view(self) -> float:
        """The radians of turning, by this vehicle's own odometry, that shift its view by one width."""
        pairs = [(self.keyframes[number], self.keyframes[number - 1]) for number in self.sample.tolist() if number]
        turns = [
            (after.image, before.image, after.turned)
            for after, before in pairs
            if before.image and after.turned and _TELLING_TURNS[0] < abs(after.turned) < _TELLING_TURNS[1]
        ]
        some = turns[:: len(turns) // 32 + 1]
        return fit_field_of_view((self._spectrum(after), self._spectrum(before), turn) for after, before, turn in some)

    def distinctness(self) -> float | None:
        """The share of keyframes that match far better than by chance when seen from a little nearer.

        It is low where places look alike. It cannot foresee another day's changes. None for a map of few pictures.
        """
        rows = [row for row in self.sample[:: len(self.sample) // 48 + 1].tolist() if self.keyframes[row].image]
        if len(rows) < _LEAST_RATED:
            return None
        images = [decode(image) for row in rows if (image := self.keyframes[row].image)]
        asked = self.whitening(self.descriptor([ImageOps.fit(image, image.size, bleed=_NEARER) for image in images]))
        chance = asked @ self.keys[self.sample].T
        deviation = 1.48 * np.median(abs(chance - np.median(chance)))
        return float(((asked * self.keys[rows]).sum(axis=1) > np.median(chance) + 3 * deviation).mean())
