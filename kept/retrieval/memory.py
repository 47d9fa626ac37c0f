"""Finding a clip's exemplars, by key or by position. It never gets one that shares a moment with it."""

import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from data_builders.drives.clip import Clip, spans_overlap
from data_builders.errors import InputError
from data_builders.geometry import FloatArray, to_ego_frame, wrap_angle
from data_builders.knowledge.places import Whitening, unit_rows
from kept.retrieval.exemplars import Exemplar, reach_of
from kept.retrieval.key_space import MOTION_SIZE, PLACE_MOTION_WEIGHT, fit_whitening, searchable
from kept.retrieval.keys import KeyMaker

Match = tuple[int, float]
"""A row of the memory, and its similarity to the query."""

_NEARBY_ENTRIES = 256  # enough to see past a wait at a signal, and the traffic that came the other way
_LEAST_CLOSENESS = 0.15
_FOREIGN_BEYOND = 1.2  # the squared distance to the nearest look, over the variance of the memory's own
_SURELY_RECOGNISED = 0.55


def require_pose(clip: Clip) -> FloatArray:
    # The KEPT authors' files hold no poses, and earlier releases stored zeros for them.
    if not np.isfinite(clip.pose).all() or clip.origin == "kept-json":
        raise InputError(
            f"{clip.id}: has no pose, and the memory is searched by position. Give pose as x, y and yaw in the "
            "memory's world frame, or build the memory without position."
        )
    return clip.pose


def best_rows(similarities: FloatArray, count: int, excluded: set[int]) -> list[Match]:
    most = min(count + len(excluded), len(similarities))
    if not most:
        return []
    rows = np.sort(np.argpartition(-similarities, most - 1)[:most])
    rows = rows[np.argsort(-similarities[rows], kind="stable")]
    return [(row, float(similarities[row])) for row in rows.tolist() if row not in excluded][:count]


