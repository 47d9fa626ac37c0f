"""Remembered traffic as a map: the tracks that passed where an agent is, in its direction and at about its speed."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from data_builders.geometry import FloatArray, IntArray, direction, wrap_angle
from data_builders.knowledge.faiss_search import NO_ROW
from data_builders.scenarios.record import TRACK_STEP_S
from data_builders.scenarios.samples import AgentSamples

_METRES_A_RADIAN, _METRES_A_MPS, _METRES_A_MPS2 = 16.0, 1.0, 4.0
"""What a difference in heading, speed and acceleration counts for, beside one in position."""
_ASIDE_M, _ALONG_M, _ALONG_S, _TURNED = 4.0, 6.0, 0.75, np.radians(45)
"""A track passed here if it is within these. Along the road, the reach grows with the agent's speed."""
_ENTRIES_A_TRACK = 5  # fetched for each track that is wanted, since a track has an entry at every stride
_QUERIES_AT_ONCE = 2048


def _speeds(history: FloatArray, back: int = 0) -> FloatArray:
    """Over 0.3 s, ending `back` steps before the present."""
    last = max(history.shape[1] - 1 - back, 1)
    first = max(last - 3, 0)
    return np.linalg.norm(history[:, last] - history[:, first], axis=1) / ((last - first) * TRACK_STEP_S)


def _states(samples: AgentSamples) -> FloatArray:
    """Points (samples, 6) between which the distance is in metres."""
    speed, pose = _speeds(samples["history"]), samples["pose"]
    gained = speed - _speeds(samples["history"], back=10)
    heading = _METRES_A_RADIAN * direction(pose[:, 2])
    return np.column_stack([pose[:, :2], heading, _METRES_A_MPS * speed, _METRES_A_MPS2 * gained])


def _steps(ids: Sequence[str]) -> FloatArray:
    """The present of each sample within its scenario, which ends its id. NaN if it does not."""
    ends = (name.rpartition("/")[2] for name in ids)
    return np.array([float(end) if end.isdecimal() else np.nan for end in ends])


def _turned(points: FloatArray, yaw: FloatArray) -> FloatArray:
    cos, sin = np.cos(yaw).astype(points.dtype), np.sin(yaw).astype(points.dtype)
    return np.stack([cos * points[..., 0] - sin * points[..., 1], sin * points[..., 0] + cos * points[..., 1]], axis=-1)


def _first_of_each(owners: IntArray) -> np.ndarray:
    """Marks, in each row, the first of each value."""
    order = np.argsort(owners, axis=1, kind="stable")
    is_first = np.empty(owners.shape, bool)
    np.put_along_axis(is_first, order, np.diff(np.take_along_axis(owners, order, 1), prepend=-2) != 0, axis=1)
    return is_first


class TrafficMemory:
    """Searches `entries` within each `place`. Those that name no place count as one."""

    def __init__(self, entries: AgentSamples) -> None:
        self.entries, self._states, self._steps = entries, _states(entries), _steps(entries["id"].tolist())
        self._scenario_numbers: dict[str, int] = {}
        self._track_numbers: dict[tuple[str, str], int] = {}
        scenarios, tracks = self._scenario_numbers, self._track_numbers
        self._scenarios = np.array([scenarios.setdefault(name, len(scenarios)) for name in entries["scenario"]])
        owners = zip(entries["scenario"], entries["track"], strict=True)
        self._tracks = np.array([tracks.setdefault(owner, len(tracks)) for owner in owners])
        self.places = set(entries["place"])
        self._trees: dict[str, tuple[IntArray, KDTree]] = {}

    def _tree(self, place: str) -> tuple[IntArray, KDTree]:
        if place not in self._trees:
            rows = np.flatnonzero(self.entries["place"] == place)
            self._trees[place] = rows, KDTree(self._states[rows])
        return self._trees[place]

    def _relative_poses(self, samples: AgentSamples, rows: IntArray) -> tuple[FloatArray, FloatArray]:
        """Where those entries stood in each sample's frame, and which way they pointed."""
        own, theirs = samples["pose"][:, None], self.entries["pose"][rows]
        return _turned(theirs[..., :2] - own[..., :2], -own[..., 2]), wrap_angle(theirs[..., 2] - own[..., 2])

    def _passed_here(self, samples: AgentSamples, rows: IntArray) -> np.ndarray:
        offset, turn = self._relative_poses(samples, rows)
        along = _ALONG_M + _ALONG_S * _speeds(samples["history"])[:, None]
        return (abs(offset[..., 0]) < along) & (abs(offset[..., 1]) < _ASIDE_M) & (abs(turn) < _TURNED)

    def _tells_the_answer(self, samples: AgentSamples, rows: IntArray, whole_recording: bool) -> np.ndarray:
        """The agent's own track, and whoever drove beside it at the time."""
        scenarios = np.array([self._scenario_numbers.get(name, -1) for name in samples["scenario"]])
        same_recording = self._scenarios[rows] == scenarios[:, None]
        if whole_recording:
            return same_recording
        owners = zip(samples["scenario"], samples["track"], strict=True)
        tracks = np.array([self._track_numbers.get(owner, -1) for owner in owners])
        apart = abs(self._steps[rows] - _steps(samples["id"].tolist())[:, None])
        at_the_time = apart < samples.shape.history + samples.shape.future
        return (self._tracks[rows] == tracks[:, None]) | (same_recording & at_the_time)

    def _search_place(self, samples: AgentSamples, count: int, other_recordings: bool) -> tuple[IntArray, FloatArray]:
        known, tree = self._tree(samples["place"][0])
        distances, found = tree.query(_states(samples), range(1, min(count * _ENTRIES_A_TRACK, len(known)) + 1))
        rows = known[found]
        allowed = self._passed_here(samples, rows) & ~self._tells_the_answer(samples, rows, other_recordings)
        allowed &= _first_of_each(np.where(allowed, self._tracks[rows], -1))
        order = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(np.where(allowed, rows, NO_ROW), order, 1), np.take_along_axis(distances, order, 1)

    def search(self, samples: AgentSamples, count: int, other_recordings: bool = False) -> tuple[IntArray, FloatArray]:
        """Rows (samples, count), one for each track and the nearest first, and their distances.

        With `other_recordings`, as in training, nothing comes from a sample's own scenario.
        """
        rows, distances = np.full((len(samples), count), NO_ROW), np.zeros((len(samples), count), np.float32)
        for place in self.places.intersection(samples["place"]):
            here = np.flatnonzero(samples["place"] == place)
            for group in np.split(here, range(_QUERIES_AT_ONCE, len(here), _QUERIES_AT_ONCE)):
                found, apart = self._search_place(samples.take(group), count, other_recordings)
                rows[group, : found.shape[1]], distances[group, : found.shape[1]] = found, apart
        return rows, distances

    def tracks(self, samples: AgentSamples, rows: IntArray) -> FloatArray:
        """(samples, count, history and future steps, 2): those entries in each sample's frame, and zero for none."""
        offset, turn = self._relative_poses(samples, rows)
        paths = np.concatenate([self.entries["history"][rows], self.entries["future"][rows]], axis=2)
        moved = _turned(paths, turn[..., None]) + offset[:, :, None].astype(np.float32)
        return moved * (rows != NO_ROW)[..., None, None]

    def inputs(self, samples: AgentSamples, rows: IntArray, distances: FloatArray) -> dict[str, Tensor]:
        """The `tracks`, `track_distances` and `is_track` that the model takes."""
        arrays = {"tracks": self.tracks(samples, rows), "track_distances": distances, "is_track": rows != NO_ROW}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}
