"""The rows that a retriever searches: clips under their keys, with the map of their places and the HNSW graphs."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from data_builders.drives.clip import HORIZON_S, Clip
from data_builders.geometry import FloatArray, IntArray, unit_rows
from data_builders.knowledge.own_answer import Moments
from data_builders.perception.sight import Sight
from data_builders.places.keyframes import Keyframe
from data_builders.places.nearest import Graph, Search
from data_builders.places.place_map import PlaceMap
from data_builders.places.whitening import Whitening
from kept.retrieval.key_space import MOTION_SIZE, descriptors_of
from kept.retrieval.keyframes import keyframes_of
from kept.retrieval.keys import KeyMaker, motion_key


def nearest_except(search: Search, query: FloatArray, count: int, excluded: Collection[int]) -> list[int]:
    return [row for row in search(query, count + len(excluded)).tolist() if row not in excluded][:count]


class Rows(ABC):
    """A subclass says where the clips are kept. Graphs that it does not store are built when they are first needed."""

    keys: KeyMaker
    by_position: bool

    @property
    @abstractmethod
    def outlines(self) -> Sequence[Clip]:
        """All the clips. Of their frames, they need have only the last."""

    @property
    @abstractmethod
    def embeddings(self) -> FloatArray:
        """(rows, size): each clip's key."""

    def __len__(self) -> int:
        return len(self.outlines)

    def clip(self, row: int) -> Clip:
        return self.outlines[row]

    def require_entries(self) -> None:  # noqa: B027
        """Raise an error if it is a mistake that there are no rows."""

    def recorded(self) -> "Rows":
        """Return rows of recorded clips, each of which can be planned from the others."""
        return self

    @cached_property
    def row_of(self) -> Mapping[str, int]:
        """The row of each clip's id."""
        return {clip.id: row for row, clip in enumerate(self.outlines)}

    @cached_property
    def moments(self) -> Moments:
        return Moments([clip.drive for clip in self.outlines], [clip.time for clip in self.outlines])

    def own_answer(self, clip: Clip) -> IntArray:
        """Return the rows that are `clip` or share a moment with it. A row with its id tells its drive and time too."""
        rows = [self.moments.overlapping(clip.drive, clip.time, 2 * HORIZON_S)]
        if (row := self.row_of.get(clip.id)) is not None:
            rows += [np.array([row]), self.moments.overlapping(*self.moments.of(row), 2 * HORIZON_S)]
        return np.unique(np.concatenate(rows))

    @cached_property
    def motions(self) -> FloatArray:
        """Unit vectors (rows, 24) that describe each clip's past motion."""
        if self.keys.place_size:
            return unit_rows(self.embeddings[:, -MOTION_SIZE:])
        return motion_key(np.array([clip.history for clip in self.outlines]))

    @cached_property
    def keyframes(self) -> tuple[IntArray, IntArray]:
        """The row of each keyframe, and the keyframe of each row. Copies of one moment share a keyframe."""
        clips = self.outlines
        firsts: dict[object, tuple[str, int]] = {}
        rows: list[int] = []
        numbers = np.zeros(len(clips), int)
        for row in sorted(range(len(clips)), key=lambda row: (clips[row].drive, clips[row].time)):
            clip, checksum = clips[row], zlib.crc32(self.embeddings[row].tobytes())
            content = checksum, np.array(clip.future).tobytes(), clip.pose.tobytes() if self.by_position else None
            drive, number = firsts.setdefault(content if clip.frames else row, (clip.drive, len(rows)))
            numbers[row] = len(rows) if drive == clip.drive else number
            if drive == clip.drive:
                rows.append(row)
        return np.array(rows, int), numbers

    def _keyframes_of(self, clips: Sequence[Clip]) -> list[Keyframe]:
        return keyframes_of(clips, self.by_position)

    def _map_of(self, whitening: Whitening | None = None, search: Search | None = None) -> PlaceMap:
        rows, _ = self.keyframes
        keyframes = self._keyframes_of([self.outlines[row] for row in rows])
        descriptors = descriptors_of(self.embeddings[rows], self.keys.place_size)
        return PlaceMap(self.keys.descriptor, keyframes, descriptors, whitening, search, always_hnsw=True)

    @property
    def has_places(self) -> bool:
        return bool(len(self) and (self.keys.place_size or self.by_position))

    @cached_property
    def places(self) -> PlaceMap | None:
        """None if the keys describe no place and the rows are not searched by position."""
        return self._map_of() if self.has_places else None

    @cached_property
    def sight(self) -> Sight:
        """Compares frames with those of `places`."""
        return Sight(self.places)

    @cached_property
    def _motion_graph(self) -> Graph:
        return Graph.of(self.motions, self.keyframes[0])

    @cached_property
    def _key_graph(self) -> Graph:
        return Graph.of(self.embeddings)

    def nearest_motions(self, motion: FloatArray, count: int, excluded: Collection[int]) -> list[int]:
        """Return the rows whose past motion is most like `motion`, the best first."""
        return nearest_except(self._motion_graph.search, motion, count, excluded)

    def nearest_keys(self, key: FloatArray, count: int, excluded: Collection[int], has_frames: bool) -> list[int]:
        """Return the rows whose keys are most like `key`, the best first. It is for keys that describe no place."""
        return nearest_except(self._key_graph.search, key, count, excluded)


class ClipRows(Rows):
    """Clips that are held in this process."""

    def __init__(self, clips: Sequence[Clip], embeddings: FloatArray, keys: KeyMaker, by_position: bool = False):
        self._clips, self._embeddings = clips, embeddings
        self.keys, self.by_position = keys, by_position

    @property
    def outlines(self) -> Sequence[Clip]:
        return self._clips

    @property
    def embeddings(self) -> FloatArray:
        return self._embeddings