class Memory(ABC):
    """Clips under their keys. A subclass says where they are kept, and how the nearest keys are found."""

    keys: KeyMaker
    by_position: bool

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def clip(self, row: int) -> Clip: ...

    @abstractmethod
    def _column(self, name: str) -> list[Any]:
        """That field of every clip."""

    @property
    @abstractmethod
    def _whitening(self) -> Whitening | None: ...

    @property
    @abstractmethod
    def _stored_keys(self) -> FloatArray: ...

    @property
    @abstractmethod
    def _vectors(self) -> FloatArray:
        """The keys as they are compared."""

    def _nearest(self, clip: Clip, query: FloatArray, count: int, excluded: set[int]) -> list[Match]:
        return best_rows(self._vectors @ query, count, excluded)

    @cached_property
    def _places(self) -> dict[str, tuple[str, float]]:
        """Each id's drive and time."""
        return dict(zip(self._column("id"), zip(self._column("drive"), self._column("time"), strict=True), strict=True))

    @cached_property
    def _rows(self) -> Mapping[str, int]:
        return {name: row for row, name in enumerate(self._column("id"))}

    @cached_property
    def _drives(self) -> dict[str, FloatArray]:
        """(entries, 2) rows and times of each drive."""
        members = defaultdict(list)
        for name, (drive, time) in self._places.items():
            members[drive].append((self._rows[name], time))
        return {drive: np.array(entries) for drive, entries in members.items()}

    def _own_answer(self, clip: Clip) -> set[int]:
        """Entries that are `clip` or share a moment with it. An entry with its id tells its drive and time too."""
        rows, moments = set(), [(clip.drive, clip.time)]
        if clip.id in self._rows:
            rows.add(self._rows[clip.id])
            moments.append(self._places[clip.id])
        for drive, time in moments:
            if drive and drive in self._drives:
                entries = self._drives[drive]
                rows.update(entries[spans_overlap(entries[:, 1], time), 0].astype(int).tolist())
        return rows

    @cached_property
    def _map(self) -> tuple[KDTree, FloatArray, FloatArray]:
        """A tree of the entries' positions, their poses, and their reaches."""
        poses = np.array(self._column("pose"))
        paths = np.concatenate([self._column("history"), self._column("future")], axis=1)
        return KDTree(poses[:, :2]), poses, reach_of(paths[..., :2])

    def _motion_similarities(self, query: FloatArray, rows: np.ndarray | slice) -> FloatArray:
        return unit_rows(self._vectors[rows, -MOTION_SIZE:]) @ unit_rows(query[-MOTION_SIZE:])

    def _nearby(self, clip: Clip, query: FloatArray, count: int, excluded: set[int]) -> list[Match]:
        """Entries that passed where `clip` is, in its direction."""
        pose, (tree, poses, reaches) = require_pose(clip), self._map
        distances, rows = tree.query(pose[:2], np.arange(min(_NEARBY_ENTRIES + len(excluded), len(self))) + 1)
        closeness = np.exp(-((distances / reaches[rows]) ** 2) / 2) * np.cos(poses[rows, 2] - pose[2]).clip(0) ** 4
        close = (closeness >= _LEAST_CLOSENESS) & ~np.isin(rows, list(excluded))
        rows, weight = rows[close], PLACE_MOTION_WEIGHT
        similarities = (1 - weight) * closeness[close] + weight * self._motion_similarities(query, rows)
        return [(int(rows[place]), similarity) for place, similarity in best_rows(similarities, count, set())]

    def _drawn(self, clip: Clip, query: FloatArray, count: int, excluded: set[int]) -> list[Match]:
        rng = np.random.default_rng(zlib.crc32(clip.history.tobytes()))
        drawn = rng.choice(len(self), min(count + len(excluded), len(self)), replace=False).tolist()
        return [(row, float(self._vectors[row] @ query)) for row in drawn if row not in excluded][:count]

    def _matches(self, clip: Clip, query: FloatArray, count: int, random: bool) -> tuple[list[Match], list[Match]]:
        """Those found by position, and those found by key to make up the `count`."""
        if not len(self):
            return [], []
        excluded = self._own_answer(clip)
        if random:
            return [], self._drawn(clip, query, count, excluded)
        nearby = self._nearby(clip, query, count, excluded) if self.by_position else []
        count, excluded = count - len(nearby), excluded | {row for row, _ in nearby}
        if not count or not query.any():
            return nearby, []
        if self._whitening is not None and not (clip.frames and self._whitening.mean.any()):
            # With no frames on one side, only the motion can be compared.
            return nearby, best_rows(self._motions @ unit_rows(query[-MOTION_SIZE:]), count, excluded)
        return nearby, self._nearest(clip, query, count, excluded)

    @cached_property
    def _motions(self) -> FloatArray:
        return unit_rows(self._vectors[:, -MOTION_SIZE:])

    def _keys_of(self, clips: Sequence[Clip], keys: FloatArray | None) -> FloatArray:
        return self.keys.keys(clips) if keys is None else keys

    def search(
        self, clips: Sequence[Clip], top_k: int, *, random: bool = False, keys: FloatArray | None = None
    ) -> list[list[Match]]:
        """Up to `top_k` matches for each clip, best first. `random` draws them by lot, for ablations."""
        queries = searchable(self._keys_of(clips, keys), self._whitening)
        found = (self._matches(clip, query, top_k, random) for clip, query in zip(clips, queries, strict=True))
        return [nearby + alike for nearby, alike in found]

    def recall(
        self, clips: Sequence[Clip], count: int, *, random: bool = False, keys: FloatArray | None = None
    ) -> list[list[Exemplar]]:
        """As `search`, with each match's clip and the evidence for it."""
        recalled, keys = [], self._keys_of(clips, keys)
        for clip, key, query in zip(clips, keys, searchable(keys, self._whitening), strict=True):
            nearby, alike = self._matches(clip, query, count, random)
            rows = [row for row, _ in nearby + alike]
            recognitions = self._recognitions(query, rows)
            foreign = not nearby and self._is_foreign(key, rows, recognitions)
            exemplars = []
            for place, (row, similarity) in enumerate(nearby + alike):
                entry = self.clip(row)
                pose = _seen_from(entry.pose, clip.pose) if place < len(nearby) else None
                exemplars.append(Exemplar(entry, similarity, len(self), recognitions[place], pose, foreign))
            recalled.append(exemplars)
        return recalled

    def _is_foreign(self, key: FloatArray, rows: list[int], recognitions: list[float | None]) -> bool:
        """Whether even the best matches look more unlike the query than the memory's own frames do their mean.

        Whitening discards the very directions in which another kind of place differs, so this takes the keys as made.
        """
        seen = {row: cosine for row, cosine in zip(rows, recognitions, strict=True) if cosine is not None}
        if self._whitening is None or not seen or max(seen.values()) > _SURELY_RECOGNISED:
            return False
        looks = self._stored_keys[list(seen), :-MOTION_SIZE]
        nearest = ((looks - key[:-MOTION_SIZE]) ** 2).sum(axis=1).min()
        variance = looks[0] @ looks[0] - self._whitening.mean @ self._whitening.mean
        return bool(nearest > _FOREIGN_BEYOND * variance)

    def _recognitions(self, query: FloatArray, rows: list[int]) -> list[float | None]:
        look = query[:-MOTION_SIZE]
        if self._whitening is None or not look.any():
            return [None] * len(rows)
        theirs = self._vectors[rows, :-MOTION_SIZE]
        cosines = (unit_rows(theirs) @ unit_rows(look)).tolist()
        return [cosine if other.any() else None for cosine, other in zip(cosines, theirs, strict=True)]


def _seen_from(origin: FloatArray, pose: FloatArray) -> FloatArray:
    return np.append(to_ego_frame(pose[:2], origin), wrap_angle(pose[2] - origin[2]))


class ClipMemory(Memory):
    """Clips that are held in this process, and searched exactly. `made` holds their keys."""

    def __init__(
        self,
        clips: Sequence[Clip],
        made: FloatArray,
        keys: KeyMaker,
        by_position: bool = False,
        whitening: Whitening | None = None,
    ) -> None:
        self.clips, self.keys, self.by_position = clips, keys, by_position
        self.whitening = whitening or (fit_whitening(made, keys.place_size) if clips else None)
        self._made, self._searched = made, searchable(made, self.whitening)

    def __len__(self) -> int:
        return len(self.clips)

    def clip(self, row: int) -> Clip:
        return self.clips[row]

    def _column(self, name: str) -> list[Any]:
        return [getattr(clip, name) for clip in self.clips]

    @property
    def _whitening(self) -> Whitening | None:
        return self.whitening

    @property
    def _stored_keys(self) -> FloatArray:
        return self._made

    @property
    def _vectors(self) -> FloatArray:
        return self._searched
