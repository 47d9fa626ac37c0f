"""The retriever, which finds a clip's exemplars by its place and by its motion. HNSW proposes all of them."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from data_builders.drives.clip import Clip
from data_builders.geometry import FloatArray, IntArray, to_ego_frame, unit_rows, wrap_angle
from data_builders.hub.folders import KNOWLEDGE_BASE, part_of
from data_builders.knowledge.base import KnowledgeBase
from data_builders.places.nearest import top_rows
from data_builders.sources import PathName
from kept.folders import ENCODER, locate_encoder
from kept.retrieval.exemplars import Exemplar, Retrieved, RoadAhead, place_count
from kept.retrieval.key_choice import keys_for
from kept.retrieval.key_space import MOTION_SIZE, PLACE_MOTION_WEIGHT, descriptors_of
from kept.retrieval.keyframes import clips_after, ends_of
from kept.retrieval.keys import KeyMaker, motion_key
from kept.retrieval.localization import Localization, Localize, localize, localize_left_out
from kept.retrieval.rows import Rows
from kept.retrieval.stored_rows import StoredRows

_MOTION_SHARPNESS = 4.0  # what equal motion adds to the log probability by which a place's clips are ranked


def _seen_from(origin: FloatArray, pose: FloatArray) -> FloatArray:
    return np.append(to_ego_frame(pose[:2], origin), wrap_angle(pose[2] - origin[2]))


class Retriever:
    """Searches stored rows, a route's or a stream's alike. A clip never gets a row that shares a moment with it."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @classmethod
    def of(cls, base: KnowledgeBase, keys: KeyMaker) -> "Retriever":
        return cls(StoredRows(base, keys))

    @property
    def base(self) -> KnowledgeBase:
        """The knowledge base of stored rows, or of a route."""
        stored = self.rows.recorded()
        assert isinstance(stored, StoredRows)
        return stored.base

    def retrieve(
        self,
        clips: Sequence[Clip],
        count: int,
        *,
        random: bool = False,
        keys: FloatArray | None = None,
        localize: Localize = localize,
    ) -> list[Retrieved]:
        """Return up to `count` exemplars for each clip.

        Args:
            random: draw them by lot, for ablations.
            keys: the clips' own, if they have been made.
            localize: what finds each clip on the map, such as a stream's localizer or a driver's follower.
        """
        self.rows.require_entries()
        if not len(self.rows):
            return [Retrieved() for _ in clips]
        pairs = zip(clips, self.rows.keys.keys(clips) if keys is None else keys, strict=True)
        if random:
            return [self._drawn(clip, key, count) for clip, key in pairs]
        return [self._retrieve_one(clip, key, count, localize(self.rows, clip)) for clip, key in pairs]

    def retrieve_left_out(self, row: int, count: int, sees: bool) -> Retrieved:
        """Return the exemplars of one of the rows, from the other drives and stretches. It needs no encoder."""
        clip, key, size = self.rows.clip(row), self.rows.embeddings[row], self.rows.keys.place_size
        if not (sees and clip.frames):
            clip, key = replace(clip, frames=()), np.concatenate([np.zeros(size, key.dtype), key[size:]])
        return self._retrieve_one(clip, key, count, localize_left_out(self.rows, row, sees))

    def retrieve_by_motion(self, clips: Sequence[Clip], count: int) -> list[Retrieved]:
        """Return the rows whose past is most like each clip's, whatever the keys are."""
        rows, retrieved = self.rows, []
        rows.require_entries()
        for clip, motion in zip(clips, motion_key(np.array([clip.history for clip in clips])), strict=True):
            found = rows.nearest_motions(motion, count, set(rows.own_answer(clip).tolist()))
            exemplars = [Exemplar(rows.clip(row), float(rows.motions[row] @ motion), len(rows)) for row in found]
            retrieved.append(Retrieved(exemplars))
        return retrieved

    def _retrieve_one(self, clip: Clip, key: FloatArray, count: int, where: Localization | None) -> Retrieved:
        own_answer, retrieved, taken = self.rows.own_answer(clip), Retrieved(), list[int]()
        if where is not None:
            retrieved, taken = self._by_place(clip, key, place_count(count), own_answer, where)
        others = self._by_key(clip, key, count - len(taken), {*own_answer.tolist(), *taken})
        retrieved += [replace(exemplar, on_map=retrieved.probability) for exemplar in self._exemplars(others, key)]
        return retrieved

    def _by_place(
        self, clip: Clip, key: FloatArray, count: int, own_answer: IntArray, where: Localization
    ) -> tuple[Retrieved, list[int]]:
        """Return the clips at the places where the vehicle may be, the likeliest first, and their rows."""
        belief = where.belief
        rows = self.rows.keyframes[0][belief.keyframes]
        # Where a vehicle waited, or on many laps, several keyframes are at one place. Motion tells them apart.
        like_motion = self.rows.motions[rows] @ motion_key(clip.history[None])[0]
        ranking = top_rows(np.log(belief.weights) + _MOTION_SHARPNESS * like_motion, len(rows))
        best = ranking[~np.isin(rows[ranking], own_answer)][:count]
        retrieved = Retrieved(place=where.fix, certainty=where.certainty)
        for hypothesis, exemplar in zip(best.tolist(), self._exemplars(rows[best].tolist(), key), strict=True):
            evidence: dict[str, Any] = {
                "probability": belief.on_map * float(belief.weights[hypothesis]),
                "on_map": where.fix.probability,
                "road_ahead": partial(self._road_ahead, round(belief.positions[hypothesis])),
            }
            if where.offset is None:
                evidence["query_pose"] = _seen_from(exemplar.clip.pose, clip.pose)
            else:
                evidence["ahead"], evidence["yaw"] = where.offset(hypothesis)
            retrieved.append(replace(exemplar, **evidence))
        return retrieved, rows[best].tolist()

    def _by_key(self, clip: Clip, key: FloatArray, count: int, excluded: set[int]) -> list[int]:
        if not count or not key.any():
            return []
        if self.rows.keys.place_size:
            return self.rows.nearest_motions(unit_rows(key[-MOTION_SIZE:]), count, excluded)
        return self.rows.nearest_keys(key, count, excluded, bool(clip.frames))

    def _drawn(self, clip: Clip, key: FloatArray, count: int) -> Retrieved:
        rng = np.random.default_rng(zlib.crc32(clip.history.tobytes()))
        excluded, size = set(self.rows.own_answer(clip).tolist()), len(self.rows)
        drawn = rng.choice(size, min(count + len(excluded), size), replace=False).tolist()
        return Retrieved(self._exemplars([row for row in drawn if row not in excluded][:count], key))

    def _exemplars(self, found: list[int], key: FloatArray) -> list[Exemplar]:
        """Return those rows with their similarity to `key`, and with no evidence of where the query is."""
        rows, size = self.rows, self.rows.keys.place_size
        if (places := rows.places) is None or not size:
            return [Exemplar(rows.clip(row), float(rows.embeddings[row] @ key), len(rows)) for row in found]
        descriptor, exemplars = descriptors_of(key, size), []
        whitened, familiarity = places.whitening(descriptor), places.familiarity(descriptor)
        for row, motion in zip(found, (rows.motions[found] @ unit_rows(key[-MOTION_SIZE:])).tolist(), strict=True):
            theirs = places.keys[rows.keyframes[1][row]]
            if not (whitened.any() and theirs.any()):
                exemplars.append(Exemplar(rows.clip(row), motion, len(rows)))
                continue
            recognition = float(theirs @ whitened)
            similarity = (1 - PLACE_MOTION_WEIGHT) * recognition + PLACE_MOTION_WEIGHT * motion
            exemplars.append(Exemplar(rows.clip(row), similarity, len(rows), recognition, familiarity=familiarity))
        return exemplars

    def _road_ahead(self, keyframe: int) -> RoadAhead:
        assert self.rows.places is not None
        clips = (self.rows.outlines[row] for row in self.rows.keyframes[0][keyframe:])
        clip = next(clips)
        later = clips_after(clip, clips)
        views = self.rows.places.keys[keyframe + 1 : keyframe + 1 + len(later)]
        return RoadAhead(ends_of(later, clip), views, np.array([each.time - clip.time for each in later]))


def merged(found: Sequence[Retrieved], count: int) -> Retrieved:
    """Return the exemplars of several memories in their order, each once, at the first place that any of them gives.

    At a known place, another memory's mere guesses at the place are left out, since they would share its certainty.
    """
    first = next((each for each in found if each.place), Retrieved())
    unique: dict[str, Exemplar] = {}
    for retrieved in found:
        for exemplar in retrieved:
            if retrieved.is_known or not (first.is_known and exemplar.is_by_place):
                unique.setdefault(exemplar.clip.id, exemplar)
    return first.only(list(unique.values())[:count])


def open_retriever(
    model_folder: Path | None, knowledge_base: PathName | None, encoder: PathName | None, device: Any, **hub: Any
) -> Retriever | None:
    """The given knowledge base or else the model's own. TFSF keys use the given encoder or else the model's own."""
    source = part_of(model_folder, KNOWLEDGE_BASE) if knowledge_base is None else knowledge_base
    if source is None:
        return None
    base = KnowledgeBase.open(source, **hub)
    folder = locate_encoder(encoder, **hub) if encoder else part_of(model_folder, ENCODER)
    return Retriever.of(base, keys_for(base, folder, device, **hub))
