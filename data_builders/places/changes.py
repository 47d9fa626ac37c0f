"""Change detection: what a frame shows that the remembered frames of its place do not."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from scipy import ndimage
from scipy.spatial.distance import cdist

from data_builders.drives.obstacles import Obstacle
from data_builders.files.frames import BytesFrame, Frame, as_frame, decode, encode, is_jpeg
from data_builders.geometry import FloatArray, unit_rows
from data_builders.places.keyframes import KeyframeMap, axis_of
from data_builders.places.localizer import KNOWN_FROM, Fix, Localizer
from data_builders.places.patches import Patches, built_in_patches, nearest_distances
from data_builders.places.shift import edge_spectrum


@dataclass(frozen=True)
class ChangeSettings:
    """No field is a distance between descriptors. Those are measured on the map, so these hold for any camera.

    They were chosen on a real corridor, and on simulated rooms and streets.
    """

    references: tuple[float, ...] = (0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0)
    """Where the remembered frames are taken from, in view lengths from the place. The localizer may be that far off."""
    samples: int = 32
    left_out: float = 0.75
    """For ordinary differences, that many keyframes are compared with frames this many view lengths away."""
    margin: float = 1.5
    """A change differs this many times more than the most unlike part of such a keyframe usually does."""
    least_level: float = 0.5
    """A frame that matches better than this share of what is usual does not make the detector any keener."""
    outline: float = 0.6
    """A change takes in the cells around its peak that differ by this share of the threshold."""
    stands_out: float = 2.5
    """A change differs this many times more than nine tenths of the rest of its frame, which light may have changed."""
    shown: float = 0.5
    hidden: float = 0.2
    """Most of a frame is hidden if one side's edges correlate so well with the remembered ones, and those of the middle
    by less than this share of that."""
    least_cells: int = 3
    """Of a change's width and height. A sideways offset brings narrower strips into view."""
    least_aloft: float = 0.02
    """The least share of the frame for a change in its upper half, where nothing stands on the ground."""
    gone: float = 0.6
    """Something has gone if today's cells are this much more like those beside them than the remembered ones were."""


CHANGES = ChangeSettings()
_SMOOTHING = 0.6  # cells
_LEAST_UNEXPLAINED = 0.2  # of a distance, so that a plain scene still shows what is usual
_NEARER = 0.04  # the share that is cut from each side of a keyframe that has no neighbours


def _with_coarse_colour(image: Image.Image) -> Image.Image:
    """Return the frame with thin things as faded as in a JPEG file, which holds colour at half the resolution."""
    return decode(BytesFrame(encode(image, "JPEG", quality=100, subsampling=2)))


def _in_view(now: FloatArray, then: FloatArray) -> slice:
    """Return the columns by which to judge a frame: all of them, unless the remembered picture shows at one side alone.

    Something that is very near hides most of the frame, and would otherwise be taken for the usual state of things.
    """
    edges, width = np.diff([now, then], axis=1), now.shape[1] // 8 + 1  # light leaves the steps between rows in place

    def likeness(columns: slice) -> float:
        return float(unit_rows(edges[:, :, columns].reshape(2, -1)).prod(axis=0).sum())

    side = max(slice(None, width), slice(-width, None), key=likeness)
    is_hidden = likeness(slice(2 * width, -2 * width)) < CHANGES.hidden * likeness(side)
    if not is_hidden or likeness(side) <= CHANGES.shown:
        return slice(None)
    # A thing at the side may match by chance. The part that asks for the lesser change of light is the one to trust.
    return min(side, slice(None), key=lambda columns: float(np.linalg.norm(_light(now - then, columns)[-1, 0])))


