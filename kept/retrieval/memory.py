"""Finding a clip's exemplars: by its place, and by its motion. It never gets one that shares a moment with it."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from data_builders.drives.clip import HORIZON_S, STEP_S, Clip
from data_builders.files.frames import decode
from data_builders.geometry import FloatArray, IntArray, to_ego_frame, wrap_angle
from data_builders.knowledge.own_answer import Moments
from data_builders.places.descriptors import unit_rows
from data_builders.places.localizer import Localizer
from data_builders.places.nearest import Search, top_rows
from data_builders.places.place_map import PlaceMap
from data_builders.places.shift import edge_spectrum
from data_builders.places.whitening import Whitening
from kept.retrieval.exemplars import Exemplar, Onward, Recalled, place_count
from kept.retrieval.key_space import MOTION_SIZE, PLACE_MOTION_WEIGHT, descriptors_of
from kept.retrieval.keyframes import clips_after, ends_of, keyframes_of, require_pose, steps_of, travelled_in
from kept.retrieval.keys import KeyMaker, motion_key

Match = tuple[int, float]
"""A row of the memory, and its similarity to the query."""

_MOTION_SHARPNESS = 4.0
_KEYFRAMES_BACK = 30  # they span a clip's past at any stride from 0.1 s
_WORTH_A_SHIFT = 0.003  # the probability from which an exemplar's shift is measured


def best_rows(similarities: FloatArray, count: int, excluded: set[int]) -> list[Match]:
    rows = top_rows(similarities, count + len(excluded)).tolist()
    return [(row, float(similarities[row])) for row in rows if row not in excluded][:count]


class Memory(ABC):
    """Clips under their keys. A subclass says where they are kept, and how the nearest keys are found."""

    keys: KeyMaker
    by_position: bool

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def clip(self, row: int) -> Clip: ...

    @property
    @abstractmethod
    def _clips(self) -> Sequence[Clip]:
        """All of them. Of their frames, they need have only the last."""

    @property
    @abstractmethod
    def _stored_keys(self) -> FloatArray: ...

    def _index_of_places(self) -> tuple[Whitening | None, Search | None]:
        return None, None

    def _nearest(self, clip: Clip, key: FloatArray, count: int, excluded: set[int]) -> list[Match]:
        """For keys that describe no place."""
        return best_rows(self._stored_keys @ key, count, excluded)

    @cached_property
    def _rows(self) -> Mapping[str, int]:
        return {clip.id: row for row, clip in enumerate(self._clips)}

    @cached_property
    def _moments(self) -> Moments:
        return Moments([clip.drive for clip in self._clips], [clip.time for clip in self._clips])

    @cached_property
    def _motions(self) -> FloatArray:
        if self.keys.place_size:
            return unit_rows(self._stored_keys[:, -MOTION_SIZE:])
        return motion_key(np.array([clip.history for clip in self._clips]))

    @cached_property
    def _keyframes(self) -> tuple[IntArray, IntArray]:
        """The row of each keyframe, and the keyframe of each row. Copies of one moment share a keyframe."""
        clips = self._clips
        firsts: dict[object, tuple[str, int]] = {}
        rows: list[int] = []
        numbers = np.zeros(len(clips), int)
        for row in sorted(range(len(clips)), key=lambda row: (clips[row].drive, clips[row].time)):
            clip, checksum = clips[row], zlib.crc32(self._stored_keys[row].tobytes())
            content = checksum, np.array(clip.future).tobytes(), clip.pose.tobytes() if self.by_position else None
            drive, number = firsts.setdefault(content if clip.frames else row, (clip.drive, len(rows)))
            numbers[row] = len(rows) if drive == clip.drive else number
            if drive == clip.drive:
                rows.append(row)
        return np.array(rows, int), numbers

    @cached_property
    def places(self) -> PlaceMap | None:
        """None if its keys describe no place and it is not searched by position."""
        if not len(self) or not (self.keys.place_size or self.by_position):
            return None
        (rows, numbers), (whitening, search) = self._keyframes, self._index_of_places()
        keyframes = keyframes_of([self._clips[row] for row in rows], self.by_position)
        descriptors = descriptors_of(self._stored_keys[rows], self.keys.place_size)
        by_number = None if search is None else lambda query, count: numbers[search(query, count)]
        return PlaceMap(self.keys.descriptor, keyframes, descriptors, whitening, by_number)

    def own_answer(self, clip: Clip) -> IntArray:
        """Entries that are `clip` or share a moment with it. An entry with its id tells its drive and time too."""
        rows = [self._moments.overlapping(clip.drive, clip.time, 2 * HORIZON_S)]
        if (row := self._rows.get(clip.id)) is not None:
            rows += [np.array([row]), self._moments.overlapping(*self._moments.of(row), 2 * HORIZON_S)]
        return np.unique(np.concatenate(rows))

    def localized(self, clip: Clip) -> Localizer:
        """A new localizer that has seen the frames of `clip`."""
        assert self.places is not None
        localizer, excluded = self.places.localizer(), self._keyframes[1][self.own_answer(clip)]
        steps = np.append(0.0, steps_of(clip))[-len(clip.frames) :]
        for views, travelled in zip(self.keys.views(clip.frames), steps.tolist(), strict=True):
            localizer.update(views, travelled, excluded=excluded)
        return localizer

    def follow(self, localizer: Localizer, clip: Clip, seconds: float) -> None:
        """Move `localizer` on to the present of `clip`, from that many seconds before."""
        excluded = self._keyframes[1][self.own_answer(clip)]
        localizer.update(self.keys.views(clip.frames[-1:])[0], travelled_in(clip, seconds), excluded=excluded)

    def _exemplars(self, rows: Sequence[int], key: FloatArray) -> list[Exemplar]:
        """With no evidence of where the query is."""
        stored, places, size = self._stored_keys[list(rows)], self.places, self.keys.place_size
        if places is None or not size:
            return [
                Exemplar(self.clip(row), float(other @ key), len(self)) for row, other in zip(rows, stored, strict=True)
            ]
        descriptor, weight, exemplars = descriptors_of(key, size), PLACE_MOTION_WEIGHT, []
        whitened, familiarity = places.whitening(descriptor), places.familiarity(descriptor)
        for row, motion in zip(rows, (self._motions[list(rows)] @ unit_rows(key[-MOTION_SIZE:])).tolist(), strict=True):
            theirs = places.keys[self._keyframes[1][row]]
            if not (whitened.any() and theirs.any()):
                exemplars.append(Exemplar(self.clip(row), motion, len(self)))
                continue
            recognition = float(theirs @ whitened)
            similarity = (1 - weight) * recognition + weight * motion
            exemplars.append(Exemplar(self.clip(row), similarity, len(self), recognition, familiarity=familiarity))
        return exemplars

    def _onward(self, keyframe: int) -> Onward:
        assert self.places is not None
        clips = (self._clips[row] for row in self._keyframes[0][keyframe:])
        clip = next(clips)
        later = clips_after(clip, clips)
        views = self.places.keys[keyframe + 1 : keyframe + 1 + len(later)]
        return Onward(ends_of(later, clip), views, np.array([each.time - clip.time for each in later]))

    def _by_place(
        self, clip: Clip, key: FloatArray, count: int, own_answer: IntArray, following: Localizer | None
    ) -> tuple[Recalled, list[int]]:
        """The clips at the places where the vehicle may be, the likeliest first, and their rows."""
        places, (rows_of, numbers_of) = self.places, self._keyframes
        assert places is not None
        localizer, has_view = places.localizer(), bool(clip.frames and len(places.sample))
        is_located = self.by_position and localizer.locate(require_pose(clip), numbers_of[own_answer])
        if has_view and not is_located:
            localizer = following or self.localized(clip)
        spectrum = edge_spectrum(decode(clip.frames[-1])) if has_view else None
        belief, fix = localizer.belief, localizer.fix(spectrum)
        if fix is None:
            return Recalled(), []
        # Where a vehicle waited, or on many laps, several keyframes are at one place. Motion tells them apart.
        rows = rows_of[belief.keyframes]
        ranking = np.log(belief.weights) + _MOTION_SHARPNESS * self._motions[rows] @ motion_key(clip.history[None])[0]
        best = [each for each, _ in best_rows(ranking, count, set(np.flatnonzero(np.isin(rows, own_answer)).tolist()))]
        exemplars = []
        for hypothesis, exemplar in zip(best, self._exemplars(rows[best].tolist(), key), strict=True):
            number = int(belief.keyframes[hypothesis])
            probability = belief.on_map * float(belief.weights[hypothesis])
            onward = partial(self._onward, number)
            exemplar = replace(exemplar, probability=probability, on_map=fix.probability, onward=onward)
            if is_located:
                exemplars.append(replace(exemplar, query_pose=_seen_from(exemplar.clip.pose, clip.pose)))
                continue
            shift = places.shift_from(number, spectrum) if probability >= _WORTH_A_SHIFT else None
            yaw = None if shift is None else shift * places.field_of_view
            exemplars.append(replace(exemplar, ahead=places.metres_past(belief.positions[hypothesis]), yaw=yaw))
        return Recalled(exemplars, fix), rows[best].tolist()

    def _by_key(self, clip: Clip, key: FloatArray, count: int, excluded: set[int]) -> list[int]:
        if not count or not key.any():
            return []
        if not self.keys.place_size:
            return [row for row, _ in self._nearest(clip, key, count, excluded)]
        rows_of, numbers_of = self._keyframes
        is_copy = rows_of[numbers_of] != np.arange(len(self))
        similarities = self._motions @ unit_rows(key[-MOTION_SIZE:]) - 2 * is_copy
        return [row for row, _ in best_rows(similarities, count, excluded)]

    def _recall_one(self, clip: Clip, key: FloatArray, count: int, following: Localizer | None) -> Recalled:
        own_answer, found, rows = self.own_answer(clip), Recalled(), list[int]()
        if self.places is not None:
            found, rows = self._by_place(clip, key, place_count(count), own_answer, following)
        others = self._by_key(clip, key, count - len(rows), {*own_answer.tolist(), *rows})
        found += [replace(exemplar, on_map=found.probability) for exemplar in self._exemplars(others, key)]
        return found

    def _drawn(self, clip: Clip, key: FloatArray, count: int) -> Recalled:
        rng, excluded = np.random.default_rng(zlib.crc32(clip.history.tobytes())), set(self.own_answer(clip).tolist())
        drawn = rng.choice(len(self), min(count + len(excluded), len(self)), replace=False).tolist()
        return Recalled(self._exemplars([row for row in drawn if row not in excluded][:count], key))

    def recall(
        self,
        clips: Sequence[Clip],
        count: int,
        *,
        random: bool = False,
        keys: FloatArray | None = None,
        following: Localizer | None = None,
    ) -> list[Recalled]:
        """Up to `count` exemplars for each clip.

        Args:
            random: draw them by lot, for ablations.
            keys: the clips' own, if they have been made.
            following: a localizer on `places` that has seen a stream's frames up to its one clip's present.
        """
        if not len(self):
            return [Recalled() for _ in clips]
        pairs = zip(clips, self.keys.keys(clips) if keys is None else keys, strict=True)
        if random:
            return [self._drawn(clip, key, count) for clip, key in pairs]
        return [self._recall_one(clip, key, count, following) for clip, key in pairs]

    def recall_left_out(self, row: int, count: int, sees: bool) -> Recalled:
        """For one of its own entries, from the other drives and stretches. It needs no encoder."""
        clip, key, localizer = self.clip(row), self._stored_keys[row], None
        size = self.keys.place_size
        if not (sees and clip.frames):
            clip, key = replace(clip, frames=()), np.concatenate([np.zeros(size, key.dtype), key[size:]])
        elif self.places is not None:
            (rows, numbers), localizer = self._keyframes, self.places.localizer()
            excluded, before = numbers[self.own_answer(clip)], -np.inf
            for earlier in rows[max(0, numbers[row] - _KEYFRAMES_BACK) : numbers[row] + 1].tolist():
                seen = self._clips[earlier]
                if seen.drive == clip.drive and max(before + 0.9 * STEP_S, clip.time - HORIZON_S) <= seen.time:
                    travelled = travelled_in(seen, seen.time - before) if np.isfinite(before) else 0.0
                    localizer.update(descriptors_of(self._stored_keys[[earlier]], size), travelled, excluded=excluded)
                    before = seen.time
        return self._recall_one(clip, key, count, localizer)

    def recall_by_motion(self, clips: Sequence[Clip], count: int) -> list[Recalled]:
        """The entries whose past is most like each clip's, whatever the keys are."""
        recalled = []
        for clip, motion in zip(clips, motion_key(np.array([clip.history for clip in clips])), strict=True):
            best = best_rows(self._motions @ motion, count, set(self.own_answer(clip).tolist()))
            recalled.append(Recalled(Exemplar(self.clip(row), similarity, len(self)) for row, similarity in best))
        return recalled

    def search(self, clips: Sequence[Clip], top_k: int, *, random: bool = False) -> list[list[Match]]:
        """As `recall`, with each exemplar's row and similarity alone."""
        recalled = self.recall(clips, top_k, random=random)
        return [[(self._rows[exemplar.clip.id], exemplar.similarity) for exemplar in found] for found in recalled]


def _seen_from(origin: FloatArray, pose: FloatArray) -> FloatArray:
    return np.append(to_ego_frame(pose[:2], origin), wrap_angle(pose[2] - origin[2]))


class ClipMemory(Memory):
    """Clips that are held in this process. `made` holds their keys."""

    def __init__(self, clips: Sequence[Clip], made: FloatArray, keys: KeyMaker, by_position: bool = False) -> None:
        self.clips, self._made, self.keys, self.by_position = clips, made, keys, by_position

    def __len__(self) -> int:
        return len(self.clips)

    def clip(self, row: int) -> Clip:
        return self.clips[row]

    @property
    def _clips(self) -> Sequence[Clip]:
        return self.clips

    @property
    def _stored_keys(self) -> FloatArray:
        return self._made
