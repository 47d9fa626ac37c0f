"""The commands that were given at the place where the localizer puts the vehicle. All controls here are normalised."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from data_builders.drives.windows import Window
from data_builders.geometry import FloatArray, IntArray
from data_builders.knowledge.own_answer import Moments
from data_builders.places.descriptors import PlaceDescriptor
from data_builders.places.growing import GrowingMap
from data_builders.places.keyframes import Keyframe
from data_builders.places.localizer import Belief
from data_builders.places.place_map import PlaceMap

_NEARBY_FRAMES = 30
"""The last few metres look like this spot and say nothing of what follows, so they count as a query's own answer."""
_ALIKE = 0.02  # commands that are nearer than this count as one opinion
_SLOPES, _FIT_ON = np.linspace(0, 1, 21), 512
_LOST_TO_SURE, _BESIDE_A_NETWORK = np.array([0.0, 0.1]), np.array([0.85, 0.97])
"""The probabilities over which remembered commands take over: from a mere constant, and from a network that steers.
Like bends of other circuits often reach 0.9, while the true place nearly always has over 0.97."""
_CERTAIN = (0.97, 0.995)
_SAME_BEND = (0.25, 0.4)  # the pictures of such like bends seldom match better than the second of these


def towards_median(weights: FloatArray, commands: FloatArray) -> FloatArray:
    """Weights (..., k) whose mean of `commands` (..., k, 2) is their median under `weights` (Weiszfeld).

    A person steers in jerks, so one remembered command may be far from all the others at that place.
    """
    shares = weights / weights.sum(axis=-1, keepdims=True)
    for _ in range(10):
        centre = (shares[..., None] * commands).sum(axis=-2, keepdims=True)
        shares = weights / np.sqrt(((commands - centre) ** 2).sum(axis=-1) + _ALIKE**2)
        shares /= shares.sum(axis=-1, keepdims=True).clip(1e-30)
    return shares


def calibration(predictions: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For v and w, the slope and the offset that take the network's predictions nearest to a vehicle's commands.

    The slope is near 1 for the kind of vehicle that it was trained on, and 0 where it is of no use.
    """
    rows = np.unique(np.linspace(0, len(targets) - 1, _FIT_ON).astype(int))
    left = targets[rows] - _SLOPES[:, None, None] * predictions[rows]
    offsets = np.median(left, axis=1)
    best = abs(left - offsets[:, None]).mean(axis=1).argmin(axis=0)
    return _SLOPES[best], offsets[best, [0, 1]]


def keyframe_of(window: Window, before: Window | None) -> Keyframe:
    follows, travelled, turned, gear = False, None, None, 1
    if before is not None and before.drive == window.drive and 0 < window.frame - before.frame <= _NEARBY_FRAMES:
        follows = True
        if window.time is not None and before.time is not None:
            v, w = (np.add(window.target, before.target) / 2 * (window.time - before.time)).tolist()
            travelled, turned, gear = abs(v), w, -1 if v < 0 else 1
    return Keyframe(window.drive, window.frame, window.frames[-1], follows, travelled, window.time, turned, gear=gear)


def keyframes_of(windows: Sequence[Window]) -> list[Keyframe]:
    """For windows in the order of their drives and frames."""
    return [keyframe_of(*pair) for pair in zip(windows, [None, *windows[:-1]], strict=True)]


@dataclass(frozen=True, eq=False)
class RecalledCommand:
    command: FloatArray
    keyframes: IntArray
    shares: FloatArray
    """Each keyframe's. The rest is that of the network, calibrated to this memory's vehicle."""


@dataclass(frozen=True, eq=False)
class PlaceMemory:
    """For each keyframe of a map: its window, what the network predicted there, and what was commanded."""

    places: PlaceMap
    windows: Sequence[Window]
    predictions: FloatArray
    targets: FloatArray
    moments: Moments

    def own_answer(self, drive: str, frame: int) -> IntArray:
        return self.moments.overlapping(drive, frame, _NEARBY_FRAMES)

    @cached_property
    def _calibration(self) -> tuple[FloatArray, FloatArray]:
        return calibration(self.predictions, self.targets)

    def recall(
        self, belief: Belief, probability: float, prediction: FloatArray, count: int, match: float = 1.0
    ) -> RecalledCommand:
        """The command never leaves the range of those that are remembered.

        `match` is how well the frame fits its likeliest keyframe edge by edge, if that was checked.
        """
        slope, offset = self._calibration
        command, rows = slope * prediction + offset, belief.keyframes[:count]
        shares: FloatArray = np.zeros(0)
        if len(rows):
            # Where the network is of use, it sees the car drift and steers back, which no remembered command can.
            # Speed belongs to the place alone, once it is certain that this is no mere like bend of another circuit.
            slope = slope * [np.interp(probability, _CERTAIN, [1, 0]), 1]
            commands = self.targets[rows] + slope * (prediction - self.predictions[rows])
            lost_to_sure = _LOST_TO_SURE + slope[1] * (_BESIDE_A_NETWORK - _LOST_TO_SURE)
            doubt = slope[1] * np.interp(match, _SAME_BEND, [1, 0])
            shares = (
                (1 - doubt)
                * np.interp(probability, lost_to_sure, [0, 1])
                * towards_median(belief.weights[:count], commands)
            )
            command = command + shares @ (commands - command)
        return RecalledCommand(command.clip(self.targets.min(axis=0), self.targets.max(axis=0)), rows, shares)


class GrowingMemory:
    """The last `capacity` windows of a stream."""

    def __init__(self, descriptor: PlaceDescriptor, capacity: int) -> None:
        self._map, self._moments = GrowingMap[Window](descriptor, capacity), Moments()
        self.windows = self._map.entries

    def add(self, window: Window, vector: FloatArray, prediction: FloatArray, target: FloatArray) -> None:
        keyframe = keyframe_of(window, self.windows[-1] if self.windows else None)
        self._map.add(window, keyframe, vector, np.concatenate([prediction, target]))
        self._moments.append(window.drive, window.frame, len(self.windows))

    def now(self) -> PlaceMemory | None:
        if self._map.places is None:
            return None
        predictions, targets = np.split(self._map.numbers, 2, axis=1)
        return PlaceMemory(self._map.places, self.windows, predictions, targets, self._moments)