def _light(differences: FloatArray, in_view: slice) -> FloatArray:
    """Return what the light has done to each cell. The upper half may have changed as the sky did, or as the ground."""
    half, seen = len(differences) // 2, differences[:, in_view]
    ground, sky = (np.median(part, axis=(0, 1)) for part in (seen[half:], seen[: half // 2 + 1]))
    is_sky = np.linalg.norm(differences - sky, axis=2) < np.linalg.norm(differences - ground, axis=2)
    is_sky[half:] = False
    return np.where(is_sky[..., None], sky, ground)


class _Comparison(NamedTuple):
    distances: FloatArray
    """(rows, columns): from each of today's cells to the remembered frames."""
    now: FloatArray
    then: FloatArray
    """The cells of today's frame, and those of the first remembered one as they would look today."""
    in_view: slice


def _compared(patches: Patches, remembered: Sequence[Patches], shifts: Sequence[float]) -> _Comparison:
    then = remembered[0].shifted_cells(shifts[0])
    in_view = _in_view(patches.cells, then)
    light = _light(patches.cells - then, in_view)
    distances = nearest_distances(patches.cells - light, remembered, shifts)
    unexplained = np.maximum(distances - patches.sampling_error, _LEAST_UNEXPLAINED * distances)
    return _Comparison(unexplained.astype(np.float32), patches.cells, then + light, in_view)


def _is_large_enough(region: np.ndarray) -> bool:
    is_aloft = not region[len(region) // 2 + 1 :].any()
    sides = region.any(axis=0).sum(), region.any(axis=1).sum()
    return min(sides) >= CHANGES.least_cells and not (is_aloft and region.mean() < CHANGES.least_aloft)


def _contrast(compared: _Comparison, usual: FloatArray) -> FloatArray:
    """Return by how much each cell exceeds the frame's median, when each is measured by what is usual there."""
    relative = ndimage.gaussian_filter(compared.distances / usual, _SMOOTHING, mode="nearest")
    level = float(np.median(relative[:, compared.in_view]))
    return (relative - level) / max(level, CHANGES.least_level)


def _oddness(cells: FloatArray, region: np.ndarray) -> FloatArray:
    """Return how unlike each cell of a region is to the cells beside the region."""
    beside, rows = ~ndimage.binary_dilation(region), np.flatnonzero(region.any(axis=1))
    distances = [cdist(cells[row, region[row]], cells[row, beside[row]]) for row in rows]
    return np.concatenate([each.min(axis=1) if each.size else np.zeros(len(each)) for each in distances])


def _obstacle(region: np.ndarray, peak: float, size: tuple[int, int]) -> Obstacle:
    rows, columns = np.flatnonzero(region.any(axis=1)), np.flatnonzero(region.any(axis=0))
    counts, lowest = np.array(region.shape[::-1]), len(region) - region[::-1, columns].argmax(axis=0)
    corners = np.array([[columns[0], rows[0]], [columns[-1] + 1, rows[-1] + 1]]) / counts * size
    left, top, right, bottom = corners.ravel().tolist()
    foot = np.column_stack([columns + 0.5, lowest - 0.5]) / counts
    return Obstacle((left, top, right, bottom), peak / (1 + peak), foot=foot)


class ChangeModel:
    """Knows how much the frames of one place ordinarily differ on a map. Any number of threads can share one."""

    def __init__(self, places: KeyframeMap) -> None:
        self.places, self._axis = places, axis_of(places)
        self._patches_of: Callable[[Frame], list[Patches]] = lru_cache(64)(self._describe)
        rows = places.sample[:: len(places.sample) // CHANGES.samples + 1].tolist()
        found = [self._left_out(row, frame) for row in rows if (frame := places.keyframes[row].image) is not None]
        high = np.quantile([each.distances for each in found] or np.ones((1, 1, 1)), 0.9, axis=0)
        self._usual = ndimage.gaussian_filter(high, len(high) / 15, mode="nearest") + high.mean() + 1e-3
        peaks = [_contrast(each, self._usual).max() for each in found]
        self._threshold = CHANGES.margin * (1 + float(np.median(peaks or [0.0]))) - 1

    def _describe(self, frame: Frame) -> list[Patches]:
        image = decode(frame)
        return [built_in_patches(image), *self.places.descriptor.backbone_patches(image)]

    def _frames_at(self, position: float, view_lengths: Sequence[float]) -> dict[int, Frame]:
        """Return the keyframes that lie so far along the drive. Those not at 0 are a keyframe or more away."""
        axis, lengths = self._axis, np.array(view_lengths)
        steps = np.sign(lengths) * np.maximum(abs(lengths) * axis.view_length, axis.spacing)
        positions, is_on_map = axis.positions(axis.at(np.array([position])) + steps)
        numbers = np.rint(positions[is_on_map]).astype(int).tolist()
        return {number: frame for number in numbers if (frame := self.places.keyframes[number].image) is not None}

    def _compare(self, image: Image.Image, frames: dict[int, Frame]) -> _Comparison:
        """Compare a frame with those keyframes. A backbone tells whether a thing is new, and colour and edges where."""
        alike = _with_coarse_colour(image) if is_jpeg(next(iter(frames.values()))) else image
        kinds = [built_in_patches(alike), *self.places.descriptor.backbone_patches(image)]
        spectrum = edge_spectrum(image)
        shifts = [self.places.shift_from(number, spectrum) or 0.0 for number in frames]
        remembered = zip(*map(self._patches_of, frames.values()), strict=True)
        built_in, *others = (_compared(now, then, shifts) for now, then in zip(kinds, remembered, strict=True))
        distances = built_in.distances
        for by_backbone in others:
            finer = Image.fromarray(by_backbone.distances).resize(distances.shape[::-1], Image.Resampling.BILINEAR)
            distances = np.sqrt(distances + distances.mean()) * np.asarray(finer)
        return built_in._replace(distances=distances)

    def _left_out(self, number: int, frame: Frame) -> _Comparison:
        """Return how far a keyframe is from those before and after it, or with none from itself seen from nearer."""
        image, others = decode(frame), self._frames_at(number, (-CHANGES.left_out, CHANGES.left_out))
        if len(others) < 2 or number in others:
            image, others = ImageOps.fit(image, image.size, bleed=_NEARER), {number: frame}
        return self._compare(image, others)

    def changes(self, image: Image.Image, position: float) -> list[Obstacle]:
        """Return what is new in a frame that was taken at that position on the map, the strongest first."""
        if not (frames := self._frames_at(position, CHANGES.references)):
            return []
        compared = self._compare(image, frames)
        contrast = _contrast(compared, self._usual) / self._threshold
        labels, _ = ndimage.label(contrast > CHANGES.outline)
        regions = [labels == label for label in np.unique(labels[contrast > 1])]
        found, is_rest = [], np.ones(contrast.shape, bool)
        for region in sorted(regions, key=lambda region: -contrast[region].max()):
            peak = float(contrast[region].max())
            is_rest &= ~ndimage.binary_dilation(region)
            if is_rest.any() and peak < CHANGES.stands_out * np.quantile(contrast[is_rest], 0.9):
                break
            is_odd, was_odd = (
                contrast[region] ** 2 @ _oddness(cells, region) for cells in (compared.now, compared.then)
            )
            if _is_large_enough(region) and is_odd >= CHANGES.gone * was_odd:
                found.append(_obstacle(region, peak, image.size))
        return found


class ChangeDetector:
    """Is called with each frame of a drive in turn. It localizes by itself."""

    def __init__(self, model: ChangeModel) -> None:
        self._model = model
        self.reset()

    def reset(self) -> None:
        """Forget where the camera was."""
        self._localizer = Localizer(self._model.places)
        self.place: Fix | None = None
        """Where the last frame most likely was."""
        self.position: float | None = None
        """The same as a fractional keyframe number, or None if the place was not known."""

    def __call__(self, frame: Any, travelled: float | None = None) -> list[Obstacle]:
        """Return what is new in `frame`, the strongest first. It is nothing where the place is not known.

        Args:
            frame: a path, a PIL image or a uint8 RGB array.
            travelled: the metres since the frame before, if they are known.
        """
        image = decode(as_frame(frame))
        self.place = self._localizer(image, travelled)
        self.position = self._localizer.place()[0] if self.place.probability >= KNOWN_FROM else None
        return [] if self.position is None else self._model.changes(image, self.position)
